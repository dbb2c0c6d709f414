//! What was measured, and its layout in tables.

pub use hmhybrid_report::{Table as Grid, brief, grouped};
use serde::Serialize;

#[derive(Clone, Debug, Serialize)]
pub struct Report {
    /// How many times faster hmhybrid was than the first rival in the first comparison.
    pub ratio: Option<f64>,
    pub setting: Setting,
    pub targets: Vec<Row>,
    pub results: Vec<Comparison>,
    pub loads: Vec<Load>,
    /// Whatever went wrong without spoiling the figures above.
    pub failures: Vec<String>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Setting {
    pub version: String,
    pub durability: String,
    pub postgres: String,
    pub shared_buffers: String,
    /// Of the machine that made the load.
    pub cores: usize,
    pub throwaway: bool,
    pub debug_build: bool,
    pub seconds: f64,
    pub runs: usize,
}

/// A figure beside its target.
#[derive(Clone, Debug, Serialize)]
pub struct Row {
    pub work: String,
    pub measure: String,
    pub figure: f64,
    pub unit: &'static str,
    pub target: String,
    pub met: Option<bool>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Comparison {
    pub title: String,
    pub workload: &'static str,
    /// What the rates count.
    pub unit: &'static str,
    pub statements_each: Option<usize>,
    pub callers: usize,
    pub batch: usize,
    /// hmhybrid, and then its rivals.
    pub sides: Vec<Figures>,
}

impl Comparison {
    pub fn ratio(&self) -> f64 {
        self.sides[0].per_second / self.sides[1].per_second
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Figures {
    pub name: String,
    /// A rival's best number.
    pub connections: Option<usize>,
    /// The median of `runs`.
    pub per_second: f64,
    /// hmhybrid's rate over this one.
    pub ratio: Option<f64>,
    pub runs: Vec<f64>,
    /// Requests that a fixed rate called for, and that were never sent.
    pub missed: u64,
    pub latency: Latency,
    pub server: Option<ServerFigures>,
}

/// Of a whole batch, event or transaction. Each is the median over the runs.
#[derive(Clone, Debug, Serialize)]
pub struct Latency {
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub p99_9_ms: f64,
    pub percentiles_ms: Vec<(f64, f64)>,
}

#[derive(Clone, Debug, Serialize)]
pub struct ServerFigures {
    pub max_flush_lag_ms: u64,
    /// From the last answer until the last write was in its table. The rate includes it.
    pub final_flush_ms: f64,
    /// The most that was seen, if the server's system tells.
    pub resident_bytes: Option<u64>,
    /// For each run, seconds into it and the lag then.
    pub flush_lag_ms: Vec<Vec<(f64, u64)>>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Load {
    pub rows: u64,
    pub runs: usize,
    pub load_seconds: f64,
    pub copy_seconds: f64,
    /// hmhybrid's speed over that of COPY.
    pub ratio: f64,
    pub resident_before_bytes: Option<u64>,
    pub resident_bytes: Option<u64>,
}

impl Report {
    pub(super) fn new(setting: Setting) -> Report {
        Report {
            ratio: None,
            setting,
            targets: Vec::new(),
            results: Vec::new(),
            loads: Vec::new(),
            failures: Vec::new(),
        }
    }

    /// The conditions of the measurement, a sentence each.
    pub fn notes(&self) -> Vec<String> {
        let s = &self.setting;
        let stack = if s.throwaway { "throwaway" } else { "running" };
        let mut notes = vec![
            format!(
                "hmhybrid {} with {} durability, on a {stack} stack; {} cores.",
                s.version, s.durability, s.cores
            ),
            format!(
                "PostgreSQL {} with {} of buffers.",
                s.postgres, s.shared_buffers
            ),
        ];
        if !self.results.is_empty() {
            notes.push(format!(
                "Medians of {} x {} s for each side, in turn. Rates include the final flush.",
                s.runs, s.seconds
            ));
        }
        if s.debug_build {
            notes.push("This is a debug build, so the figures mean nothing.".into());
        }
        notes
    }

    pub fn grids(&self) -> Vec<Grid> {
        let results = self.results.iter().map(Comparison::grid);
        let rest = [self.load_grid(), self.target_grid()];
        results.chain(rest.into_iter().flatten()).collect()
    }

    pub(super) fn target_grid(&self) -> Option<Grid> {
        let cells = |row: &Row| {
            let met = row.met.map_or("", |met| if met { "yes" } else { "no" });
            let figure = format!("{}{}", brief(row.figure), row.unit);
            let cells = [&row.work, &row.measure, &figure, &row.target, met];
            cells.map(String::from).into()
        };
        let rows: Vec<_> = self.targets.iter().map(cells).collect();
        (!rows.is_empty()).then(|| Grid::new("targets", "work|measure|figure|target|met", 2, rows))
    }

    pub(super) fn load_grid(&self) -> Option<Grid> {
        let cells = |load: &Load| {
            vec![
                grouped(load.rows as f64),
                brief(load.load_seconds),
                brief(load.copy_seconds),
                megabytes(load.resident_before_bytes),
                megabytes(load.resident_bytes),
            ]
        };
        let rows: Vec<_> = self.loads.iter().map(cells).collect();
        let headings = "rows|load s|COPY s|MB before|MB resident";
        (!rows.is_empty()).then(|| Grid::new("load", headings, 0, rows))
    }
}

impl Comparison {
    pub(super) fn grid(&self) -> Grid {
        let any_missed = self.sides.iter().any(|side| side.missed > 0);
        let cells = |side: &Figures| {
            let server = side.server.as_ref();
            let mut cells = vec![
                side.name.clone(),
                grouped(side.per_second),
                side.ratio.map(|r| brief(r) + "x").unwrap_or_default(),
                brief(side.latency.p50_ms),
                brief(side.latency.p99_ms),
                brief(side.latency.p99_9_ms),
                side.connections.map(|n| n.to_string()).unwrap_or_default(),
                server.map_or(String::new(), |s| s.max_flush_lag_ms.to_string()),
                megabytes(server.and_then(|server| server.resident_bytes)),
            ];
            cells.extend(any_missed.then(|| grouped(side.missed as f64)));
            cells
        };
        let headings = format!(
            "side|{}/s|ratio|p50 ms|p99 ms|p99.9 ms|connections|max lag ms|MB{}",
            self.unit,
            if any_missed { "|missed" } else { "" }
        );
        let rows = self.sides.iter().map(cells).collect();
        Grid::new(&self.title, &headings, 1, rows)
    }
}

fn megabytes(bytes: Option<u64>) -> String {
    bytes.map_or(String::new(), |bytes| grouped(bytes as f64 / 1e6))
}

/// There must be at least one number.
pub fn median(numbers: impl Iterator<Item = f64>) -> f64 {
    let mut sorted: Vec<_> = numbers.collect();
    sorted.sort_by(f64::total_cmp);
    (sorted[sorted.len() / 2] + sorted[(sorted.len() - 1) / 2]) / 2.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_is_the_middle() {
        assert_eq!(median([9.0, 1.0, 2.0].into_iter()), 2.0);
        assert_eq!(median([9.0, 1.0, 2.0, 4.0].into_iter()), 3.0);
    }
}
