//! Aggregates kept up to date on every write, so that reading one costs the same over any number
//! of rows.

use std::{collections::BTreeMap, ops::Bound};

use hmhybrid_value::{Error, Result, Value};

use super::{Key, allocated, in_tree};
use crate::{
    expr::{Accumulator, Aggregate, SortKey},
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
    /// Without the values that min and max hold.
    fn bytes(&self, key: &Key) -> usize {
        in_tree(size_of::<(Box<[u8]>, Group)>())
            + allocated(key.0.len())
            + allocated(self.sample.len())
            + allocated(size_of_val(&self.accumulators[..]))
    }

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
pub struct Groups {
    groups: BTreeMap<Box<[u8]>, Group>,
    pub bytes: usize,
}

/// What min and max take for each different value: text is in its key twice, and then itself.
/// The first value pays for a whole node of the tree.
fn ranked_bytes(value: &Value<'_>, is_first: bool) -> usize {
    const ENTRY_BYTES: usize = size_of::<(SortKey, u32, Value<'_>)>();
    let text = match value {
        Value::Text(text) => text.len(),
        _ => 0,
    };
    3 * text
        + if is_first {
            12 * ENTRY_BYTES
        } else {
            in_tree(ENTRY_BYTES)
        }
}

impl Groups {
    pub fn under<'a>(&'a self, key: &Key) -> impl Iterator<Item = &'a Group> {
        let from = self
            .groups
            .range::<[u8], _>((Bound::Included(&key.0[..]), Bound::Unbounded));
        from.take_while(|(found, _)| found.starts_with(&key.0))
            .map(|(_, group)| group)
    }

    pub fn add(&mut self, key: &Key, row: &[u8], aggregates: &[Aggregate], keep_sample: bool) {
        let group = match self.groups.get_mut(&key.0[..]) {
            Some(group) => group,
            None => self.groups.entry(key.0[..].into()).or_insert(Group {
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
        if group.rows == 0 {
            self.bytes += group.bytes(key);
        }
        group.rows += 1;
        for (state, aggregate) in group.accumulators.iter_mut().zip(aggregates) {
            match aggregate.argument.expr.of(row) {
                Ok(value) => {
                    let before = state.ranked();
                    let bytes = ranked_bytes(&value, before == 0);
                    state.add(&aggregate.fold, value);
                    self.bytes += (state.ranked() - before) * bytes;
                }
                Err(_) => group.failures += 1,
            }
        }
    }

    pub fn remove(&mut self, key: &Key, row: &[u8], aggregates: &[Aggregate]) {
        let group = self
            .groups
            .get_mut(&key.0[..])
            .expect("a row that belongs in the index is in it");
        for (state, aggregate) in group.accumulators.iter_mut().zip(aggregates) {
            match aggregate.argument.expr.of(row) {
                Ok(value) => {
                    let before = state.ranked();
                    let bytes = ranked_bytes(&value, before == 1);
                    state.remove(&aggregate.fold, value);
                    self.bytes = self.bytes.saturating_sub((before - state.ranked()) * bytes);
                }
                Err(_) => group.failures -= 1,
            }
        }
        group.rows -= 1;
        if group.rows == 0 {
            self.bytes = self.bytes.saturating_sub(group.bytes(key));
            self.groups.remove(&key.0[..]);
        }
    }
}
