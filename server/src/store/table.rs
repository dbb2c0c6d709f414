//! One table's rows, and the indexes that every change keeps in step with them.

use std::{collections::HashMap, sync::Arc};

use slab::Slab;
use smallvec::SmallVec;

use super::{
    CommitSeq, LayoutId, RowId,
    index::{Index, IndexSpec, Key},
};
use crate::{
    limits::MAX_TABLE_ROWS,
    row::Row,
    schema::{ColumnId, TableDef},
};

/// Rows share this many commit stamps, which costs a reader a needless wait now and then and
/// saves eight bytes a row.
const STAMPS: usize = 4096;

/// An index's slot in its table. The table's unique keys come first, in their order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct IndexId(usize);

/// The first unique key that a change has broken. The change is made all the same, for the
/// caller to undo.
pub type Clash = Option<usize>;

pub struct Table {
    pub def: Arc<TableDef>,
    pub layout_id: LayoutId,
    /// The latest commit that changed the table.
    pub last_commit: CommitSeq,
    rows: Vec<Option<Row>>,
    free: Vec<RowId>,
    stamps: Box<[CommitSeq]>,
    indexes: Slab<Index>,
    by_identity: HashMap<String, IndexId>,
    /// For each column, the indexes whose key or condition uses it.
    by_column: Vec<Vec<IndexId>>,
}

impl Table {
    pub fn new(def: Arc<TableDef>, layout_id: LayoutId) -> Table {
        let mut table = Table {
            layout_id,
            last_commit: CommitSeq::default(),
            rows: Vec::new(),
            free: Vec::new(),
            stamps: vec![CommitSeq::default(); STAMPS].into(),
            indexes: Slab::new(),
            by_identity: HashMap::new(),
            by_column: vec![Vec::new(); def.columns.len()],
            def: def.clone(),
        };
        for key in &def.unique_keys {
            table.attach(IndexSpec::new(
                key.columns.clone(),
                None,
                String::new(),
                true,
            ));
        }
        table
    }

    pub fn len(&self) -> usize {
        self.rows.len() - self.free.len()
    }

    pub fn is_full(&self) -> bool {
        self.len() >= MAX_TABLE_ROWS
    }

    pub fn row(&self, id: RowId) -> &[u8] {
        self.rows[id.0 as usize]
            .as_deref()
            .expect("the row is live")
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

    pub fn by_primary_key(&self, key: &Key) -> Option<RowId> {
        self.indexes[self.def.primary].rows(key).next()
    }

    pub fn insert(&mut self, row: Row, seq: CommitSeq) -> (RowId, Clash) {
        let id = self.free.pop().unwrap_or_else(|| {
            self.rows.push(None);
            RowId(self.rows.len() as u32 - 1)
        });
        let mut clash = None;
        for (at, index) in &mut self.indexes {
            if index.maintain(id, None, Some(&row), seq) {
                clash.get_or_insert(at);
            }
        }
        self.rows[id.0 as usize] = Some(row);
        self.touch(id, seq);
        (id, clash)
    }

    /// Puts `new` in a row's place, and returns the old row. Only `assigned` columns may differ,
    /// and only the indexes that use one that does are visited.
    pub fn replace(
        &mut self,
        id: RowId,
        new: Row,
        assigned: impl Iterator<Item = ColumnId>,
        seq: CommitSeq,
    ) -> (Row, Clash) {
        let slot = self.rows[id.0 as usize].as_mut().expect("the row is live");
        let old = std::mem::replace(slot, new);
        let mut affected = SmallVec::<[IndexId; 16]>::new();
        for column in assigned {
            let field = self.def.field(column);
            if !self.by_column[column].is_empty() && field.raw(&old) != field.raw(slot) {
                affected.extend_from_slice(&self.by_column[column]);
            }
        }
        affected.sort_unstable();
        affected.dedup();
        let mut clash = None;
        for IndexId(at) in affected {
            if self.indexes[at].maintain(id, Some(&old), Some(slot), seq) {
                clash.get_or_insert(at);
            }
        }
        self.touch(id, seq);
        (old, clash)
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
        self.indexes.insert(Index::new(spec, &self.def));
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
            if let Some(key) = self.rows[at as usize]
                .as_ref()
                .and_then(|row| index.key_of(row))
            {
                index.add(&key, RowId(at));
            }
        }
        index.unbuilt_from = (end < self.rows.len()).then_some(RowId(end as u32));
        // Rows that earlier commits deleted are missing from this index too.
        index.last_removal = self.last_commit;
        index.unbuilt_from.is_none()
    }

    /// Drops the indexes that no unique key needs and `wanted` declines.
    pub fn retain_indexes(&mut self, wanted: impl Fn(&IndexSpec) -> bool) {
        self.indexes
            .retain(|_, index| index.spec.unique || wanted(&index.spec));
        self.by_identity.retain(|_, id| self.indexes.contains(id.0));
        for ids in &mut self.by_column {
            ids.retain(|id| self.indexes.contains(id.0));
        }
    }
}
