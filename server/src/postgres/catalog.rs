//! Looks names up in PostgreSQL's catalog, and tells when a table's definition has changed.

use std::collections::HashMap;

use hmhybrid_value::{Code, Error, Result, Type};
use hmhybrid_wire::Home;
use sqlx::{PgConnection, postgres::types::Oid};

use super::pg_error;
use crate::schema::{Shape, TableDef, TableOid};

/// Those that memory computes, and that one of the same name could shadow.
const OPERATORS: &[&str] = &[
    "=", "<>", "<", "<=", ">", ">=", "+", "-", "*", "/", "%", "||", "&", "|", "~~", "~~*",
];

#[derive(Clone, Debug)]
pub struct Fingerprint {
    pub shape: Shape,
    /// Each as its group's schema, a dot, and what changes if anyone drops or disables it, even
    /// for a moment.
    triggers: Vec<String>,
}

impl Fingerprint {
    /// Other groups' triggers come and go without harm to the one at `home`.
    pub fn is_same(&self, other: &Fingerprint, home: Home) -> bool {
        let own = |trigger: &&String| trigger.split('.').next() == Some(home.schema());
        self.shape == other.shape
            && self
                .triggers
                .iter()
                .filter(own)
                .eq(other.triggers.iter().filter(own))
    }
}

/// A table that no longer exists has none.
pub async fn fingerprints(
    conn: &mut PgConnection,
    tables: &[TableOid],
) -> Result<HashMap<TableOid, Fingerprint>> {
    let oids: Vec<Oid> = tables.iter().map(|table| Oid(table.0)).collect();
    let query = sqlx::query_as(include_str!("shape.sql"))
        .bind(oids)
        .bind(OPERATORS);
    let rows: Vec<(Oid, String, Vec<String>)> = query.fetch_all(conn).await.map_err(pg_error)?;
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

pub async fn named_type(conn: &mut PgConnection, name: &str) -> Result<Option<Type>> {
    let query = sqlx::query_scalar("SELECT to_regtype($1)::oid").bind(name);
    let oid: Option<Oid> = query.fetch_one(conn).await.map_err(pg_error)?;
    Ok(oid.map(|oid| Type::from_oid(oid.0)))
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
           AND oprname = ANY ($2::name[])
         LIMIT 1",
    );
    query
        .bind(words)
        .bind(OPERATORS)
        .fetch_optional(conn)
        .await
        .map_err(pg_error)
}
