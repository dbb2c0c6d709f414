//! Reads rows from a user's table: all of them by COPY, or some by key.

use futures_util::TryStreamExt;
use hmhybrid_value::{Code, Error, Result, Type, Value};
use smallvec::SmallVec;
use sqlx::{AssertSqlSafe, PgConnection, Row as _};

use super::{catalog::verify, pg_error, run};
use crate::{row::Row, schema::TableDef, sql::quote};

/// A value in binary form; `None` is NULL.
type Cell<'a> = Option<&'a [u8]>;

/// The signature, flags and empty extension that open binary COPY data.
const COPY_HEADER_BYTES: usize = 19;

/// Each column is cast, so that it decodes even if the table was altered a moment ago.
fn select(table: &TableDef) -> String {
    let columns = table.columns.iter().map(|column| {
        let name = quote(&column.name);
        match column.ty {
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
    let copy = format!("COPY ({}) TO STDOUT (FORMAT binary)", select(table));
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

/// The rows that have these primary keys, each key being its columns as text.
pub async fn rows_by_key(
    conn: &mut PgConnection,
    table: &TableDef,
    keys: &[Vec<String>],
) -> Result<Vec<Row>> {
    let key = table
        .primary_key
        .iter()
        .map(|&column| &table.columns[column]);
    let (names, arrays): (Vec<_>, Vec<_>) = key
        .zip(1..)
        .map(|(column, n)| {
            (
                format!("{}::{}", quote(&column.name), column.type_sql),
                format!("unnest(${n})::{}", column.type_sql),
            )
        })
        .unzip();
    let sql = format!(
        "{} WHERE ({}) IN (SELECT {})",
        select(table),
        names.join(", "),
        arrays.join(", ")
    );
    let query = (0..names.len()).fold(sqlx::query(AssertSqlSafe(sql)), |query, at| {
        query.bind(keys.iter().map(|key| key[at].as_str()).collect::<Vec<_>>())
    });
    let found = query.fetch_all(conn).await.map_err(pg_error)?;
    let row = |row: &sqlx::postgres::PgRow| {
        decode(table, |at| row.try_get_unchecked(at).map_err(pg_error))
    };
    found.iter().map(row).collect()
}
