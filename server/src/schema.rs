//! What the server knows of a user's table.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use hmhybrid_value::{Type, Typmod};
use serde::Deserialize;

use crate::row::{Field, Layout};

/// A table's OID in PostgreSQL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Deserialize)]
pub struct TableOid(pub u32);

/// A column's position among those of its table that are not dropped.
pub type ColumnId = usize;

/// A digest of a table's catalog entries. Any DDL that could change an answer changes it.
pub type Shape = String;

/// A collation's OID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CollationOid(pub u32);

impl CollationOid {
    pub const DEFAULT: CollationOid = CollationOid(100);
    pub const C: CollationOid = CollationOid(950);
}

/// A sequence's OID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SequenceOid(pub u32);

/// SQL in these definitions is as PostgreSQL prints it.
#[derive(Debug)]
pub struct ColumnDef {
    pub name: String,
    pub attnum: i16,
    /// For a domain, its base type.
    pub ty: Type,
    /// `ty` as a cast names it.
    pub type_sql: String,
    pub domain: Option<Type>,
    pub typmod: Typmod,
    pub collation: CollationOid,
    pub not_null: bool,
    /// The default, or the expression of a generated column.
    pub default: Option<String>,
    pub generated: bool,
}

#[derive(Debug)]
pub enum TypeDef {
    /// The labels, in their order.
    Enum(Arc<[String]>),
    /// An array of this enum.
    Enums(Type),
    Domain {
        name: String,
        base: Type,
        typmod: Typmod,
        not_null: bool,
        checks: Vec<Check>,
    },
}

#[derive(Debug, Deserialize)]
pub struct Check {
    pub name: String,
    pub sql: String,
}

#[derive(Debug)]
pub enum IndexPart {
    Column(ColumnId),
    Expression(String),
}

/// One of PostgreSQL's own indexes, each of which can refuse a row.
#[derive(Debug)]
pub struct DiskIndex {
    pub name: String,
    /// The key, then any included columns.
    pub parts: Vec<IndexPart>,
    pub key_parts: usize,
    pub predicate: Option<String>,
    /// Unique at all times, by the `=` of its key.
    pub unique: bool,
}

impl DiskIndex {
    /// The key, if it is plain columns and holds every row: one that a foreign key could use.
    pub fn unique_columns(&self) -> Option<Vec<ColumnId>> {
        let column = |part: &IndexPart| match part {
            IndexPart::Column(column) => Some(*column),
            IndexPart::Expression(_) => None,
        };
        let columns: Option<_> = self.parts[..self.key_parts].iter().map(column).collect();
        columns.filter(|_| self.unique && self.predicate.is_none())
    }
}

/// Named by the letters of `pg_constraint`.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
pub enum KeyAction {
    #[serde(rename = "a")]
    NoAction,
    #[serde(rename = "r")]
    Restrict,
    #[serde(rename = "c")]
    Cascade,
    #[serde(rename = "n")]
    SetNull,
    #[serde(rename = "d")]
    SetDefault,
}

/// Columns are given by their `attnum`.
#[derive(Debug, Deserialize)]
pub struct ForeignKey {
    pub name: String,
    pub child: TableOid,
    pub child_columns: Vec<i16>,
    pub parent: TableOid,
    pub parent_columns: Vec<i16>,
    pub on_delete: KeyAction,
    /// Those that `on_delete` sets, if not all.
    pub delete_sets: Option<Vec<i16>>,
    pub on_update: KeyAction,
    pub match_full: bool,
    pub deferred: bool,
    /// Whether PostgreSQL reports RESTRICT by a code of its own, as it does from version 18.
    pub restrict_has_code: bool,
}

#[derive(Debug)]
pub struct TableDef {
    pub oid: TableOid,
    /// Bare, as in PostgreSQL's messages.
    pub name: String,
    pub schema: String,
    /// Qualified and quoted, fit for SQL.
    pub sql_name: String,
    pub shape: Shape,
    pub estimated_rows: u64,
    pub columns: Vec<ColumnDef>,
    pub layout: Layout,
    /// The enums and domains of its columns.
    pub types: HashMap<Type, TypeDef>,
    /// What tells rows apart: the primary key, or else unique columns that are never NULL. Empty
    /// for a keyless table.
    pub primary_key: Vec<ColumnId>,
    /// These three are in the order in which PostgreSQL checks them.
    pub checks: Vec<Check>,
    pub indexes: Vec<DiskIndex>,
    /// Those from the table and those to it.
    pub foreign_keys: Vec<ForeignKey>,
    /// Why memory cannot hold the table.
    pub uncacheable: Option<String>,
    /// Why its writes cannot go behind.
    pub unownable: Option<String>,
    /// The user wants it open to every outside write.
    pub write_through: bool,
}

impl TableDef {
    pub fn column(&self, name: &str) -> Option<ColumnId> {
        self.columns.iter().position(|column| column.name == name)
    }

    pub fn field(&self, column: ColumnId) -> Field {
        self.layout.fields()[column]
    }

    pub fn numbered(&self, attnums: &[i16]) -> Vec<ColumnId> {
        let place = |attnum: &i16| self.columns.iter().position(|c| c.attnum == *attnum);
        attnums.iter().filter_map(place).collect()
    }

    /// The columns that foreign keys refer to.
    pub fn referenced_columns(&self) -> BTreeSet<ColumnId> {
        let inbound = self
            .foreign_keys
            .iter()
            .filter(|key| key.parent == self.oid);
        inbound
            .flat_map(|key| self.numbered(&key.parent_columns))
            .collect()
    }
}

/// A column of a result.
#[derive(Clone, Debug, PartialEq)]
pub struct Output {
    pub name: String,
    pub ty: Type,
    pub origin: hmhybrid_wire::Origin,
}

/// A statement's parameters and results, as PostgreSQL describes them.
#[derive(Clone, Debug, Default)]
pub struct Signature {
    pub params: Vec<Type>,
    pub outputs: Arc<[Output]>,
}
