//! A simulated query, and the time that its subqueries take to run (Table 4).

use fastrand::Rng;

use crate::{Fragment, Subquery};

const MEAN_THINK_SECONDS: f64 = 100.0;

const INSTRUCTIONS_PER_SECOND: f64 = 50e6;
const START_INSTRUCTIONS: f64 = 20_000.0;
const SEQUENTIAL_INSTRUCTIONS_PER_ROW: f64 = 100.0;
const INDEX_INSTRUCTIONS_PER_ROW: f64 = 200.0;
const JOIN_INSTRUCTIONS_PER_ROW: f64 = 300.0;
const ROW_BYTES: f64 = 400.0;
const DISK_SEEK_SECONDS: f64 = 0.02;
const DISK_BYTES_PER_SECOND: f64 = 5e6;

pub struct Job {
    /// Before the user asks it.
    pub think_seconds: f64,
    /// Each is submitted when the one before has finished.
    pub steps: Vec<Step>,
}

impl Job {
    pub fn new(steps: Vec<Step>, rng: &mut Rng) -> Job {
        Job {
            think_seconds: MEAN_THINK_SECONDS * (1.0 - rng.f64()).ln().abs(),
            steps,
        }
    }
}

/// A selection, or a join if there is an inner side. `outer` is never empty.
pub struct Step {
    pub outer: Vec<Read>,
    pub inner: Vec<Read>,
}

impl Step {
    pub fn select(outer: Vec<Read>) -> Step {
        Step {
            outer,
            inner: Vec::new(),
        }
    }

    pub fn count(&self) -> u64 {
        self.outer.len() as u64 * self.inner.len().max(1) as u64
    }

    /// Each with the seconds that it runs for.
    pub fn subqueries(&self) -> Vec<(Subquery, f64)> {
        if self.inner.is_empty() {
            let select = |read: &Read| (Subquery::on(read.fragment), read.seconds(0.0));
            return self.outer.iter().map(select).collect();
        }
        let seconds = |read: &Read| read.seconds(JOIN_INSTRUCTIONS_PER_ROW);
        let pairs = (self.outer.iter()).flat_map(|a| self.inner.iter().map(move |b| (a, b)));
        pairs
            .map(|(a, b)| {
                (
                    Subquery::join(a.fragment, b.fragment),
                    seconds(a) + seconds(b),
                )
            })
            .collect()
    }
}

/// A scan of one cached fragment.
#[derive(Clone, Copy)]
pub struct Read {
    pub fragment: Fragment,
    /// Of the rows that qualify.
    pub bytes: f64,
    pub by_index: bool,
}

impl Read {
    /// The scans of a table's fragments that an index would pick for the rows in one run, given as
    /// shares of the table.
    pub fn run(table: &[Fragment], start: f64, length: f64) -> Vec<Read> {
        let table_bytes = table.iter().map(|f| f.bytes as f64).sum::<f64>();
        let (from, to) = (start * table_bytes, (start + length) * table_bytes);
        let mut end = 0.0;
        let reads = table.iter().filter_map(|&fragment| {
            let begin: f64 = end;
            end += fragment.bytes as f64;
            let bytes = to.min(end) - from.max(begin);
            (bytes > 0.0).then_some(Read {
                fragment,
                bytes,
                by_index: true,
            })
        });
        reads.collect()
    }

    /// Scans of every fragment, for this share of their rows.
    pub fn all(table: &[Fragment], share: f64) -> Vec<Read> {
        let read = |&fragment: &Fragment| Read {
            fragment,
            bytes: fragment.bytes as f64 * share,
            by_index: share < 1.0,
        };
        table.iter().map(read).collect()
    }

    fn seconds(&self, more_instructions_per_row: f64) -> f64 {
        let per_row = match self.by_index {
            true => INDEX_INSTRUCTIONS_PER_ROW,
            false => SEQUENTIAL_INSTRUCTIONS_PER_ROW,
        } + more_instructions_per_row;
        let instructions = START_INSTRUCTIONS + self.bytes / ROW_BYTES * per_row;
        DISK_SEEK_SECONDS
            + self.bytes / DISK_BYTES_PER_SECOND
            + instructions / INSTRUCTIONS_PER_SECOND
    }
}
