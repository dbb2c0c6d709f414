//! One table's rows, and the indexes that every change keeps in step with them.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{Arc, atomic::AtomicU64},
};

use parking_lot::Mutex;
use slab::Slab;
use smallvec::SmallVec;

use super::{CommitSeq, Index, IndexSpec, Key, LayoutId, RowId, slots::Slots};
use crate::{
    limits::{MAX_RESERVED_ROWS, MAX_TABLE_ROWS},
    row::Row,
    schema::{ColumnId, TableDef},
};

/// Rows share this many commit stamps, which costs a reader a needless wait now and then and
/// saves eight bytes a row.
const STAMPS: usize = 4096;

/// An index's slot in its table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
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
    /// Under a memory limit: how often calls have used a row, and how often one was fetched.
    pub references: AtomicU64,
    pub misses: u64,
    /// Raised when the follower takes changes to the table, and again when it applies them.
    pub outside_changes: u64,
    pub(super) slots: Slots,
    pub(super) stub_columns: BTreeSet<ColumnId>,
    /// Under a memory limit, the rows that may be newer than PostgreSQL's, with their commits.
    pub(super) unflushed: Option<hashbrown::HashMap<RowId, CommitSeq>>,
    /// A fading sum over the sizes of the rows that have been evicted or fetched.
    pub(super) moved_bytes: usize,
    pub(super) stamps: Box<[CommitSeq]>,
    pub(super) indexes: Slab<Index>,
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
            references: AtomicU64::new(0),
            misses: 0,
            outside_changes: 0,
            slots: Slots::with_capacity(if keeps_rows {
                MAX_RESERVED_ROWS.min(def.estimated_rows as usize * 9 / 8)
            } else {
                0
            }),
            stub_columns: BTreeSet::new(),
            unflushed: None,
            moved_bytes: 0,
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
        self.slots.insert(row);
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
        let (rows, due) = (&self.slots, Mutex::new(self.indexes.iter_mut()));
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
        self.slots.rows()
    }

    pub fn is_full(&self) -> bool {
        self.len() >= MAX_TABLE_ROWS
    }

    pub fn has_key(&self) -> bool {
        !self.def.primary_key.is_empty()
    }

    /// `None` if the row has been removed or evicted.
    #[inline]
    pub fn get(&self, id: RowId) -> Option<&[u8]> {
        self.slots.row(id)
    }

    pub fn row(&self, id: RowId) -> &[u8] {
        self.get(id).expect("the row is in memory")
    }

    pub fn row_ids(&self) -> impl Iterator<Item = RowId> {
        let ids = (0..self.end().0).map(RowId);
        ids.filter(|&id| self.get(id).is_some() || self.is_absent(id))
    }

    /// All ids are below this.
    pub fn end(&self) -> RowId {
        self.slots.end()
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
        let id = self.slots.vacant();
        for (_, index) in &mut self.indexes {
            index.maintain(id, None, Some(&row), seq);
        }
        self.slots.insert(row);
        self.touch(id, seq);
        id
    }

    /// Stands for an evicted row while the indexes let go of it.
    fn absent_outline(&self, id: RowId) -> Option<Row> {
        self.is_absent(id).then(|| self.outline(id))?.map(Row::from)
    }

    /// Puts `new` in a row's place, and returns the old row or its outline. Only `assigned` columns
    /// may differ, and only the indexes that use one that does are visited.
    pub fn replace(
        &mut self,
        id: RowId,
        new: Row,
        assigned: impl Iterator<Item = ColumnId>,
        seq: CommitSeq,
    ) -> Row {
        let outline = self.absent_outline(id);
        let old = self.slots.put_row(id, new).or(outline);
        let (old, slot) = old.zip(self.slots.row(id)).expect("the row is live");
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
        let outline = self.absent_outline(id);
        let row = self.slots.remove(id).or(outline).expect("the row is live");
        for (_, index) in &mut self.indexes {
            index.maintain(id, Some(&row), None, seq);
        }
        row
    }

    pub fn index(&self, id: IndexId) -> &Index {
        &self.indexes[id.0]
    }

    pub fn indexes(&self) -> impl Iterator<Item = (IndexId, &Index)> {
        self.indexes.iter().map(|(at, index)| (IndexId(at), index))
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
            self.stub_columns.insert(column);
        }
        self.by_identity.insert(spec.identity.clone(), id);
        self.indexes.insert(Index::new(spec));
        id
    }

    /// Takes the index for `spec` up to `rows` rows nearer to completion, and returns whether it
    /// is complete. Rows may change between calls. The caller has asked [`Table::can_index`].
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
        let Some(RowId(first)) = self.index(id).unbuilt_from else {
            return true;
        };
        let end = self.end().min(RowId(first.saturating_add(rows as u32)));
        for at in (first..end.0).map(RowId) {
            let outline = self.absent_outline(at);
            let row = self.slots.row(at).or(outline.as_deref());
            self.indexes[id.0].shift(at, None, row);
        }
        let index = &mut self.indexes[id.0];
        index.unbuilt_from = (end < self.slots.end()).then_some(end);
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
        if self.slots.absent_rows == 0 {
            self.stub_columns
                .retain(|&column| !self.by_column[column].is_empty());
        }
    }
}
