//! The shapes that charts are made of.

use std::fmt;

/// In the order in which series take them. Neighbours differ in lightness too.
pub const COLOURS: [&str; 8] = [
    "#0b6bcb", "#8792a0", "#e08a00", "#1b1f24", "#b45fa5", "#1a8a55", "#c8372d", "#4fc0d8",
];
pub(crate) const GRID: &str = "#d9dee3";
pub(crate) const RULE: &str = "#9aa5b1";
pub(crate) const WIDTH: f64 = 480.0;
/// Below the title.
pub(crate) const TOP: f64 = 40.0;
const INK: &str = "#1f2933";
const CHAR_WIDTH: f64 = 7.0;

/// A finished image. It has its own background, so it reads on a dark page too.
#[derive(Clone, Debug)]
pub struct Svg(String);

impl fmt::Display for Svg {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Makes text safe in an element or a quoted attribute. XML allows few control characters.
pub(crate) fn escape(text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('"', "&quot;");
    let text = text.replace('<', "&lt;").replace('>', "&gt;");
    text.replace(
        |c: char| c.is_control() && c != '\n' && c != '\t',
        "\u{fffd}",
    )
}

/// About how much room the longest of `texts` takes.
pub(crate) fn widest<'a>(texts: impl IntoIterator<Item = &'a String>) -> f64 {
    let lengths = texts.into_iter().map(|text| text.chars().count());
    CHAR_WIDTH * lengths.max().unwrap_or(0) as f64
}

pub(crate) fn frame(title: &String, width: f64, height: f64, body: &str) -> Svg {
    let width = width.max(widest([title]) + 24.0);
    let title = escape(title);
    Svg(format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
         viewBox=\"0 0 {width} {height}\" role=\"img\" aria-label=\"{title}\" \
         font-family=\"system-ui, sans-serif\" font-size=\"12\" fill=\"{INK}\">\n\
         <rect width=\"{width}\" height=\"{height}\" rx=\"6\" fill=\"#fff\"/>\n\
         <text x=\"12\" y=\"22\" font-size=\"13\" font-weight=\"600\">{title}</text>\n{body}</svg>\n"
    ))
}

pub(crate) fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    let words = escape(words);
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\">{words}</text>\n")
}

/// Text with a white edge, which stays legible over lines.
pub(crate) fn caption(x: f64, y: f64, anchor: &str, words: &str) -> String {
    let text = text(x, y, anchor, words);
    format!("<g stroke=\"#fff\" stroke-width=\"3\" paint-order=\"stroke\">{text}</g>\n")
}

pub(crate) fn polyline(points: &[(f64, f64)], colour: &str, width: f64) -> String {
    let points: String = points
        .iter()
        .map(|(x, y)| format!("{x:.1},{y:.1} "))
        .collect();
    let colour = escape(colour);
    format!(
        "<polyline points=\"{points}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"{width}\"/>\n"
    )
}

pub(crate) fn dashed(shape: &str) -> String {
    format!("<g stroke-dasharray=\"5 4\">{shape}</g>\n")
}

pub(crate) fn dot(x: f64, y: f64, radius: f64, colour: &str) -> String {
    format!("<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"{radius}\" fill=\"{colour}\"/>\n")
}

pub(crate) fn rect(x: f64, y: f64, width: f64, height: f64, colour: &str) -> String {
    let tenths = |at: f64| (at * 10.0).round() / 10.0;
    format!(
        "<rect x=\"{}\" y=\"{}\" width=\"{width:.1}\" height=\"{}\" fill=\"{}\"/>\n",
        tenths(x),
        tenths(y),
        tenths(height),
        escape(colour)
    )
}
