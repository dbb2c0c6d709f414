//! What the user's statements and traffic come to, and the stand-in table that plays their part.
//!
//! Nothing says how often each statement runs, so all reads count alike, and so do all writes.

use hmhybrid_server::limits::{INDEX_PART, SLACK_PART, memory_for, usable_bytes};
use hmhybrid_server::survey::{StatementSurvey, Survey};
use serde::Serialize;

use super::{Options, Skew};
use crate::Result;
use crate::suite::mixed::{BASE_BYTES, BASE_WRITTEN_BYTES, Shape};

/// More than the largest batch of updates. A smaller table is taken to be one that will grow.
pub const MIN_ROWS: u64 = 20_000;
/// Beyond these, a table is no kinder to the processor's caches, and only takes longer to make.
const MAX_ROWS: u64 = 1_000_000;
const MAX_TABLE_BYTES: u64 = 512 << 20;
const MAX_ROW_BYTES: u64 = 16 << 10;
const MAX_DISK_INDEXES: usize = 8;
/// What six bigints take in memory. Only what a row has beyond that needs making up.
const BASE_ROW_BYTES: u64 = BASE_BYTES + 16;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Memory,
    /// Forwarded, to tables that have pending writes.
    AfterFlush,
    /// Forwarded, to tables that have none.
    Apart,
}

/// An operation is an update with its reads, or one read if nothing is written.
#[derive(Clone, Debug, Serialize)]
pub struct Workload {
    pub required_rate: f64,
    /// In each operation: 1 or 0.
    pub updates: f64,
    /// In each operation: the paper's P.
    pub reads: f64,
    pub callers: usize,
    pub batch: usize,
    pub cpu_share: f64,
    pub skew: Skew,
    /// All that memory would hold.
    pub indexes: usize,
    /// Those that a write maintains, on average: the paper's N.
    pub indexes_touched: f64,
    /// The paper's S_x, S_s and S_t.
    pub index_bytes: u64,
    pub row_bytes: u64,
    pub memory_bytes: Option<u64>,
    pub indexes_fit: bool,
    /// The share of the rows that the indexes leave room for.
    pub rows_fit: f64,
    pub stand_in: Shape,
    /// One for each statement.
    #[serde(skip)]
    pub read_ways: Vec<Way>,
    #[serde(skip)]
    pub write_ways: Vec<Way>,
}

/// The share of the rows that have room, if the indexes do.
fn rows_fit(memory_bytes: Option<u64>, sizes: [u64; 3]) -> Option<f64> {
    let [indexes, stubs, rows] = sizes.map(|bytes| bytes as f64);
    let limit = memory_bytes.map_or(f64::INFINITY, |bytes| usable_bytes(bytes) as f64);
    let room = limit * (1.0 - SLACK_PART) - indexes;
    let (fixed, share) = match room >= rows {
        true => (indexes, 1.0),
        false => (indexes + stubs, (room - stubs) / (rows - stubs)),
    };
    (fixed <= limit * INDEX_PART).then_some(share)
}

/// The limit that leaves room for this share of a stand-in's rows, or else the least that holds it.
pub fn limit_for(index_bytes: u64, row_bytes: u64, rows_fit: f64) -> u64 {
    let (indexes, rows) = (index_bytes as f64, row_bytes as f64);
    memory_for(((indexes + rows * rows_fit).max(indexes / INDEX_PART) / (1.0 - SLACK_PART)) as u64)
}

impl Workload {
    pub fn new(options: &Options, survey: &Survey) -> Result<Workload> {
        let (writes, reads): (Vec<_>, Vec<_>) = survey.statements.iter().partition(|s| s.writes);
        let reads_each = match options.reads_per_update {
            _ if writes.is_empty() => 1.0,
            Some(given) if given > 0.0 && reads.is_empty() => {
                return Err("--reads-per-update is above 0, but no statement reads".into());
            }
            given => given.unwrap_or(f64::from(!reads.is_empty())),
        };
        let tables = || survey.tables.iter();
        let index_bytes: u64 = tables().map(|table| table.index_bytes).sum();
        let row_bytes: u64 = tables().map(|table| table.row_bytes).sum();
        let stub_bytes: u64 = tables().map(|table| table.stub_bytes).sum();
        let room = rows_fit(options.memory_bytes, [index_bytes, stub_bytes, row_bytes]);
        let way = |statement: &&StatementSurvey| match statement.reason {
            _ if room.is_none() => Way::Apart,
            None => Way::Memory,
            Some(_) if statement.uses_owned_table => Way::AfterFlush,
            Some(_) => Way::Apart,
        };
        let mean = |of: fn(&StatementSurvey) -> f64| {
            let behind = || writes.iter().filter(|write| write.reason.is_none());
            behind().map(|write| of(write)).fold(0.0, |a, b| a + b) / behind().count().max(1) as f64
        };

        let all_rows: u64 = tables().map(|table| table.rows).sum();
        let width = (row_bytes / all_rows.max(1)).clamp(BASE_ROW_BYTES, MAX_ROW_BYTES);
        let written = (mean(|write| write.written_bytes as f64) as u64).min(MAX_ROW_BYTES);
        let written_bytes = written.saturating_sub(BASE_WRITTEN_BYTES);
        let largest = tables().map(|table| table.rows).max().unwrap_or(0);
        let most_rows = MAX_ROWS.min(MAX_TABLE_BYTES / width.max(written));
        let disk_indexes = mean(|write| write.disk_indexes_touched as f64).round() as usize;
        Ok(Workload {
            required_rate: options.rate as f64,
            updates: f64::from(!writes.is_empty()),
            reads: reads_each,
            callers: options.callers,
            batch: options.batch,
            cpu_share: options.cpu_share,
            skew: options.skew,
            indexes: tables().map(|table| table.indexes).sum(),
            indexes_touched: mean(|write| write.indexes_touched as f64),
            index_bytes,
            row_bytes,
            memory_bytes: options.memory_bytes,
            indexes_fit: room.is_some(),
            rows_fit: room.unwrap_or(0.0),
            stand_in: Shape {
                rows: largest.min(most_rows).max(MIN_ROWS),
                kept_bytes: (width - BASE_ROW_BYTES).saturating_sub(written_bytes),
                written_bytes,
                disk_indexes: disk_indexes.min(MAX_DISK_INDEXES),
            },
            read_ways: reads.iter().map(way).collect(),
            write_ways: writes.iter().map(way).collect(),
        })
    }

    /// In each operation.
    pub fn statements(&self) -> f64 {
        self.updates + self.reads
    }

    /// What rates count.
    pub fn unit(&self) -> &'static str {
        if self.updates > 0.0 {
            "updates"
        } else {
            "reads"
        }
    }

    pub fn forwards(&self) -> bool {
        let reads = self.read_ways.iter().filter(|_| self.reads > 0.0);
        reads.chain(&self.write_ways).any(|&way| way != Way::Memory)
    }

    pub fn evicts(&self) -> bool {
        self.indexes_fit && self.rows_fit < 1.0
    }
}
