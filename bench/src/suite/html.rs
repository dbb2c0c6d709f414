//! The report as one page that needs no other file, and its headline plot.

use super::Against;
use super::plot::{self, Bar, Line, escape};
use super::report::{Comparison, Grid, Report, brief, grouped};

/// hmhybrid's comes first. They differ in lightness too.
const COLOURS: [&str; 5] = ["#0b6bcb", "#8792a0", "#e08a00", "#1b1f24", "#b45fa5"];
const MAX_RUNS_PLOTTED: usize = COLOURS.len();
const MIN_LATENCY_MS: f64 = 1e-6;

const STYLE: &str = "
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; background: #f5f7fa;
       max-width: 1000px; margin: 2rem auto; padding: 0 1rem }
h2 { font-size: 1.15rem; margin: 2.2rem 0 .6rem }
.table { overflow-x: auto; margin-bottom: 12px }
table { border-collapse: collapse; background: #fff; width: 100%; white-space: nowrap }
th, td { padding: .3rem .7rem; border-bottom: 1px solid #d9dee3; text-align: right;
         font-variant-numeric: tabular-nums }
.words { text-align: left }
.plots { display: flex; flex-wrap: wrap; gap: 12px; align-items: flex-start }
svg { max-width: 100%; height: auto }
pre { white-space: pre-wrap; color: #a61b1b }
";

impl Report {
    pub fn html(&self) -> String {
        let mut page = format!(
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>hmhybrid bench</title>\n<style>{STYLE}</style>\n<h1>hmhybrid bench</h1>\n\
             <p>{}</p>\n",
            escape(&self.notes().join(" "))
        );
        for failure in &self.failures {
            page += &format!("<pre>Failed: {}</pre>\n", escape(failure));
        }
        if let Some(grid) = self.target_grid() {
            page += &section(&grid, &self.headline());
        }
        for result in &self.results {
            let plots = [rates(result), latencies(result), lags(result)];
            page += &section(&result.grid(), &plots.concat());
        }
        if let Some(grid) = self.load_grid() {
            page += &section(&grid, &self.load_times());
        }
        page + "</html>\n"
    }

    /// One SVG image: every rate over PostgreSQL's, or else whatever was measured.
    pub fn headline(&self) -> String {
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
                let bars: Vec<_> = several.iter().filter_map(bar).collect();
                let title = "hmhybrid's rate, as a multiple of PostgreSQL's";
                plot::bars(title, &bars, Some((1.0, "PostgreSQL")))
            }
        }
    }

    fn load_times(&self) -> String {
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
        plot::bars("seconds to load", &bars, None)
    }
}

fn section(grid: &Grid, plots: &str) -> String {
    let row = |tag: &str, cells: &[String]| {
        let cell = |(at, cell): (usize, &String)| {
            let words = at < grid.word_columns;
            let class = if words { " class=\"words\"" } else { "" };
            format!("<{tag}{class}>{}</{tag}>", escape(cell))
        };
        let cells: String = cells.iter().enumerate().map(cell).collect();
        format!("<tr>{cells}</tr>\n")
    };
    let rows: String = grid.rows.iter().map(|cells| row("td", cells)).collect();
    format!(
        "<h2>{}</h2>\n<div class=\"table\"><table>\n{}{rows}</table></div>\n\
         <div class=\"plots\">\n{plots}</div>\n",
        escape(&grid.title),
        row("th", &grid.headings)
    )
}

fn rates(result: &Comparison) -> String {
    let sides = result.sides.iter().zip(COLOURS.into_iter().cycle());
    let bars = sides.map(|(side, colour)| Bar {
        label: side.name.clone(),
        value: side.per_second,
        shown: grouped(side.per_second),
        colour,
    });
    let title = format!("{} a second", result.unit);
    plot::bars(&title, &bars.collect::<Vec<_>>(), None)
}

fn latencies(result: &Comparison) -> String {
    // Each further nine takes the same width, so that the tail shows.
    let nines = |percentile: f64| -(1.0 - percentile / 100.0).log10();
    let point = |&(at, ms): &(f64, f64)| (nines(at), ms.max(MIN_LATENCY_MS).log10());
    let sides = result.sides.iter().zip(COLOURS.into_iter().cycle());
    let lines = sides.map(|(side, colour)| Line {
        label: side.name.clone(),
        points: side.latency.percentiles_ms.iter().map(point).collect(),
        colour,
    });
    let lines: Vec<_> = lines.collect();
    let across = [50.0, 90.0, 99.0, 99.9].map(|at| (nines(at), format!("p{at}")));
    let up = plot::log_ticks(lines.iter().flat_map(|line| &line.points).map(|p| p.1));
    plot::lines("latency of a request, ms", &lines, &across.into(), &up)
}

/// Nothing, if no write was ever seen waiting.
fn lags(result: &Comparison) -> String {
    let server = result.sides[0].server.as_ref();
    let Some(server) = server.filter(|server| server.max_flush_lag_ms > 0) else {
        return String::new();
    };
    let runs = server.flush_lag_ms.iter().take(MAX_RUNS_PLOTTED);
    let lines = runs.enumerate().map(|(run, lags)| Line {
        label: format!("run {}", run + 1),
        points: lags.iter().map(|&(at, ms)| (at, ms as f64)).collect(),
        colour: COLOURS[run],
    });
    let lines: Vec<_> = lines.collect();
    let times = lines.iter().flat_map(|line| &line.points).map(|p| p.0);
    let across = plot::linear_ticks(times.fold(0.0, f64::max));
    let up = plot::linear_ticks(server.max_flush_lag_ms as f64);
    plot::lines(
        "flush lag in ms, by second of the run",
        &lines,
        &across,
        &up,
    )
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
