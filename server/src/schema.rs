//! What the server knows of a user's table.

use hmhybrid_value::{Type, Typmod};

use crate::row::{Field, Layout};

/// A table's OID in PostgreSQL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TableOid(pub u32);

/// A column's position among those of its table that are not dropped.
pub type ColumnId = usize;

/// A digest of a table's catalog entries. Any DDL that could change an answer changes it.
pub type Shape = String;

#[derive(Debug)]
pub struct ColumnDef {
    pub name: String,
    pub attnum: i16,
    pub ty: Type,
    pub typmod: Typmod,
    pub not_null: bool,
    /// As PostgreSQL prints it.
    pub default: Option<String>,
    /// The default is a plain constant of the column's own type, so needs no conversion.
    pub default_is_own_type: bool,
}

#[derive(Debug)]
pub struct UniqueKey {
    pub name: String,
    pub columns: Vec<ColumnId>,
}

#[derive(Debug)]
pub struct Check {
    pub name: String,
    pub sql: String,
}

/// One of PostgreSQL's own indexes, each of which can refuse a row.
#[derive(Debug)]
pub struct DiskIndex {
    pub name: String,
    pub columns: Vec<ColumnId>,
    pub predicate: Option<String>,
}

#[derive(Debug)]
pub struct TableDef {
    pub oid: TableOid,
    /// Bare, as in PostgreSQL's messages.
    pub name: String,
    /// Qualified and quoted, fit for SQL.
    pub sql_name: String,
    pub shape: Shape,
    pub estimated_rows: u64,
    pub columns: Vec<ColumnDef>,
    pub layout: Layout,
    /// In the order in which PostgreSQL checks them, as are `checks`.
    pub unique_keys: Vec<UniqueKey>,
    /// The primary key's place in `unique_keys`.
    pub primary: usize,
    pub checks: Vec<Check>,
    pub disk_indexes: Vec<DiskIndex>,
    /// Why memory cannot hold the table.
    pub uncacheable: Option<String>,
    /// Why its writes cannot go behind.
    pub unownable: Option<String>,
}

impl TableDef {
    pub fn column(&self, name: &str) -> Option<ColumnId> {
        self.columns.iter().position(|column| column.name == name)
    }

    pub fn field(&self, column: ColumnId) -> Field {
        self.layout.fields()[column]
    }

    pub fn primary_key(&self) -> &[ColumnId] {
        &self.unique_keys[self.primary].columns
    }

    pub fn column_names(&self, columns: &[ColumnId]) -> Vec<String> {
        let name = |&column: &ColumnId| self.columns[column].name.clone();
        columns.iter().map(name).collect()
    }
}

/// A column of a result.
#[derive(Clone, Debug)]
pub struct Output {
    pub name: String,
    pub ty: Type,
}

/// A statement's parameters and results, as PostgreSQL describes them.
#[derive(Clone, Debug, Default)]
pub struct Signature {
    pub params: Vec<Type>,
    pub outputs: std::sync::Arc<[Output]>,
}
