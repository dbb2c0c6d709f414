//! Arranges changes into batches that one SQL statement each can write.

use std::collections::BTreeMap;

use hashbrown::{HashMap, hash_map::Entry};
use smallvec::SmallVec;

use super::target::Targets;
use crate::{
    journal::record::{Cell, Change, Flags, Op},
    schema::ColumnId,
    store::LayoutId,
};

type Cells<'a> = SmallVec<[(ColumnId, Cell<'a>); 4]>;
type Columns = SmallVec<[ColumnId; 16]>;

pub struct Batch<'a> {
    pub layout: LayoutId,
    pub op: Op,
    pub columns: Columns,
    /// Each row's key, and its cells for `columns`.
    pub rows: Vec<(&'a [u8], Cells<'a>)>,
}

fn columns(cells: &Cells<'_>) -> Columns {
    cells.iter().map(|(column, _)| *column).collect()
}

/// Batches that replay whole `statements`, one after another.
pub fn arrange<'a>(statements: &[&[Change<'a>]], targets: &Targets) -> Vec<Batch<'a>> {
    let alone = |statement: &&[Change<'_>]| {
        statement
            .iter()
            .any(|change| change.flags.has(Flags::ALONE))
    };
    let runs = statements.chunk_by(|a, b| !alone(a) && !alone(b));
    let arranged = runs.flat_map(|run| match run {
        [statement] => in_order(statement),
        _ => net(run.iter().copied().flatten(), targets),
    });
    arranged.collect()
}

/// One statement's own changes, in their order. PostgreSQL adds what foreign keys make of them.
pub fn in_order<'a>(statement: &[Change<'a>]) -> Vec<Batch<'a>> {
    let mut batches: Vec<Batch<'a>> = Vec::new();
    for change in statement
        .iter()
        .filter(|change| !change.flags.has(Flags::DERIVED))
    {
        let (
            Change {
                layout, op, key, ..
            },
            cells,
        ) = (*change, change.cells().collect());
        let columns = columns(&cells);
        match batches.last_mut() {
            Some(last) if (last.layout, last.op, &last.columns) == (layout, op, &columns) => {
                last.rows.push((key, cells))
            }
            _ => batches.push(Batch {
                layout,
                op,
                columns,
                rows: vec![(key, cells)],
            }),
        }
    }
    batches
}

/// What becomes of one key.
struct NetRow<'a> {
    layout: LayoutId,
    key: &'a [u8],
    /// The row that the table holds now is deleted.
    deleted: bool,
    /// After that, an insert or update with `cells`, which are in column order.
    write: Option<Op>,
    cells: Cells<'a>,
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

/// Each row's last image. Deletes come first, children before parents, so that they free unique
/// values and no cascade meets a row written in the same run; then the rest, parents first.
fn net<'a, 'c>(changes: impl Iterator<Item = &'c Change<'a>>, targets: &Targets) -> Vec<Batch<'a>>
where
    'a: 'c,
{
    let mut rows: Vec<NetRow<'a>> = Vec::new();
    let mut places: HashMap<(LayoutId, &[u8]), usize> = HashMap::new();
    for change @ &Change { layout, key, .. } in changes {
        let at = match places.entry((layout, key)) {
            Entry::Occupied(place) => *place.get(),
            Entry::Vacant(_) if key.is_empty() => rows.len(),
            Entry::Vacant(place) => *place.insert(rows.len()),
        };
        if at == rows.len() {
            rows.push(NetRow {
                layout,
                key,
                deleted: false,
                write: None,
                cells: Cells::new(),
            });
        }
        rows[at].absorb(change);
    }

    let mut grouped: BTreeMap<(LayoutId, Op, Columns), Vec<_>> = BTreeMap::new();
    for NetRow {
        layout,
        key,
        deleted,
        write,
        cells,
    } in rows
    {
        if deleted {
            grouped
                .entry((layout, Op::Delete, Columns::new()))
                .or_default()
                .push((key, Cells::new()));
        }
        if let Some(op) = write {
            grouped
                .entry((layout, op, columns(&cells)))
                .or_default()
                .push((key, cells));
        }
    }
    let batch = |((layout, op, columns), rows)| Batch {
        layout,
        op,
        columns,
        rows,
    };
    let mut batches: Vec<Batch<'a>> = grouped.into_iter().map(batch).collect();
    // In key order, PostgreSQL finds the pages of the key's index already at hand.
    for batch in &mut batches {
        batch.rows.sort_by_key(|(key, _)| *key);
    }
    batches.sort_by_key(|batch| {
        let depth = targets[&batch.layout].ancestors;
        if batch.op == Op::Delete {
            (false, -depth, false)
        } else {
            (true, depth, batch.op == Op::Insert)
        }
    });
    batches
}
