//! Bars that run from zero to the right: plain, or stacked from named parts.

use crate::svg::{COLOURS, RULE, Svg, TOP, WIDTH, frame, polyline, rect, text, widest};

const PITCH: f64 = 24.0;
const THICKNESS: f64 = 17.0;

pub struct Bar {
    pub label: String,
    pub value: f64,
    /// Written at its end.
    pub shown: String,
    pub colour: &'static str,
}

pub struct BarChart(Stacks);

impl BarChart {
    pub fn new(title: impl Into<String>, bars: impl IntoIterator<Item = Bar>) -> BarChart {
        let row = |bar: Bar| Row {
            label: bar.label,
            parts: vec![(length(bar.value), bar.colour)],
            shown: bar.shown,
        };
        BarChart(Stacks {
            title: title.into(),
            rows: bars.into_iter().map(row).collect(),
            ..Stacks::default()
        })
    }

    /// Draws a labelled line across the bars.
    pub fn mark(mut self, value: f64, label: impl Into<String>) -> BarChart {
        self.0.marks.push((length(value), label.into()));
        self
    }

    pub fn svg(&self) -> Svg {
        self.0.svg()
    }
}

pub struct StackedChart(Stacks);

impl StackedChart {
    /// `parts` names what each bar is made of, for the legend.
    pub fn new(
        title: impl Into<String>,
        parts: impl IntoIterator<Item = impl Into<String>>,
    ) -> StackedChart {
        StackedChart(Stacks {
            title: title.into(),
            legend: parts.into_iter().map(Into::into).collect(),
            ..Stacks::default()
        })
    }

    /// Adds a bar with a value for each part, and `shown` at its end.
    pub fn bar(
        mut self,
        label: impl Into<String>,
        values: impl IntoIterator<Item = f64>,
        shown: impl Into<String>,
    ) -> StackedChart {
        let lengths = values.into_iter().map(length);
        self.0.rows.push(Row {
            label: label.into(),
            parts: lengths.zip(COLOURS.into_iter().cycle()).collect(),
            shown: shown.into(),
        });
        self
    }

    pub fn svg(&self) -> Svg {
        self.0.svg()
    }
}

fn length(value: f64) -> f64 {
    if value.is_finite() {
        value.max(0.0)
    } else {
        0.0
    }
}

struct Row {
    label: String,
    parts: Vec<(f64, &'static str)>,
    shown: String,
}

#[derive(Default)]
struct Stacks {
    title: String,
    legend: Vec<String>,
    rows: Vec<Row>,
    marks: Vec<(f64, String)>,
}

impl Stacks {
    fn svg(&self) -> Svg {
        let left = 20.0 + widest(self.rows.iter().map(|row| &row.label));
        let margin = (widest(self.rows.iter().map(|row| &row.shown)) + 14.0).max(84.0);
        let width = WIDTH.max(left + 296.0 + margin);
        let total = |row: &Row| row.parts.iter().map(|part| part.0).sum();
        let last_mark = self.marks.iter().map(|mark| mark.0).fold(0.0, f64::max);
        let most = self.rows.iter().map(total).fold(last_mark, f64::max);
        let scale = |value: f64| value / most.max(f64::MIN_POSITIVE) * (width - left - margin);
        let mut bottom = TOP + PITCH * self.rows.len() as f64;
        let mut body = String::new();
        for (value, label) in &self.marks {
            let x = left + scale(*value);
            body += &polyline(&[(x, TOP - 4.0), (x, bottom)], RULE, 1.0);
            body += &text(x, bottom + 14.0, "middle", label);
        }
        for (at, row) in self.rows.iter().enumerate() {
            let (mut x, y) = (left, TOP + PITCH * at as f64);
            body += &text(left - 8.0, y + 13.0, "end", &row.label);
            for &(value, colour) in &row.parts {
                body += &rect(x, y, scale(value), THICKNESS, colour);
                x += scale(value);
            }
            // Clear of the marks, which would strike it through.
            let end = x.max(left + scale(last_mark));
            body += &text(end + 6.0, y + 13.0, "start", &row.shown);
        }
        let mut x = 12.0;
        for (name, colour) in self.legend.iter().zip(COLOURS.into_iter().cycle()) {
            let room = widest([name]) + 28.0;
            if x > 12.0 && x + room > width {
                (x, bottom) = (12.0, bottom + 18.0);
            }
            body += &rect(x, bottom + 4.0, 11.0, 11.0, colour);
            body += &text(x + 16.0, bottom + 14.0, "start", name);
            x += room;
        }
        frame(&self.title, width, bottom + 24.0, &body)
    }
}
