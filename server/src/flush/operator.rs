//! What an operator does with refused transactions: read, retry and discard them.
//!
//! Locks: the mark's row, as a flush takes it. So this is safe beside a running server, which sees
//! the outcome at its own next retry.

use std::collections::{BTreeSet, HashMap};

use futures_util::future::BoxFuture;
use hmhybrid_value::{Code, Error, Result, Type, Value};
use hmhybrid_wire::Home;
use sqlx::{PgConnection, postgres::types::Oid};

use super::refused;
use crate::{
    journal::record::{Cell, Change, Op, check_version, corrupt, key_fields, read_changes},
    postgres::{Database, Hosts, Link, at, install, pg_error, run},
    settings::Settings,
    sql::{literal, quote},
};

/// Column names, and values as PostgreSQL prints them.
pub type Cells = Vec<(String, Option<String>)>;

/// One row's change, in the names that its table had when it was written.
#[derive(Debug)]
pub struct RowChange {
    pub table: String,
    /// `insert`, `update` or `delete`.
    pub action: &'static str,
    pub key: Cells,
    pub values: Cells,
}

#[derive(Debug)]
pub struct RefusedTransaction {
    /// Its place in commit order.
    pub seq: u64,
    pub cause: String,
    pub changes: Vec<RowChange>,
}

impl RefusedTransaction {
    pub fn tables(&self) -> BTreeSet<&str> {
        self.changes.iter().map(|change| &*change.table).collect()
    }
}

impl RowChange {
    /// For a session with `standard_conforming_strings` on.
    pub fn sql(&self) -> String {
        let spell = |(name, value): &(String, Option<String>)| {
            (quote(name), value.as_deref().map_or("NULL".into(), literal))
        };
        let pairs = |cells: &Cells, between| {
            let pairs = cells
                .iter()
                .map(spell)
                .map(|(name, value)| format!("{name} = {value}"));
            Vec::from_iter(pairs).join(between)
        };
        let (table, key) = (&self.table, pairs(&self.key, " AND "));
        match self.action {
            "delete" => format!("DELETE FROM {table} WHERE {key};"),
            "update" if self.values.is_empty() => {
                format!("UPDATE {table} SET {} WHERE {key};", pairs(&self.key, ", "))
            }
            "update" => format!(
                "UPDATE {table} SET {} WHERE {key};",
                pairs(&self.values, ", ")
            ),
            _ => {
                let (names, values): (Vec<_>, Vec<_>) =
                    self.key.iter().chain(&self.values).map(spell).unzip();
                let (names, values) = (names.join(", "), values.join(", "));
                format!("INSERT INTO {table} ({names}) OVERRIDING SYSTEM VALUE VALUES ({values});")
            }
        }
    }
}

#[derive(Debug)]
pub enum RefusedAction {
    Read,
    /// Applies those that PostgreSQL takes by now.
    Retry,
    /// Gives up these for good.
    Discard(Vec<u64>),
    DiscardAll,
}

#[derive(Debug, Default)]
pub struct RefusedReport {
    /// Applied or discarded just now.
    pub removed: u64,
    pub left: Vec<RefusedTransaction>,
}

/// Uses the database and the group of `settings`.
pub fn refused(settings: &Settings, action: RefusedAction) -> BoxFuture<'_, Result<RefusedReport>> {
    Box::pin(async move {
        let database = Database::open(&Hosts::of(settings)?).await?;
        act(super::link(&database), database.home, action).await
    })
}

async fn act(mut link: Link, home: Home, action: RefusedAction) -> Result<RefusedReport> {
    let conn = link.get().await?;
    if !install::is_installed(conn, home).await? {
        return Ok(RefusedReport::default());
    }
    match action {
        // It must not wait behind a flush.
        RefusedAction::Read => run(conn, "BEGIN ISOLATION LEVEL REPEATABLE READ").await?,
        _ => drop(super::begin(conn, home).await?),
    }
    let before = refused::summary(conn, home).await?.transactions;
    match action {
        RefusedAction::Read => {}
        RefusedAction::Retry => refused::retry(conn, home).await?,
        RefusedAction::Discard(seqs) => discard(conn, home, &seqs).await?,
        RefusedAction::DiscardAll => run(conn, at(home, "DELETE FROM hmhybrid.refused")).await?,
    }
    let left = read(conn, home).await?;
    run(conn, "COMMIT").await?;
    let removed = before.saturating_sub(left.len() as u64);
    Ok(RefusedReport { removed, left })
}

