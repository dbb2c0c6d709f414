//! Where journalled changes go now, whatever has been renamed or dropped since they were made.

use std::collections::{BTreeSet, HashMap};

use hmhybrid_value::Result;
use hmhybrid_wire::Home;
use serde::Deserialize;
use sqlx::PgConnection;

use crate::{
    journal::record::{Change, corrupt},
    postgres::{at, from_json, pg_error},
    schema::ColumnId,
    store::LayoutId,
};

/// Columns are matched by number, which survives a rename. In a database restored from a dump
/// the numbers may have changed, which the table's new OID gives away; there names are matched.
pub const RESOLVE: &str = "
    SELECT json_build_object(
        'id', l.id, 'oid', l.rel::oid::bigint, 'label', l.name, 'key', l.key_columns,
        'sql_name', (SELECT format('%s.%I', relnamespace::regnamespace, relname)
                     FROM pg_class WHERE oid = l.rel),
        'refers_to_itself', EXISTS (SELECT FROM pg_constraint WHERE conrelid = l.rel AND confrelid = l.rel),
        'ancestors', (
            WITH RECURSIVE up (rel) AS (
                SELECT l.rel::oid
                UNION SELECT confrelid FROM up, pg_constraint WHERE conrelid = rel AND contype = 'f')
            SELECT count(*) FROM up),
        'columns', (
            SELECT json_agg(json_build_object(
                'sql_name', quote_ident(a.attname),
                'stored_oid', t.oid::bigint,
                'as_stored', coalesce(a.atttypid = c.type, false),
                'array_oid', t.typarray::bigint,
                'array_type', format_type(t.typarray, -1),
                'cast', CASE WHEN c.type = 0 AND a.attname IS NOT NULL
                             THEN '::' || (SELECT format_type(coalesce(nullif(typbasetype, 0), oid), -1)
                                          FROM pg_type WHERE oid = a.atttypid)
                             ELSE '' END) ORDER BY c.n)
            FROM unnest(l.column_names, l.column_numbers, l.column_types)
                WITH ORDINALITY c (name, number, type, n)
            JOIN pg_type t ON t.oid = coalesce(nullif(c.type, 0), 'text'::regtype::oid)
            LEFT JOIN pg_attribute a ON a.attrelid = l.rel AND NOT a.attisdropped
                AND CASE WHEN l.rel::oid = l.rel_oid THEN a.attnum = c.number
                         ELSE a.attname = c.name END))::text
    FROM hmhybrid.layout l WHERE l.id = ANY ($1)";

#[derive(Debug, Deserialize, PartialEq)]
pub struct Target {
    id: i64,
    pub oid: u32,
    /// The table's name when it was loaded.
    pub label: String,
    /// `None` if the table is gone.
    pub sql_name: Option<String>,
    pub key: Vec<ColumnId>,
    pub refers_to_itself: bool,
    /// How many tables it refers to, directly or not. A parent has fewer than its child.
    pub ancestors: i64,
    pub columns: Vec<TargetColumn>,
}

#[derive(Debug, Deserialize, PartialEq)]
pub struct TargetColumn {
    /// `None` if the column is gone.
    pub sql_name: Option<String>,
    /// The type of the journal's bytes, and its array type.
    pub stored_oid: u32,
    /// The column has that very type.
    pub as_stored: bool,
    pub array_oid: u32,
    pub array_type: String,
    /// What turns text into the column's type, where the journal holds text.
    pub cast: String,
}

pub type Targets = HashMap<LayoutId, Target>;

/// The layouts that `changes` name, each once.
pub fn layouts(changes: &[Change<'_>]) -> Vec<i64> {
    Vec::from_iter(
        changes
            .iter()
            .map(|change| change.layout.0)
            .collect::<BTreeSet<_>>(),
    )
}

/// Reads the answer to [`RESOLVE`], which was asked about `count` layouts.
pub fn read(rows: Vec<String>, count: usize) -> Result<Targets> {
    if rows.len() != count {
        return Err(corrupt());
    }
    let read = |json: &String| from_json(json).map(|target: Target| (LayoutId(target.id), target));
    rows.iter().map(read).collect()
}

pub async fn resolve(conn: &mut PgConnection, home: Home, layouts: &[i64]) -> Result<Targets> {
    let query = sqlx::query_scalar(at(home, RESOLVE)).bind(layouts);
    read(
        query.fetch_all(conn).await.map_err(pg_error)?,
        layouts.len(),
    )
}
