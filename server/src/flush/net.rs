//! Coalesces a run of changes into their net effect, as a few batches of like rows.

use std::collections::BTreeMap;

use hashbrown::{HashMap, hash_map::Entry};
use smallvec::SmallVec;

use crate::{
    journal::record::{Cell, Change, Op},
    schema::ColumnId,
    store::LayoutId,
};

type Cells<'a> = SmallVec<[(ColumnId, Cell<'a>); 4]>;

/// What becomes of one key.
pub struct NetRow<'a> {
    layout: LayoutId,
    pub key: &'a [u8],
    /// The row that the table holds now is deleted.
    deleted: bool,
    /// After that, an insert or update with `cells`.
    write: Option<Op>,
    /// In column order.
    pub cells: Cells<'a>,
}

impl<'a> NetRow<'a> {
    fn absorb(&mut self, change: &Change<'a>) {
        match change.op {
            Op::Delete => {
                self.deleted |= self.write != Some(Op::Insert);
                self.write = None;
                self.cells.clear();
            }
            op if self.write.is_none() => {
                self.write = Some(op);
                self.cells.extend(change.cells());
            }
            _ => {
                for (column, cell) in change.cells() {
                    match self.cells.binary_search_by_key(&column, |(c, _)| *c) {
                        Ok(at) => self.cells[at].1 = cell,
                        Err(at) => self.cells.insert(at, (column, cell)),
                    }
                }
            }
        }
    }
}

pub fn coalesce<'a>(changes: impl Iterator<Item = Change<'a>>) -> Vec<NetRow<'a>> {
    let mut rows: Vec<NetRow<'a>> = Vec::new();
    let mut places: HashMap<(LayoutId, &[u8]), usize> = HashMap::new();
    for change in changes {
        let Change { layout, key, .. } = change;
        let at = match places.entry((layout, key)) {
            Entry::Occupied(place) => *place.get(),
            Entry::Vacant(place) => {
                rows.push(NetRow {
                    layout,
                    key,
                    deleted: false,
                    write: None,
                    cells: Cells::new(),
                });
                *place.insert(rows.len() - 1)
            }
        };
        rows[at].absorb(&change);
    }
    rows
}

/// Rows that one statement can write. Batches sort into the order in which they are applied:
/// deletes free unique values for updates, and both for inserts.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Batch {
    pub layout: LayoutId,
    pub op: std::cmp::Reverse<Op>,
    pub columns: SmallVec<[ColumnId; 16]>,
}

pub fn batches<'r, 'a>(rows: &'r [NetRow<'a>]) -> BTreeMap<Batch, Vec<&'r NetRow<'a>>> {
    let mut batches: BTreeMap<Batch, Vec<_>> = BTreeMap::new();
    for row in rows {
        for op in row
            .deleted
            .then_some(Op::Delete)
            .into_iter()
            .chain(row.write)
        {
            let cells = if op == Op::Delete {
                &[]
            } else {
                &row.cells[..]
            };
            let columns = cells.iter().map(|(column, _)| *column).collect();
            let batch = Batch {
                layout: row.layout,
                op: std::cmp::Reverse(op),
                columns,
            };
            batches.entry(batch).or_default().push(row);
        }
    }
    batches
}
