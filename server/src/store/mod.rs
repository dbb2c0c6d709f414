//! Rows and indexes in memory. No I/O and no locks: the engine guards the whole store.

mod hash;
mod index;
mod ordered;
mod residence;
mod slots;
mod spec;
mod stub;
mod summary;
mod table;

pub use index::Index;
pub use spec::{Form, IndexSpec, Key};
pub use stub::stub_bytes;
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
pub struct RowId(pub u32);

/// A row, named in a way that no later table can be mistaken for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Place(pub LayoutId, pub RowId);

/// What an allocation of `bytes` takes: allocators round up, to four sizes for each doubling.
pub fn allocated(bytes: usize) -> usize {
    let step = (1 << bytes.max(64).ilog2()) / 4;
    (bytes + step - 1) & !(step - 1)
}

/// What a B-tree takes for each entry of `bytes`. Filled in order, its nodes are half empty.
pub const fn in_tree(bytes: usize) -> usize {
    2 * bytes + 4
}

/// One load of one table. The journal, the guard and captured changes name tables by it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LayoutId(pub i64);

/// A table's slot in the store, valid until the table is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TableId(usize);

#[derive(Default)]
pub struct Store {
    tables: slab::Slab<Table>,
    by_layout: hashbrown::HashMap<LayoutId, TableId>,
}

impl Store {
    pub fn insert(&mut self, table: Table) -> TableId {
        let id = TableId(self.tables.vacant_key());
        self.by_layout.insert(table.layout_id, id);
        self.tables.insert(table);
        id
    }

    pub fn remove(&mut self, id: TableId) -> Table {
        let table = self.tables.remove(id.0);
        self.by_layout.remove(&table.layout_id);
        table
    }

    /// `None` once that load of the table has left memory.
    pub fn find(&self, layout: LayoutId) -> Option<&Table> {
        self.tables.get(self.by_layout.get(&layout)?.0)
    }

    pub fn find_mut(&mut self, layout: LayoutId) -> Option<&mut Table> {
        self.tables.get_mut(self.by_layout.get(&layout)?.0)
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
