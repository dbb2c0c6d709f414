//! Reads table definitions from PostgreSQL's catalog, and tells when they have changed.

use std::collections::HashMap;

use hmhybrid_value::{Code, Error, Result, Type, Typmod};
use serde::Deserialize;
use sqlx::{PgConnection, postgres::types::Oid};

use super::{from_json, pg_error};
use crate::{
    limits::MAX_OWNED_COLUMNS,
    row::Layout,
    schema::{Check, ColumnDef, ColumnId, DiskIndex, Shape, TableDef, TableOid, UniqueKey},
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fingerprint {
    pub shape: Shape,
    /// Changes if anyone drops or disables one of our triggers, even for a moment.
    pub triggers: String,
}

/// A table that no longer exists has none.
pub async fn fingerprints(
    conn: &mut PgConnection,
    tables: &[TableOid],
) -> Result<HashMap<TableOid, Fingerprint>> {
    let oids: Vec<Oid> = tables.iter().map(|table| Oid(table.0)).collect();
    let query = sqlx::query_as(include_str!("shape.sql")).bind(oids);
    let rows: Vec<(Oid, String, String)> = query.fetch_all(conn).await.map_err(pg_error)?;
    let entry =
        |(oid, shape, triggers): (Oid, _, _)| (TableOid(oid.0), Fingerprint { shape, triggers });
    Ok(rows.into_iter().map(entry).collect())
}

pub fn altered(name: &str) -> Error {
    Error::new(Code::IN_USE, format!("table {name} was altered meanwhile")).hint("Try again.")
}

/// The table's fingerprint, provided that its shape is still that of `table`.
pub async fn verify(conn: &mut PgConnection, table: &TableDef) -> Result<Fingerprint> {
    let now = fingerprints(conn, &[table.oid]).await?.remove(&table.oid);
    now.filter(|now| now.shape == table.shape)
        .ok_or_else(|| altered(&table.sql_name))
}

/// The table that `name` means in a statement.
pub async fn resolve(conn: &mut PgConnection, name: &str) -> Result<Option<TableOid>> {
    let query = sqlx::query_scalar("SELECT to_regclass($1)::oid").bind(name);
    let oid: Option<Oid> = query.fetch_one(conn).await.map_err(pg_error)?;
    Ok(oid.map(|oid| TableOid(oid.0)))
}

pub async fn type_names(conn: &mut PgConnection, types: &[Type]) -> Result<Vec<String>> {
    let oids: Vec<Oid> = types.iter().map(|ty| Oid(ty.oid())).collect();
    let query = sqlx::query_scalar("SELECT format_type(unnest($1), NULL)").bind(oids);
    query.fetch_all(conn).await.map_err(pg_error)
}

/// A function named in `words`, or any operator on built-in types, that the database has defined
/// and that PostgreSQL might choose over the built-in one.
pub async fn rival(conn: &mut PgConnection, words: &[String]) -> Result<Option<String>> {
    let query = sqlx::query_scalar(
        "SELECT 'function ' || proname FROM pg_proc p
         WHERE proname = ANY ($1::name[]) AND oid >= 16384 AND pg_function_is_visible(oid)
           AND EXISTS (SELECT FROM pg_proc WHERE proname = p.proname AND oid < 16384)
           AND 16384 > ALL (proargtypes)
         UNION ALL
         SELECT 'operator ' || oprname FROM pg_operator
         WHERE oid >= 16384 AND oprleft < 16384 AND oprright < 16384 AND pg_operator_is_visible(oid)
           AND oprname IN ('=', '<>', '<', '<=', '>', '>=', '+', '-', '*', '/', '%', '||')
         LIMIT 1",
    );
    query
        .bind(words)
        .fetch_optional(conn)
        .await
        .map_err(pg_error)
}

#[derive(Deserialize)]
struct Found {
    name: String,
    sql_name: String,
    estimated_rows: u64,
    columns: Vec<FoundColumn>,
    indexes: Vec<FoundIndex>,
    checks: Vec<(String, String)>,
    uncacheable: Option<String>,
    unownable: Option<String>,
}

#[derive(Deserialize)]
struct FoundColumn {
    name: String,
    attnum: i16,
    r#type: u32,
    typmod: i32,
    not_null: bool,
    default: Option<String>,
    default_is_own_type: bool,
}

#[derive(Deserialize)]
struct FoundIndex {
    name: String,
    key: Vec<i16>,
    columns: Vec<i16>,
    primary: bool,
    unique: bool,
    plain_unique: bool,
    predicate: Option<String>,
}

pub async fn table(conn: &mut PgConnection, oid: TableOid) -> Result<TableDef> {
    // The shape comes first: if DDL slips in between, the definition is found stale, not trusted.
    let fingerprint = fingerprints(conn, &[oid]).await?.remove(&oid);
    let query = sqlx::query_scalar(include_str!("table.sql")).bind(Oid(oid.0));
    let json: Option<String> = query.fetch_optional(conn).await.map_err(pg_error)?;
    let (fingerprint, json) = fingerprint
        .zip(json)
        .ok_or_else(|| altered(&oid.0.to_string()))?;
    Ok(define(oid, fingerprint.shape, from_json(&json)?))
}

fn define(oid: TableOid, shape: Shape, found: Found) -> TableDef {
    let column = |found: FoundColumn| ColumnDef {
        name: found.name,
        attnum: found.attnum,
        ty: Type::from_oid(found.r#type),
        typmod: Typmod(found.typmod),
        not_null: found.not_null,
        default: found.default,
        default_is_own_type: found.default_is_own_type,
    };
    let columns: Vec<ColumnDef> = found.columns.into_iter().map(column).collect();
    let places = |attnums: &[i16]| -> Vec<ColumnId> {
        let place = |attnum: &i16| columns.iter().position(|column| column.attnum == *attnum);
        attnums.iter().filter_map(place).collect()
    };

    let (mut unique_keys, mut disk_indexes, mut primary) = (Vec::new(), Vec::new(), None);
    let mut unownable = found.unownable;
    for index in found.indexes {
        let (name, key) = (index.name, places(&index.key));
        if index.plain_unique
            && key
                .iter()
                .all(|&c| !matches!(columns[c].ty, Type::Opaque(_)))
        {
            primary = primary.or(index.primary.then_some(unique_keys.len()));
            unique_keys.push(UniqueKey {
                name: name.clone(),
                columns: key,
            });
        } else if index.unique {
            unownable.get_or_insert(format!(
                "has the unique index \"{name}\", which memory cannot check"
            ));
        }
        disk_indexes.push(DiskIndex {
            name,
            columns: places(&index.columns),
            predicate: index.predicate,
        });
    }
    if columns.len() > MAX_OWNED_COLUMNS {
        unownable.get_or_insert(format!("has over {MAX_OWNED_COLUMNS} columns"));
    }
    let keyless = primary
        .is_none()
        .then(|| "has no primary key that memory can use".into());
    let types: Vec<Type> = columns.iter().map(|column| column.ty).collect();
    TableDef {
        oid,
        name: found.name,
        sql_name: found.sql_name,
        shape,
        estimated_rows: found.estimated_rows,
        layout: Layout::new(&types),
        columns,
        unique_keys,
        primary: primary.unwrap_or_default(),
        checks: found
            .checks
            .into_iter()
            .map(|(name, sql)| Check { name, sql })
            .collect(),
        disk_indexes,
        uncacheable: found.uncacheable.or(keyless),
        unownable,
    }
}
