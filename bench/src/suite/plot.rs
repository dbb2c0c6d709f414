//! Bar and line charts as SVG. Each has its own background, so it reads on a dark page too.

const INK: &str = "#1f2933";
const GRID: &str = "#d9dee3";
const CHAR_WIDTH: f64 = 7.0;
const BAR_PITCH: f64 = 24.0;
const WIDTH: f64 = 480.0;
const HEIGHT: f64 = 230.0;
const TOP: f64 = 40.0;

/// Makes text safe in an element or a quoted attribute.
pub fn escape(text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('"', "&quot;");
    text.replace('<', "&lt;").replace('>', "&gt;")
}

fn frame(title: &str, width: f64, height: f64, body: &str) -> String {
    let title = escape(title);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
         viewBox=\"0 0 {width} {height}\" role=\"img\" aria-label=\"{title}\" \
         font-family=\"system-ui, sans-serif\" font-size=\"12\" fill=\"{INK}\">\n\
         <rect width=\"{width}\" height=\"{height}\" rx=\"6\" fill=\"#fff\"/>\n\
         <text x=\"12\" y=\"22\" font-size=\"13\" font-weight=\"600\">{title}</text>\n{body}</svg>\n"
    )
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    let words = escape(words);
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\">{words}</text>\n")
}

fn polyline(points: &[(f64, f64)], colour: &str, width: f64) -> String {
    let points: String = points
        .iter()
        .map(|(x, y)| format!("{x:.1},{y:.1} "))
        .collect();
    format!(
        "<polyline points=\"{points}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"{width}\"/>\n"
    )
}

pub struct Bar {
    pub label: String,
    pub value: f64,
    pub shown: String,
    pub colour: &'static str,
}

/// Bars from zero. `mark` draws a labelled line across them.
pub fn bars(title: &str, bars: &[Bar], mark: Option<(f64, &str)>) -> String {
    let longest = bars.iter().map(|bar| bar.label.len()).max().unwrap_or(0);
    let left = 20.0 + CHAR_WIDTH * longest as f64;
    let width = WIDTH.max(left + 380.0);
    let values = bars.iter().map(|bar| bar.value).chain(mark.map(|m| m.0));
    let scale = (width - left - 84.0) / values.fold(f64::MIN_POSITIVE, f64::max);
    let bottom = TOP + BAR_PITCH * bars.len() as f64;
    let mut body = String::new();
    if let Some((value, label)) = mark {
        let x = left + value * scale;
        body += &polyline(&[(x, TOP - 4.0), (x, bottom)], "#9aa5b1", 1.0);
        body += &text(x, bottom + 14.0, "middle", label);
    }
    for (row, bar) in bars.iter().enumerate() {
        let (y, length) = (TOP + BAR_PITCH * row as f64, bar.value * scale);
        body += &text(left - 8.0, y + 13.0, "end", &bar.label);
        body += &format!(
            "<rect x=\"{left}\" y=\"{y}\" width=\"{length:.1}\" height=\"17\" fill=\"{}\"/>\n",
            bar.colour
        );
        // Clear of the mark, which would strike it through.
        let end = length.max(mark.map_or(0.0, |(value, _)| value * scale));
        body += &text(left + end + 6.0, y + 13.0, "start", &bar.shown);
    }
    frame(title, width, bottom + 24.0, &body)
}

pub struct Line {
    pub label: String,
    pub points: Vec<(f64, f64)>,
    pub colour: &'static str,
}

/// Places and their labels, in rising order. The axis runs from the first to the last.
pub type Ticks = Vec<(f64, String)>;

/// Round numbers from zero to at least `most`.
pub fn linear_ticks(most: f64) -> Ticks {
    let rough = most.max(1.0) / 5.0;
    let power = 10f64.powf(rough.log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|digit| digit * power);
    let step = steps.find(|&step| step >= rough).unwrap_or(10.0 * power);
    let count = (most.max(1.0) / step).ceil() as u32;
    let tick = |n| (f64::from(n) * step * 10.0).round() / 10.0;
    (0..=count)
        .map(|n| (tick(n), tick(n).to_string()))
        .collect()
}

/// The powers of ten around values that are logarithms already.
pub fn log_ticks(logs: impl Iterator<Item = f64> + Clone) -> Ticks {
    let least = logs.clone().fold(f64::MAX, f64::min).floor() as i32;
    let most = (logs.fold(f64::MIN, f64::max).ceil() as i32).max(least + 1);
    let label = |power: i32| format!("{:.*}", (-power).max(0) as usize, 10f64.powi(power));
    (least..=most).map(|n| (n.into(), label(n))).collect()
}

pub fn lines(title: &str, lines: &[Line], across: &Ticks, up: &Ticks) -> String {
    let (left, right, bottom) = (56.0, WIDTH - 130.0, HEIGHT - 28.0);
    let share =
        |ticks: &Ticks, at: f64| (at - ticks[0].0) / (ticks[ticks.len() - 1].0 - ticks[0].0);
    let x = |at| left + (right - left) * share(across, at);
    let y = |at| bottom - (bottom - TOP) * share(up, at);
    let mut body = String::new();
    for (at, label) in across {
        body += &polyline(&[(x(*at), TOP), (x(*at), bottom)], GRID, 1.0);
        body += &text(x(*at), bottom + 16.0, "middle", label);
    }
    for (at, label) in up {
        body += &polyline(&[(left, y(*at)), (right, y(*at))], GRID, 1.0);
        body += &text(left - 6.0, y(*at) + 4.0, "end", label);
    }
    for (row, line) in lines.iter().enumerate() {
        let points: Vec<_> = line.points.iter().map(|&(a, b)| (x(a), y(b))).collect();
        body += &polyline(&points, line.colour, 2.0);
        let key = TOP + 6.0 + 18.0 * row as f64;
        body += &polyline(
            &[(right + 12.0, key), (right + 28.0, key)],
            line.colour,
            3.0,
        );
        body += &text(right + 33.0, key + 4.0, "start", &line.label);
    }
    frame(title, WIDTH, HEIGHT, &body)
}
