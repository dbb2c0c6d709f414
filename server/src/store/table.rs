//! One table's rows, and the indexes that every change keeps in step with them.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use slab::Slab;
use smallvec::SmallVec;

use super::{CommitSeq, Index, IndexSpec, Key, LayoutId, RowId};
use crate::{
    limits::{MAX_RESERVED_ROWS, MAX_TABLE_ROWS},
    row::Row,
    schema::{ColumnId, TableDef},
};

/// Rows share this many commit stamps, which costs a reader a needless wait now and then and
/// saves eight bytes a row.
const STAMPS: usize = 4096;

/// An index's slot in its table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct IndexId(usize);

/// Present for as long as the table is, unless that is keyless.
const PRIMARY: IndexId = IndexId(0);

pub struct Table {
    pub def: Arc<TableDef>,
    pub layout_id: LayoutId,
    /// False for a keyless table that is only appended to, whose rows go to the journal alone.
    pub keeps_rows: bool,
    /// The latest commit that changed the table.
    pub last_commit: CommitSeq,
    rows: Vec<Option<Row>>,
    free: Vec<RowId>,
    stamps: Box<[CommitSeq]>,
    indexes: Slab<Index>,
    by_identity: HashMap<String, IndexId>,
    /// For each column, the indexes that use it.
    by_column: Vec<Vec<IndexId>>,
}

impl Table {
    pub fn new(def: Arc<TableDef>, layout_id: LayoutId, keeps_rows: bool) -> Table {
        let mut table = Table {
            layout_id,
            keeps_rows,
            last_commit: CommitSeq::default(),
            // Address space alone, until rows come.
            rows: Vec::with_capacity(if keeps_rows {
                MAX_RESERVED_ROWS.min(def.estimated_rows as usize * 9 / 8)
            } else {
                0
            }),
            free: Vec::new(),
            stamps: vec![CommitSeq::default(); STAMPS].into(),
            indexes: Slab::new(),
            by_identity: HashMap::new(),
            by_column: vec![Vec::new(); def.columns.len()],
            def: def.clone(),
        };
        if table.has_key() {
            table.attach(IndexSpec {
                unique: true,
                ..IndexSpec::on_columns(&def, &def.primary_key)
            });
        }
        table
    }

    /// Adds a row to a new table, ahead of [`Table::index_loaded_rows`].
    pub fn load(&mut self, row: Row) {
        self.rows.push(Some(row));
    }

    /// Builds the primary key's index and those for `specs`, on all cores. One index at a time is
    /// far kinder to the processor's caches than one row at a time.
    pub fn index_loaded_rows(&mut self, specs: Vec<IndexSpec>) {
        for spec in specs {
            if !self.by_identity.contains_key(&spec.identity) {
                self.attach(spec);
            }
        }
        let threads = std::thread::available_parallelism()
            .map_or(1, usize::from)
            .min(self.indexes.len());
        let (rows, due) = (&self.rows, Mutex::new(self.indexes.iter_mut()));
        let build = || {
            for (_, index) in std::iter::from_fn(|| due.lock().next()) {
                index.fill(rows);
            }
        };
        std::thread::scope(|scope| {
            (1..threads).for_each(|_| drop(scope.spawn(build)));
            build();
        });
    }

    pub fn len(&self) -> usize {
        self.rows.len() - self.free.len()
    }

    pub fn is_full(&self) -> bool {
        self.len() >= MAX_TABLE_ROWS
    }

    pub fn has_key(&self) -> bool {
        !self.def.primary_key.is_empty()
    }

    /// `None` if the row has been removed.
    pub fn get(&self, id: RowId) -> Option<&[u8]> {
        self.rows[id.0 as usize].as_deref()
    }

    pub fn row(&self, id: RowId) -> &[u8] {
        self.get(id).expect("the row is live")
    }

    pub fn row_ids(&self) -> impl Iterator<Item = RowId> {
        let slots = self.rows.iter().enumerate();
        slots.filter_map(|(at, row)| row.is_some().then_some(RowId(at as u32)))
    }

    /// No earlier than the commit that last wrote the row.
    pub fn stamp(&self, id: RowId) -> CommitSeq {
        self.stamps[id.0 as usize % STAMPS]
    }

    fn touch(&mut self, id: RowId, seq: CommitSeq) {
        let stamp = &mut self.stamps[id.0 as usize % STAMPS];
        *stamp = seq.max(*stamp);
    }

    /// `None` for a keyless table.
    pub fn primary_key(&self, row: &[u8]) -> Option<Key> {
        self.has_key()
            .then(|| self.index(PRIMARY).spec.key_of(row).ok()?)?
    }