async fn discard(conn: &mut PgConnection, home: Home, seqs: &[u64]) -> Result<()> {
    let sql = "DELETE FROM hmhybrid.refused WHERE seq = ANY ($1) RETURNING seq";
    let query =
        sqlx::query_scalar(at(home, sql)).bind(Vec::from_iter(seqs.iter().map(|&seq| seq as i64)));
    let gone: Vec<i64> = query.fetch_all(conn).await.map_err(pg_error)?;
    match seqs.iter().find(|&&seq| !gone.contains(&(seq as i64))) {
        None => Ok(()),
        Some(seq) => Err(Error::new(
            Code::INVALID_PARAMETER,
            format!("no refused transaction has the number {seq}"),
        )
        .detail("None was discarded.")
        .hint("`hmhybrid refused list` shows the numbers.")),
    }
}

struct Layout {
    table: String,
    names: Vec<String>,
    types: Vec<Oid>,
    key: Vec<i16>,
}

impl Layout {
    fn cell(&self, (column, cell): (usize, Cell<'_>)) -> Result<(String, Option<String>)> {
        let (name, oid) = self
            .names
            .get(column)
            .zip(self.types.get(column))
            .ok_or_else(corrupt)?;
        let ty = if oid.0 == 0 {
            Type::Text
        } else {
            Type::from_oid(oid.0)
        };
        let value = cell
            .map(|bytes| Value::from_binary(bytes, ty))
            .transpose()?;
        Ok((name.clone(), value.and_then(|value| value.to_text(ty))))
    }

    fn change(&self, change: &Change<'_>) -> Result<RowChange> {
        let key = self
            .key
            .iter()
            .map(|&column| column as usize)
            .zip(key_fields(change.key));
        Ok(RowChange {
            table: self.table.clone(),
            action: match change.op {
                Op::Insert => "insert",
                Op::Update => "update",
                Op::Delete => "delete",
            },
            key: key.map(|cell| self.cell(cell)).collect::<Result<_>>()?,
            values: change
                .cells()
                .map(|cell| self.cell(cell))
                .collect::<Result<_>>()?,
        })
    }
}

async fn read(conn: &mut PgConnection, home: Home) -> Result<Vec<RefusedTransaction>> {
    let sql = "SELECT id, name, column_names, column_types, key_columns FROM hmhybrid.layout";
    let rows = sqlx::query_as(at(home, sql))
        .fetch_all(&mut *conn)
        .await
        .map_err(pg_error)?;
    let layout = |(id, table, names, types, key)| {
        (
            id,
            Layout {
                table,
                names,
                types,
                key,
            },
        )
    };
    let layouts: HashMap<i64, Layout> = rows.into_iter().map(layout).collect();

    let sql = "SELECT seq, version, record, cause FROM hmhybrid.refused ORDER BY seq";
    let rows = sqlx::query_as(at(home, sql))
        .fetch_all(conn)
        .await
        .map_err(pg_error)?;
    let transaction = |(seq, version, record, cause): (i64, i16, Vec<u8>, String)| {
        check_version(version)?;
        let mut changes = Vec::new();
        read_changes(&record, &mut changes)?;
        let spell = |change: &Change<'_>| {
            layouts
                .get(&change.layout.0)
                .ok_or_else(corrupt)?
                .change(change)
        };
        Ok(RefusedTransaction {
            seq: seq as u64,
            cause,
            changes: changes.iter().map(spell).collect::<Result<_>>()?,
        })
    };
    rows.into_iter().map(transaction).collect()
}
