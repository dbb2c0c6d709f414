//! The report as one page that needs no other file, and its headline plot.

use hmhybrid_report::{Axis, Bar, BarChart, COLOURS, LineChart, Page, Svg, brief, grouped};

use super::Against;
use super::report::{Comparison, Report};

const MAX_RUNS_PLOTTED: usize = 5;

impl Report {
    pub fn html(&self) -> String {
        let mut page = Page::new("hmhybrid bench");
        page.paragraph(&self.notes().join(" "));
        for failure in &self.failures {
            page.failure(&format!("Failed: {failure}"));
        }
        if let Some(grid) = self.target_grid() {
            page.table(&grid).plots([self.headline_plot()]);
        }
        for result in &self.results {
            let plots = [rates(result), latencies(result)].into_iter();
            page.table(&result.grid()).plots(plots.chain(lags(result)));
        }
        if let Some(grid) = self.load_grid() {
            page.table(&grid).plots([self.load_times()]);
        }
        page.html()
    }

    /// One SVG image: every rate over PostgreSQL's, or else whatever was measured.
    pub fn headline(&self) -> String {
        self.headline_plot().to_string()
    }

    fn headline_plot(&self) -> Svg {
        let bar = |result: &Comparison| {
            let mut sides = result.sides.iter();
            let ratio = sides.find(|s| s.name == Against::Postgres.name())?.ratio?;
            Some(Bar {
                label: result.title.clone(),
                value: ratio,
                shown: brief(ratio) + "x",
                colour: COLOURS[if ratio < 1.0 { 2 } else { 0 }],
            })
        };
        match &self.results[..] {
            [] => self.load_times(),
            [only] => rates(only),
            several => {
                let title = "hmhybrid's rate, as a multiple of PostgreSQL's";
                let chart = BarChart::new(title, several.iter().filter_map(bar));
                chart.mark(1.0, "PostgreSQL").svg()
            }
        }
    }

    fn load_times(&self) -> Svg {
        let mut bars = Vec::new();
        for load in &self.loads {
            let sides = [("hmhybrid", load.load_seconds), ("COPY", load.copy_seconds)];
            for ((name, seconds), colour) in sides.into_iter().zip(COLOURS) {
                bars.push(Bar {
                    label: format!("{name}, {} rows", grouped(load.rows as f64)),
                    value: seconds,
                    shown: brief(seconds),
                    colour,
                });
            }
        }
        BarChart::new("seconds to load", bars).svg()
    }
}

fn rates(result: &Comparison) -> Svg {
    let sides = result.sides.iter().zip(COLOURS.into_iter().cycle());
    let bars = sides.map(|(side, colour)| Bar {
        label: side.name.clone(),
        value: side.per_second,
        shown: grouped(side.per_second),
        colour,
    });
    BarChart::new(format!("{} a second", result.unit), bars).svg()
}

fn latencies(result: &Comparison) -> Svg {
    // Each further nine takes the same width, so that the tail shows.
    let nines = |percentile: f64| -(1.0 - percentile / 100.0).log10();
    let ticks = [50.0, 90.0, 99.0, 99.9].map(|at| (nines(at), format!("p{at}")));
    let across = Axis::linear("").ticks(ticks);
    let mut chart = LineChart::new("latency of a request, ms", across, Axis::log(""));
    for side in &result.sides {
        let points = side.latency.percentiles_ms.iter();
        chart = chart.series(&side.name, points.map(|&(at, ms)| (nines(at), ms)));
    }
    chart.svg()
}

/// Nothing, if no write was ever seen waiting.
fn lags(result: &Comparison) -> Option<Svg> {
    let server = result.sides[0].server.as_ref();
    let server = server.filter(|server| server.max_flush_lag_ms > 0)?;
    let title = "flush lag in ms, by second of the run";
    let mut chart = LineChart::new(title, Axis::linear(""), Axis::linear(""));
    for (run, lags) in (1..=MAX_RUNS_PLOTTED).zip(&server.flush_lag_ms) {
        let points = lags.iter().map(|&(at, ms)| (at, ms as f64));
        chart = chart.series(format!("run {run}"), points);
    }
    Some(chart.svg())
}

#[cfg(test)]
mod tests {
    use super::super::report::Setting;
    use super::*;

    #[test]
    fn what_others_wrote_stays_text() {
        let markup = "<b a=\"1\">&";
        let mut report = Report::new(Setting {
            version: markup.into(),
            durability: markup.into(),
            postgres: markup.into(),
            shared_buffers: markup.into(),
            cores: 1,
            throwaway: false,
            debug_build: false,
            seconds: 1.0,
            runs: 1,
        });
        report.failures.push(markup.into());
        let page = report.html();
        assert_eq!(page.matches("&lt;b a=&quot;1&quot;&gt;&amp;").count(), 5);
        assert!(!page.contains("<b "));
    }
}
