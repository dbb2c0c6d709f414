//! Named series on two axes, with labelled markers.

use crate::Axis;
use crate::svg::{COLOURS, GRID, RULE, Svg, TOP, WIDTH};
use crate::svg::{caption, dashed, dot, frame, polyline, text, widest};

const LINE_PITCH: f64 = 18.0;
const MARKER: &str = "#c8372d";

pub struct LineChart {
    title: String,
    across: Axis,
    up: Axis,
    series: Vec<Series>,
    markers: Vec<Marker>,
    width: f64,
    height: f64,
}

struct Series {
    name: String,
    points: Vec<(f64, f64)>,
    style: Style,
}

#[derive(Clone, Copy, PartialEq)]
enum Style {
    Solid,
    Dashed,
    Dots,
}

/// A point if it has both coordinates, and otherwise a line across the chart.
struct Marker {
    x: Option<f64>,
    y: Option<f64>,
    label: String,
}

impl LineChart {
    pub fn new(title: impl Into<String>, across: Axis, up: Axis) -> LineChart {
        let labels = [&across, &up].into_iter().filter(|a| !a.label.is_empty());
        LineChart {
            title: title.into(),
            height: 230.0 + 30.0 * labels.count() as f64,
            width: WIDTH,
            across,
            up,
            series: Vec::new(),
            markers: Vec::new(),
        }
    }

    /// In pixels. Two charts of the default width fit side by side on a page.
    pub fn size(mut self, width: u16, height: u16) -> LineChart {
        (self.width, self.height) = (width.max(320).into(), height.max(160).into());
        self
    }

    /// Series take [`COLOURS`] in turn. One with an empty name is left out of the legend.
    pub fn series(self, name: impl Into<String>, at: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.add(name.into(), at.into_iter().collect(), Style::Solid)
    }

    /// A series drawn as a dashed line.
    pub fn dashed(self, name: impl Into<String>, at: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.add(name.into(), at.into_iter().collect(), Style::Dashed)
    }

    /// A series whose points are not joined.
    pub fn dots(self, name: impl Into<String>, at: impl IntoIterator<Item = (f64, f64)>) -> Self {
        self.add(name.into(), at.into_iter().collect(), Style::Dots)
    }

    /// Marks one point.
    pub fn point(self, x: f64, y: f64, label: impl Into<String>) -> LineChart {
        self.mark(Some(x), Some(y), label.into())
    }

    /// Marks a value of the horizontal axis with an upright line.
    pub fn vertical(self, x: f64, label: impl Into<String>) -> LineChart {
        self.mark(Some(x), None, label.into())
    }

    /// Marks a value of the vertical axis with a level line.
    pub fn horizontal(self, y: f64, label: impl Into<String>) -> LineChart {
        self.mark(None, Some(y), label.into())
    }

    fn add(mut self, name: String, mut points: Vec<(f64, f64)>, style: Style) -> LineChart {
        points.retain(|&(x, y)| self.across.places(x) && self.up.places(y));
        self.series.push(Series {
            name,
            points,
            style,
        });
        self
    }

    fn mark(mut self, x: Option<f64>, y: Option<f64>, label: String) -> LineChart {
        if x.is_none_or(|x| self.across.places(x)) && y.is_none_or(|y| self.up.places(y)) {
            self.markers.push(Marker { x, y, label });
        }
        self
    }

    pub fn svg(&self) -> Svg {
        let points = || self.series.iter().flat_map(|series| &series.points);
        let xs = self.markers.iter().filter_map(|marker| marker.x);
        let ys = self.markers.iter().filter_map(|marker| marker.y);
        let across = self.across.fit(points().map(|point| point.0).chain(xs));
        let up = self.up.fit(points().map(|point| point.1).chain(ys));

        let room = |axis: &Axis| if axis.label.is_empty() { 0.0 } else { 18.0 };
        let legend = widest(self.series.iter().map(|series| &series.name));
        let legend = if legend > 0.0 { legend + 40.0 } else { 24.0 };
        let left = 56.0 + room(&self.up);
        let width = self.width.max(left + 220.0 + legend);
        let height = (self.height).max(TOP + 12.0 + LINE_PITCH * self.series.len() as f64);
        let (right, bottom) = (width - legend, height - 28.0 - room(&self.across));
        let x = |at: f64| Some(left + (right - left) * across.share(at)?);
        let y = |at: f64| Some(bottom - (bottom - TOP) * up.share(at)?);

        let mut body = String::new();
        for (x, label) in across.ticks.iter().filter_map(|t| Some((x(t.0)?, &t.1))) {
            body += &polyline(&[(x, TOP), (x, bottom)], GRID, 1.0);
            body += &text(x, bottom + 16.0, "middle", label);
        }
        for (y, label) in up.ticks.iter().filter_map(|t| Some((y(t.0)?, &t.1))) {
            body += &polyline(&[(left, y), (right, y)], GRID, 1.0);
            body += &text(left - 6.0, y + 4.0, "end", label);
        }
        let (centre, middle) = ((left + right) / 2.0, (TOP + bottom) / 2.0);
        body += &text(centre, bottom + 35.0, "middle", &self.across.label);
        let upright = text(-middle, 20.0, "middle", &self.up.label);
        body += &format!("<g transform=\"rotate(-90)\">{upright}</g>\n");

        let mut key = TOP + 6.0;
        for (series, colour) in self.series.iter().zip(COLOURS.into_iter().cycle()) {
            let points = series.points.iter();
            let points: Vec<_> = points.filter_map(|p| Some((x(p.0)?, y(p.1)?))).collect();
            body += &series.style.draw(&points, colour);
            if !series.name.is_empty() {
                let sample = [(right + 12.0, key), (right + 26.0, key)];
                body += &series.style.draw(&sample, colour);
                body += &text(right + 33.0, key + 4.0, "start", &series.name);
                key += LINE_PITCH;
            }
        }

        // A label goes on the side with more room, and those of upright lines are staggered.
        let beside = |x: f64, y: f64, label: &str| match x < centre {
            true => caption(x + 6.0, y, "start", label),
            false => caption(x - 6.0, y, "end", label),
        };
        let mut rows = (0..4).cycle().map(|row| TOP + 13.0 + 15.0 * f64::from(row));
        for marker in &self.markers {
            match (marker.x.map(x), marker.y.map(y)) {
                (Some(Some(x)), Some(Some(y))) => {
                    body += &dot(x, y, 4.5, MARKER);
                    body += &beside(x, y + if y < middle { 17.0 } else { -8.0 }, &marker.label);
                }
                (Some(Some(x)), None) => {
                    body += &dashed(&polyline(&[(x, TOP), (x, bottom)], RULE, 1.5));
                    body += &beside(x, rows.next().unwrap_or(TOP), &marker.label);
                }
                (None, Some(Some(y))) => {
                    body += &dashed(&polyline(&[(left, y), (right, y)], RULE, 1.5));
                    body += &beside(left, y - 4.0, &marker.label);
                }
                _ => {}
            }
        }
        frame(&self.title, width, height, &body)
    }
}

impl Style {
    fn draw(self, points: &[(f64, f64)], colour: &str) -> String {
        match self {
            // A line through one point would not show.
            _ if self == Style::Dots || points.len() == 1 => {
                points.iter().map(|p| dot(p.0, p.1, 3.0, colour)).collect()
            }
            Style::Dashed => dashed(&polyline(points, colour, 2.0)),
            _ => polyline(points, colour, 2.0),
        }
    }
}
