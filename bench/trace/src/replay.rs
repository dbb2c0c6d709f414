//! Runs the server's buffer over a trace, from a cold start.
//!
//! Every row takes one entry, whatever its size. Indexes are always in memory, so their references
//! are left out. An insert takes an entry but fetches nothing, so it is neither a hit nor a miss.

use hmhybrid_buffer::{Buffer, Config, PolicyKind};
use serde::Serialize;

use crate::optimum;
use crate::trace::Trace;

/// How one policy did, and how the others did if it was compared.
#[derive(Serialize)]
pub struct Replay {
    pub entries: u64,
    /// To rows, without the inserts.
    pub references: u64,
    pub inserts: u64,
    #[serde(flatten)]
    pub score: Score,
    /// How the policy left each table.
    pub tables: Vec<Partition>,
    #[serde(flatten)]
    pub comparison: Option<Comparison>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Serialize)]
pub struct Score {
    pub policy: &'static str,
    pub hit_percent: f64,
    pub misses: u64,
}

#[derive(Serialize)]
pub struct Comparison {
    /// Each with a partition for each table, as the server runs it.
    pub policies: Vec<Score>,
    /// One LRU list for all tables.
    pub one_lru: Score,
    pub optimum: Score,
    /// The default's, than one LRU's.
    pub fewer_misses_percent: f64,
}

#[derive(Clone, Default, Serialize)]
pub struct Partition {
    pub table: String,
    pub references: u64,
    pub misses: u64,
    /// At the end, as is the period.
    pub entries: u64,
    pub correlated_period: u64,
}

impl Replay {
    /// Replays one policy.
    pub fn of(trace: &Trace, entries: u64, config: Config) -> Replay {
        let policy = config.policy.name();
        let tables = partitioned(trace, entries, config);
        let references = tables.iter().map(|table| table.references).sum();
        let misses = tables.iter().map(|table| table.misses).sum();
        Replay {
            entries,
            references,
            inserts: trace.row_references().filter(|r| r.inserted).count() as u64,
            score: Score::new(policy, references, misses),
            tables,
            comparison: None,
            warnings: trace.warnings(),
        }
    }

    /// Replays the default policy, and sets the others and the optimum beside it.
    pub fn compared(trace: &Trace, entries: u64, correlated_period: Option<u64>) -> Replay {
        let of = |policy| {
            Replay::of(
                trace,
                entries,
                Config {
                    policy,
                    correlated_period,
                },
            )
        };
        let mut replay = of(PolicyKind::default());
        let policies = PolicyKind::ALL.map(|policy| match policy == PolicyKind::default() {
            true => replay.score.clone(),
            false => of(policy).score,
        });
        let references = replay.references;
        let one_lru = Score::new("one LRU", references, one_lru_misses(trace, entries));
        let optimum = references - optimum::hits(trace, entries);
        replay.comparison = Some(Comparison {
            policies: policies.into(),
            optimum: Score::new("optimum", references, optimum),
            fewer_misses_percent: replay.score.fewer_misses_percent(&one_lru),
            one_lru,
        });
        replay
    }
}

impl Score {
    fn new(policy: &'static str, references: u64, misses: u64) -> Score {
        Score {
            policy,
            hit_percent: percent(references - misses, references),
            misses,
        }
    }

    pub(crate) fn fewer_misses_percent(&self, than: &Score) -> f64 {
        100.0 * (than.misses as f64 - self.misses as f64) / than.misses.max(1) as f64
    }
}

pub(crate) fn percent(part: u64, whole: u64) -> f64 {
    100.0 * part as f64 / whole.max(1) as f64
}

fn partitioned(trace: &Trace, entries: u64, config: Config) -> Vec<Partition> {
    let row_bytes = trace.mean_row_bytes() as u64;
    let mut buffer = Buffer::new(config);
    let mut places = vec![0; trace.objects.len()];
    let (mut ids, mut tables) = (Vec::new(), Vec::new());
    for (number, object) in trace.tables() {
        places[number] = tables.len();
        ids.push(buffer.add_partition(None));
        tables.push(Partition {
            table: object.table.clone(),
            ..Partition::default()
        });
    }
    let mut resident = 0;
    for (time, reference) in trace.row_references().enumerate() {
        if time % 256 == 0 {
            // Entries are for rows alone, so the bookkeeping comes on top.
            let rows_bytes = entries.saturating_mul(row_bytes);
            buffer.set_budget(rows_bytes.saturating_add(buffer.heap_bytes()));
            buffer.rebalance();
        }
        let at = places[usize::from(reference.object)];
        let table = &mut tables[at];
        table.references += u64::from(!reference.inserted);
        if buffer.access(ids[at], reference.key, reference.client) {
            continue;
        }
        table.misses += u64::from(!reference.inserted);
        table.entries += 1;
        buffer.set_resident(ids[at], table.entries, table.entries * row_bytes);
        if resident < entries {
            resident += 1;
        } else if let Some((id, _)) = buffer.victim() {
            tables[ids.partition_point(|&other| other < id)].entries -= 1;
        }
    }
    for (table, id) in tables.iter_mut().zip(ids) {
        table.correlated_period = buffer.correlated_period(id);
    }
    tables.sort_by_key(|table| std::cmp::Reverse(table.references));
    tables
}

fn one_lru_misses(trace: &Trace, entries: u64) -> u64 {
    let mut lru = PolicyKind::Lru.build();
    let mut misses = 0;
    for reference in trace.row_references() {
        let hit = lru.reference(trace.unique_key(reference));
        misses += u64::from(!hit && !reference.inserted);
        if lru.resident_rows() as u64 > entries {
            lru.evict();
        }
    }
    misses
}
