//! Reads rows from a user's table: all of them by COPY, or some by key.

use std::collections::BTreeSet;

use futures_util::TryStreamExt;
use hmhybrid_value::{Code, Error, Result, Type, Value};
use hmhybrid_wire::Home;
use smallvec::SmallVec;
use sqlx::{AssertSqlSafe, PgConnection, Row as _};

use super::{catalog::verify, pg_error, run};
use crate::{
    row::Row,
    schema::{ColumnId, TableDef},
    sql::quote,
    store::LayoutId,
};

/// A value in binary form; `None` is NULL.
type Cell<'a> = Option<&'a [u8]>;

/// The signature, flags and empty extension that open binary COPY data.
const COPY_HEADER_BYTES: usize = 19;

/// Each column is cast, so that it decodes even if the table was altered a moment ago.
fn select(table: &TableDef, only: Option<&BTreeSet<ColumnId>>) -> String {
    let columns = table.columns.iter().enumerate().map(|(at, column)| {
        let name = quote(&column.name);
        match column.ty {
            _ if only.is_some_and(|only| !only.contains(&at)) => "NULL".into(),
            // Unlike a cast to text, concat uses the type's output function.
            Type::Opaque(_) => format!("CASE WHEN num_nulls({name}) = 0 THEN concat({name}) END"),
            _ => format!("{name}::{}", column.type_sql),
        }
    });
    format!(
        "SELECT {} FROM ONLY {}",
        columns.collect::<Vec<_>>().join(", "),
        table.sql_name
    )
}

fn decode<'a>(
    table: &TableDef,
    mut next_cell: impl FnMut(usize) -> Result<Cell<'a>>,
) -> Result<Row> {
    let mut values = SmallVec::<[_; 16]>::new();
    for (at, column) in table.columns.iter().enumerate() {
        if let Some(bytes) = next_cell(at)? {
            values.push((at, Value::from_binary(bytes, column.ty)?));
        }
    }
    Ok(table.layout.build(&values))
}

fn malformed() -> Error {
    Error::new(
        Code::PROTOCOL_VIOLATION,
        "PostgreSQL sent COPY data that cannot be read",
    )
}

fn copy_cell<'a>(rest: &mut &'a [u8]) -> Result<Cell<'a>> {
    let (length, tail) = rest.split_first_chunk().ok_or_else(malformed)?;
    *rest = tail;
    match usize::try_from(i32::from_be_bytes(*length)) {
        Ok(length) => rest.split_off(..length).map(Some).ok_or_else(malformed),
        Err(_) => Ok(None),
    }
}

pub async fn all_rows(
    conn: &mut PgConnection,
    table: &TableDef,
    mut each: impl FnMut(Row) -> Result<()>,
) -> Result<()> {
    run(conn, "BEGIN").await?;
    let copy = format!("COPY ({}) TO STDOUT (FORMAT binary)", select(table, None));
    let mut messages = conn.copy_out_raw(&copy).await.map_err(pg_error)?;
    let mut header_bytes = COPY_HEADER_BYTES;
    // The protocol sends one row in each message.
    while let Some(message) = messages.try_next().await.map_err(pg_error)? {
        let body = message
            .get(std::mem::take(&mut header_bytes)..)
            .ok_or_else(malformed)?;
        let (count, mut rest) = body.split_first_chunk().ok_or_else(malformed)?;
        if i16::from_be_bytes(*count) >= 0 {
            each(decode(table, |_| copy_cell(&mut rest))?)?;
        }
    }
    drop(messages);
    verify(conn, table).await?;
    run(conn, "COMMIT").await
}

pub async fn count(conn: &mut PgConnection, table: &TableDef) -> Result<u64> {
    let sql = format!("SELECT count(*) FROM ONLY {}", table.sql_name);
    let count: Result<i64, _> = sqlx::query_scalar(AssertSqlSafe(sql)).fetch_one(conn).await;
    count.map(|count| count as u64).map_err(pg_error)
}

/// A query for the rows that have certain primary keys.
pub struct ByKey<'a> {
    pub table: &'a TableDef,
    /// Each key is its columns as text.
    pub keys: &'a [Vec<String>],
    /// Leaves the other columns NULL.
    pub only: Option<&'a BTreeSet<ColumnId>>,
    /// Finds nothing if changes to this layout wait for the follower, or may have gone uncaptured.
    pub unless_changed: Option<(Home, LayoutId)>,
    /// Fails if the rows take more, and leaves the connection unfit for use.
    pub most_bytes: usize,
}

impl<'a> ByKey<'a> {
    pub fn new(table: &'a TableDef, keys: &'a [Vec<String>]) -> ByKey<'a> {
        ByKey {
            table,
            keys,
            only: None,
            unless_changed: None,
            most_bytes: usize::MAX,
        }
    }

    fn sql(&self) -> String {
        let key = self.table.primary_key.iter();
        let (names, arrays): (Vec<_>, Vec<_>) = key
            .map(|&column| &self.table.columns[column])
            .zip(1..)
            .map(|(column, n)| {
                (
                    format!("{}::{}", quote(&column.name), column.type_sql),
                    format!("unnest(${n})::{}", column.type_sql),
                )
            })
            .unzip();
        let unchanged = self.unless_changed.map(|(home, LayoutId(layout))| {
            format!(
                "AND NOT EXISTS (SELECT FROM {home}.change WHERE layout = {layout})
                 AND (SELECT c.last_value <= l.last_value FROM {home}.captured c, {home}.capture_limit l)"
            )
        });
        format!(
            "{} WHERE ({}) IN (SELECT {}) {}",
            select(self.table, self.only),
            names.join(", "),
            arrays.join(", "),
            unchanged.unwrap_or_default()
        )
    }

    pub async fn run(&self, conn: &mut PgConnection) -> Result<Vec<Row>> {
        let mut query = sqlx::query(AssertSqlSafe(self.sql()));
        for at in 0..self.table.primary_key.len() {
            query = query.bind(Vec::from_iter(self.keys.iter().map(|key| key[at].as_str())));
        }
        let (mut found, mut rows, mut bytes) = (query.fetch(conn), Vec::new(), 0);
        while let Some(found) = found.try_next().await.map_err(pg_error)? {
            let row = decode(self.table, |at| {
                found.try_get_unchecked(at).map_err(pg_error)
            })?;
            bytes += row.len();
            if bytes > self.most_bytes {
                let message = format!(
                    "rows of {} are too large for the memory limit",
                    self.table.sql_name
                );
                return Err(Error::new(Code::LIMIT_EXCEEDED, message));
            }
            rows.push(row);
        }
        Ok(rows)
    }
}
