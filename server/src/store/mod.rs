//! Rows and indexes in memory. No I/O and no locks: the engine guards the whole store.

mod hash;
mod index;
mod spec;
mod summary;
mod table;

pub use index::Index;
pub use spec::{Form, IndexSpec, Key};
pub use table::{IndexId, Table};

/// A transaction's place in commit order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct CommitSeq(pub u64);

impl CommitSeq {
    pub fn next(self) -> CommitSeq {
        CommitSeq(self.0 + 1)
    }
}

/// A row's slot in its table. Indexes hold these, never rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RowId(u32);

/// One load of one table. The journal, the guard and captured changes name tables by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LayoutId(pub i64);

/// A table's slot in the store, valid until the table is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TableId(usize);

#[derive(Default)]
pub struct Store {
    tables: slab::Slab<Table>,
}

impl Store {
    pub fn insert(&mut self, table: Table) -> TableId {
        TableId(self.tables.insert(table))
    }

    pub fn remove(&mut self, id: TableId) -> Table {
        self.tables.remove(id.0)
    }
}

impl std::ops::Index<TableId> for Store {
    type Output = Table;

    fn index(&self, id: TableId) -> &Table {
        &self.tables[id.0]
    }
}

impl std::ops::IndexMut<TableId> for Store {
    fn index_mut(&mut self, id: TableId) -> &mut Table {
        &mut self.tables[id.0]
    }
}
