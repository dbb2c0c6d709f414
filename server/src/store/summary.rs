//! Aggregates kept up to date on every write, so that reading one costs the same over any number
//! of rows.

use std::{collections::BTreeMap, ops::Bound};

use hmhybrid_value::{Error, Result, Value};

use super::Key;
use crate::{
    expr::{Accumulator, Aggregate},
    row::Row,
};

pub struct Group {
    rows: usize,
    /// A row that the group has had. Only what the rows are grouped by may be read from it.
    pub sample: Row,
    /// Values that could not be computed, which only a read may fail for.
    failures: usize,
    accumulators: Box<[Accumulator]>,
}

impl Group {
    pub fn values(&self, aggregates: &[Aggregate]) -> Result<Vec<Value<'static>>> {
        if self.failures > 0 {
            return Err(Error::defer());
        }
        self.accumulators
            .iter()
            .zip(aggregates)
            .map(|(state, of)| state.value(&of.fold))
            .collect()
    }
}

/// Groups by the index's key followed by their own.
#[derive(Default)]
pub struct Groups(BTreeMap<Box<[u8]>, Group>);

impl Groups {
    pub fn under<'a>(&'a self, key: &Key) -> impl Iterator<Item = &'a Group> {
        let from = self
            .0
            .range::<[u8], _>((Bound::Included(&key.0[..]), Bound::Unbounded));
        from.take_while(|(found, _)| found.starts_with(&key.0))
            .map(|(_, group)| group)
    }

    pub fn add(&mut self, key: &Key, row: &[u8], aggregates: &[Aggregate], keep_sample: bool) {
        let group = match self.0.get_mut(&key.0[..]) {
            Some(group) => group,
            None => self.0.entry(key.0[..].into()).or_insert(Group {
                rows: 0,
                sample: if keep_sample {
                    row.into()
                } else {
                    Row::default()
                },
                failures: 0,
                accumulators: aggregates
                    .iter()
                    .map(|of| Accumulator::new(of, true))
                    .collect(),
            }),
        };
        group.rows += 1;
        for (state, aggregate) in group.accumulators.iter_mut().zip(aggregates) {
            match aggregate.argument.expr.of(row) {
                Ok(value) => state.add(&aggregate.fold, value),
                Err(_) => group.failures += 1,
            }
        }
    }

    pub fn remove(&mut self, key: &Key, row: &[u8], aggregates: &[Aggregate]) {
        let group = self
            .0
            .get_mut(&key.0[..])
            .expect("a row that belongs in the index is in it");
        group.rows -= 1;
        if group.rows == 0 {
            self.0.remove(&key.0[..]);
            return;
        }
        for (state, aggregate) in group.accumulators.iter_mut().zip(aggregates) {
            match aggregate.argument.expr.of(row) {
                Ok(value) => state.remove(&aggregate.fold, value),
                Err(_) => group.failures -= 1,
            }
        }
    }
}
