//! Values reserved from PostgreSQL's sequences.
//!
//! Invariant: every value here came from `nextval`, so nobody else has it. Unused ones are dropped,
//! which leaves a gap. A quiet sequence is asked for no more than a request needs.

use std::{
    collections::{BTreeSet, VecDeque},
    time::{Duration, Instant},
};

use hashbrown::HashMap;

use crate::{
    limits::{MAX_SEQUENCE_BLOCK, SEQUENCE_BLOCK_LIFE, SEQUENCE_BLOCK_RATE},
    schema::{SequenceOid, TableOid},
};

struct Stock {
    values: VecDeque<i64>,
    /// The tables that it has been reserved for.
    tables: BTreeSet<TableOid>,
    /// The start of the current second, and how many values it and the one before reserved.
    since: Instant,
    reserved: [usize; 2],
    /// When more than was needed was last reserved.
    block_at: Option<Instant>,
}

#[derive(Default)]
pub struct Sequences {
    stocks: HashMap<SequenceOid, Stock>,
}

impl Sequences {
    pub(super) fn draw(&mut self, sequence: SequenceOid) -> Option<i64> {
        self.stocks.get_mut(&sequence)?.values.pop_front()
    }

    /// Takes back the value drawn last.
    pub(super) fn undraw(&mut self, sequence: SequenceOid, value: i64) {
        if let Some(stock) = self.stocks.get_mut(&sequence) {
            stock.values.push_front(value);
        }
    }

    /// How many values to reserve so that `needed` are at hand.
    pub fn shortfall(
        &mut self,
        sequence: SequenceOid,
        tables: BTreeSet<TableOid>,
        needed: usize,
        now: Instant,
    ) -> usize {
        let fresh = || Stock {
            values: VecDeque::new(),
            tables: BTreeSet::new(),
            since: now,
            reserved: [0; 2],
            block_at: None,
        };
        let stock = self.stocks.entry(sequence).or_insert_with(fresh);
        stock.tables.extend(tables);
        let missing = needed.saturating_sub(stock.values.len());
        let age = now - stock.since;
        if age >= Duration::from_secs(1) {
            let before = if age < Duration::from_secs(2) {
                stock.reserved[0]
            } else {
                0
            };
            (stock.since, stock.reserved) = (now, [0, before]);
        }
        let rate = stock.reserved[0].max(stock.reserved[1]);
        let block = if missing > 0 && rate >= SEQUENCE_BLOCK_RATE {
            MAX_SEQUENCE_BLOCK.min(rate / 4)
        } else {
            0
        };
        if block > missing {
            stock.block_at = Some(now);
        }
        stock.reserved[0] += missing.max(block);
        missing.max(block)
    }

    /// Values are dropped if the sequence's stock was, while they were being fetched.
    pub fn supply(&mut self, sequence: SequenceOid, values: Vec<i64>) {
        if let Some(stock) = self.stocks.get_mut(&sequence) {
            stock.values.extend(values);
        }
    }

    /// Drops the values held for tables in which PostgreSQL has drawn later ones.
    pub fn discard(&mut self, overtaken: impl Fn(TableOid) -> bool) {
        self.stocks
            .retain(|_, stock| !stock.tables.iter().any(|&table| overtaken(table)));
    }

    pub fn expire(&mut self, now: Instant) {
        self.stocks.retain(|_, stock| {
            stock
                .block_at
                .is_none_or(|at| now - at < SEQUENCE_BLOCK_LIFE)
        });
    }
}
