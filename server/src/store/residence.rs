//! Which of a table's rows are in memory, and what they and the indexes take.
//!
//! Invariant: a row leaves only once PostgreSQL has its latest image, and while any has left, every
//! column that an index uses is among those that stubs keep.

use std::{borrow::Cow, collections::BTreeSet};

use super::{CommitSeq, IndexSpec, Key, RowId, Table, allocated, stub};
use crate::{row::Row, schema::ColumnId};

/// [`Table::mean_row_bytes`] follows about this many of the latest rows to come or go.
const MEAN_WEIGHT: usize = 64;
const GUESSED_ROW_BYTES: usize = 1024;

impl Table {
    /// A row without a key could not be fetched again.
    pub fn can_evict(&self) -> bool {
        self.unflushed.is_some() && self.has_key()
    }

    /// From now on, the table keeps track of what it needs in order to evict rows.
    pub fn allow_eviction(&mut self) {
        self.unflushed = Some(Default::default());
    }

    pub fn is_absent(&self, id: RowId) -> bool {
        self.slots.is_absent(id)
    }

    pub fn rows_in_memory(&self) -> usize {
        self.len() - self.slots.absent_rows
    }

    /// Of the rows that are in memory and could leave it.
    pub fn row_bytes(&self) -> usize {
        self.slots.row_bytes * usize::from(self.has_key())
    }

    /// Of all that has to stay.
    pub fn fixed_bytes(&self) -> usize {
        let indexes = self.indexes.iter().map(|(_, index)| index.bytes());
        let unflushed = self.unflushed.as_ref().map(|rows| rows.allocation_size());
        indexes.sum::<usize>()
            + self.slots.fixed_bytes()
            + (self.slots.row_bytes - self.row_bytes())
            + size_of_val(&self.stamps[..])
            + unflushed.unwrap_or(0)
    }

    /// What a fetched row is expected to take.
    pub fn mean_row_bytes(&self) -> usize {
        match self.moved_bytes {
            0 => (self.slots.row_bytes.checked_div(self.rows_in_memory()))
                .unwrap_or(GUESSED_ROW_BYTES),
            sum => sum.div_ceil(MEAN_WEIGHT),
        }
    }

    fn note_size(&mut self, bytes: usize) {
        self.moved_bytes = match self.moved_bytes {
            0 => bytes * MEAN_WEIGHT,
            sum => sum - sum / MEAN_WEIGHT + bytes,
        };
    }

    pub fn stub_columns(&self) -> &BTreeSet<ColumnId> {
        &self.stub_columns
    }

    /// Whether the index could be built without the rows that have left.
    pub fn can_index(&self, spec: &IndexSpec) -> bool {
        self.slots.absent_rows == 0 || spec.columns().is_subset(&self.stub_columns)
    }

    /// The row, or if it has been evicted, one that is the same to every index.
    pub fn outline(&self, id: RowId) -> Option<Cow<'_, [u8]>> {
        let unpack = |stub| Cow::Owned(stub::unpack(&self.def, &self.stub_columns, stub).into());
        let row = self.slots.row(id).map(Cow::Borrowed);
        row.or_else(|| self.slots.stub(id).map(unpack))
    }

    /// `None` for a keyless table.
    pub fn primary_key_of(&self, id: RowId) -> Option<Key> {
        self.primary_key(&self.outline(id)?)
    }

    pub fn note_commit(&mut self, id: RowId, seq: CommitSeq) {
        self.last_commit = seq;
        if let (Some(unflushed), true) = (&mut self.unflushed, self.keeps_rows) {
            unflushed.insert(id, seq);
        }
    }

    fn is_unflushed(&self, id: RowId) -> bool {
        self.unflushed.iter().any(|rows| rows.contains_key(&id))
    }

    /// PostgreSQL's table has every commit up to `mark`.
    pub fn note_flush(&mut self, mark: CommitSeq) {
        if let Some(unflushed) = &mut self.unflushed {
            unflushed.retain(|_, seq| *seq > mark);
            unflushed.shrink_to(4 * unflushed.len());
        }
    }

    /// Returns the bytes that the row took, or `None` if it is not in memory or has to stay.
    pub fn evict(&mut self, id: RowId) -> Option<usize> {
        let bytes = allocated(self.slots.row(id)?.len());
        if !self.can_evict() || self.is_unflushed(id) {
            return None;
        }
        self.note_size(bytes);
        self.leave_stub(id);
        Some(bytes)
    }

    fn leave_stub(&mut self, id: RowId) {
        let stub = stub::pack(&self.def, &self.stub_columns, self.row(id));
        self.slots.put_stub(id, &stub);
    }

    /// Takes a row as PostgreSQL has it in the place of its stub, if it has one.
    pub fn restore(&mut self, row: Row) {
        let key = self.primary_key(&row);
        let id = key.and_then(|key| self.by_primary_key(&key));
        if let Some(id) = id.filter(|&id| self.is_absent(id)) {
            self.note_size(allocated(row.len()));
            self.overwrite(id, row, CommitSeq::default());
        }
    }

    /// Takes a row that was written in PostgreSQL, and leaves it in memory unless it was absent or
    /// is not `whole`. Returns its id.
    pub fn adopt(&mut self, id: Option<RowId>, row: Row, whole: bool) -> RowId {
        // It is durable already, so readers have no commit to wait for.
        let durable = CommitSeq::default();
        let stays = whole && !id.is_some_and(|id| self.is_absent(id));
        let id = match id {
            Some(id) => {
                self.overwrite(id, row, durable);
                id
            }
            None => self.insert(row, durable),
        };
        if !stays {
            self.leave_stub(id);
        }
        id
    }
}