    pub fn by_primary_key(&self, key: &Key) -> Option<RowId> {
        self.index(PRIMARY).rows(key).next()
    }

    pub fn insert(&mut self, row: Row, seq: CommitSeq) -> RowId {
        let id = self.free.pop().unwrap_or_else(|| {
            self.rows.push(None);
            RowId(self.rows.len() as u32 - 1)
        });
        for (_, index) in &mut self.indexes {
            index.maintain(id, None, Some(&row), seq);
        }
        self.rows[id.0 as usize] = Some(row);
        self.touch(id, seq);
        id
    }

    /// Puts `new` in a row's place, and returns the old row. Only `assigned` columns may differ,
    /// and only the indexes that use one that does are visited.
    pub fn replace(
        &mut self,
        id: RowId,
        new: Row,
        assigned: impl Iterator<Item = ColumnId>,
        seq: CommitSeq,
    ) -> Row {
        let slot = self.rows[id.0 as usize].as_mut().expect("the row is live");
        let old = std::mem::replace(slot, new);
        let mut affected = SmallVec::<[IndexId; 16]>::new();
        for column in assigned.filter(|&column| !self.by_column[column].is_empty()) {
            let field = self.def.field(column);
            if field.raw(&old) != field.raw(slot) {
                affected.extend_from_slice(&self.by_column[column]);
            }
        }
        affected.sort_unstable();
        affected.dedup();
        for IndexId(at) in affected {
            self.indexes[at].maintain(id, Some(&old), Some(slot), seq);
        }
        self.touch(id, seq);
        old
    }

    /// [`Table::replace`], where any column may differ.
    pub fn overwrite(&mut self, id: RowId, new: Row, seq: CommitSeq) -> Row {
        self.replace(id, new, 0..self.def.columns.len(), seq)
    }

    /// Slots are reused last freed, first taken: undoing changes in reverse restores every id.
    pub fn remove(&mut self, id: RowId, seq: CommitSeq) -> Row {
        let row = self.rows[id.0 as usize].take().expect("the row is live");
        for (_, index) in &mut self.indexes {
            index.maintain(id, Some(&row), None, seq);
        }
        self.free.push(id);
        row
    }

    pub fn index(&self, id: IndexId) -> &Index {
        &self.indexes[id.0]
    }

    pub fn index_specs(&self) -> impl Iterator<Item = &IndexSpec> {
        self.indexes.iter().map(|(_, index)| &index.spec)
    }

    /// The index for `spec`, once it is complete.
    pub fn find_index(&self, spec: &IndexSpec) -> Option<IndexId> {
        let id = *self.by_identity.get(&spec.identity)?;
        self.index(id).unbuilt_from.is_none().then_some(id)
    }

    fn attach(&mut self, spec: IndexSpec) -> IndexId {
        let id = IndexId(self.indexes.vacant_key());
        for column in spec.columns() {
            self.by_column[column].push(id);
        }
        self.by_identity.insert(spec.identity.clone(), id);
        self.indexes.insert(Index::new(spec));
        id
    }

    /// Takes the index for `spec` up to `rows` rows nearer to completion, and returns whether it
    /// is complete. Rows may change between calls.
    pub fn build_index(&mut self, spec: &IndexSpec, rows: usize) -> bool {
        let id = self
            .by_identity
            .get(&spec.identity)
            .copied()
            .unwrap_or_else(|| {
                let id = self.attach(spec.clone());
                self.indexes[id.0].unbuilt_from = Some(RowId(0));
                id
            });
        let index = &mut self.indexes[id.0];
        let Some(RowId(first)) = index.unbuilt_from else {
            return true;
        };
        let end = self.rows.len().min((first as usize).saturating_add(rows));
        for at in first..end as u32 {
            index.shift(RowId(at), None, self.rows[at as usize].as_deref());
        }
        index.unbuilt_from = (end < self.rows.len()).then_some(RowId(end as u32));
        // Rows that earlier commits deleted are missing from this index too.
        index.last_unstamped = self.last_commit;
        index.unbuilt_from.is_none()
    }

    /// The indexes that `wanted` declines, but for the primary key's.
    pub fn surplus_indexes(&self, wanted: impl Fn(&IndexSpec) -> bool) -> Vec<IndexId> {
        let optional = self
            .indexes
            .iter()
            .filter(|(at, _)| !self.has_key() || IndexId(*at) != PRIMARY);
        optional
            .filter(|(_, index)| !wanted(&index.spec))
            .map(|(at, _)| IndexId(at))
            .collect()
    }

    pub fn drop_index(&mut self, id: IndexId) {
        self.by_identity
            .remove(&self.indexes.remove(id.0).spec.identity);
        for ids in &mut self.by_column {
            ids.retain(|other| *other != id);
        }
    }
}
