//! What a run covered.

use std::{cmp::Reverse, collections::BTreeMap, fmt};

const REASONS_SHOWN: usize = 15;

#[derive(Default)]
pub struct Tally {
    pub rounds: u64,
    /// Those that PostgreSQL reached: none after the one at which a transaction failed.
    pub statements: u64,
    pub distinct_statements: usize,
    pub table_comparisons: u64,
    pub kills: u64,
    /// Rows that had been evicted.
    pub fetched: u64,
    /// Of the calls that succeeded. An error does not say who raised it.
    pub in_memory: u64,
    pub with_rows: u64,
    pub gaps_by_failure: u64,
    pub gaps_by_forwarding: u64,
    pub forwarded: Counts,
    pub errors: Counts,
}

#[derive(Default)]
pub struct Counts(BTreeMap<String, u64>);

impl Counts {
    pub fn add(&mut self, key: &str) {
        *self.0.entry(key.into()).or_default() += 1;
    }

    fn merge(&mut self, other: Counts) {
        for (key, count) in other.0 {
            *self.0.entry(key).or_default() += count;
        }
    }

    fn total(&self) -> u64 {
        self.0.values().sum()
    }

    fn commonest(&self) -> Vec<(&String, &u64)> {
        let mut all = Vec::from_iter(&self.0);
        all.sort_by_key(|entry| Reverse(entry.1));
        all
    }
}

impl Tally {
    pub fn add(&mut self, other: Tally) {
        self.rounds += other.rounds;
        self.statements += other.statements;
        self.distinct_statements += other.distinct_statements;
        self.table_comparisons += other.table_comparisons;
        self.kills += other.kills;
        self.fetched += other.fetched;
        self.in_memory += other.in_memory;
        self.with_rows += other.with_rows;
        self.gaps_by_failure += other.gaps_by_failure;
        self.gaps_by_forwarding += other.gaps_by_forwarding;
        self.forwarded.merge(other.forwarded);
        self.errors.merge(other.errors);
    }

    fn succeeded(&self) -> u64 {
        self.in_memory + self.forwarded.total()
    }

    pub fn memory_percent(&self) -> f64 {
        100.0 * self.in_memory as f64 / self.succeeded() as f64
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{} statements ({} different) on {} schemas; {} comparisons of all tables; {} kills; {} rows fetched",
            self.statements,
            self.distinct_statements,
            self.rounds,
            self.table_comparisons,
            self.kills,
            self.fetched
        )?;
        writeln!(
            f,
            "{} were committed, {:.1}% of them in memory; {} returned or changed rows",
            self.succeeded(),
            self.memory_percent(),
            self.with_rows
        )?;
        let errors = self.errors.commonest().into_iter();
        let errors = Vec::from_iter(errors.map(|(code, count)| format!("{code} {count}")));
        writeln!(
            f,
            "{} transactions failed alike: {}",
            self.errors.total(),
            errors.join(", ")
        )?;
        writeln!(
            f,
            "tolerated gaps in sequences: {} after a failure, {} on forwarding",
            self.gaps_by_failure, self.gaps_by_forwarding
        )?;
        writeln!(f, "forwarded because:")?;
        for (reason, count) in self.forwarded.commonest().into_iter().take(REASONS_SHOWN) {
            writeln!(f, "{count:>8}  {reason}")?;
        }
        Ok(())
    }
}
