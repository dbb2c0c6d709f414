//! Collects what the capture triggers have noted.
//!
//! Invariant: keys and rows are read in one snapshot, so what comes back is the state of all the
//! tables at one moment, and holds whole transactions only.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use hmhybrid_value::{Result, Value};
use hmhybrid_wire::Home;
use sqlx::{PgConnection, postgres::types::Oid};

use super::{at, load::ByKey, pg_error, run};
use crate::{
    limits::MAX_CAPTURED_KEYS,
    row::Row,
    schema::{ColumnId, TableDef},
    store::{CommitSeq, Key, LayoutId},
};

type KeyTexts = Vec<Option<String>>;

/// A table whose changes are wanted.
pub struct Source {
    pub def: Arc<TableDef>,
    /// Beyond this many rows, only the columns given are read.
    pub thrift: Option<(usize, BTreeSet<ColumnId>)>,
}

pub enum Delta {
    /// The rows with these keys are now those in `rows`, and no others.
    Rows {
        keys: Vec<Key>,
        rows: Vec<Row>,
        /// The columns that were read, if not all.
        only: Option<BTreeSet<ColumnId>>,
        /// The flush mark in the same snapshot.
        flushed: CommitSeq,
    },
    /// The table has to be loaded again.
    Everything,
}

/// Keeps the triggers' allowance ahead of what they have used.
#[derive(Default)]
pub struct Allowance {
    /// The limit for which every key so far is known to have been captured.
    limit: i64,
}

impl Allowance {
    /// Returns whether changes to any of `layouts` are waiting, and whether any were dropped
    /// since the last call that succeeded.
    pub async fn poll(
        &mut self,
        conn: &mut PgConnection,
        home: Home,
        layouts: &[i64],
    ) -> Result<(bool, bool)> {
        let query = sqlx::query_as(at(
            home,
            "SELECT EXISTS (SELECT FROM hmhybrid.change WHERE layout = ANY ($1)),
                    (SELECT last_value FROM hmhybrid.captured),
                    (SELECT last_value FROM hmhybrid.capture_limit)",
        ));
        let (waiting, mut used, stored): (bool, i64, i64) = query
            .bind(layouts)
            .fetch_one(&mut *conn)
            .await
            .map_err(pg_error)?;
        let limit = self.limit.min(stored);
        if used + MAX_CAPTURED_KEYS * 9 / 10 > limit {
            let raised = used + MAX_CAPTURED_KEYS;
            let query =
                sqlx::query(at(home, "SELECT setval('hmhybrid.capture_limit', $1)")).bind(raised);
            query.execute(&mut *conn).await.map_err(pg_error)?;
            // Writers may have run into the old limit since the first look.
            let query = sqlx::query_scalar(at(home, "SELECT last_value FROM hmhybrid.captured"));
            used = query.fetch_one(conn).await.map_err(pg_error)?;
            self.limit = raised;
        }
        Ok((waiting, used > limit))
    }
}

/// Takes the noted keys of `tables` and reads their rows, unless a table has over `most_keys`.
/// The caller commits.
pub async fn take(
    conn: &mut PgConnection,
    home: Home,
    tables: &HashMap<LayoutId, Source>,
    most_keys: usize,
) -> Result<HashMap<LayoutId, Delta>> {
    // If a crash of PostgreSQL brings the keys back, their rows are merely read again.
    run(
        conn,
        "BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL synchronous_commit = off",
    )
    .await?;
    let query = sqlx::query_as(at(
        home,
        "WITH taken AS (DELETE FROM hmhybrid.change WHERE layout = ANY ($1) RETURNING *)
         SELECT DISTINCT layout, CASE WHEN count(*) OVER (PARTITION BY layout) <= $2 THEN key END,
                (SELECT flushed FROM hmhybrid.mark)
         FROM (SELECT DISTINCT * FROM taken) t",
    ));
    let query = query
        .bind(tables.keys().map(|layout| layout.0).collect::<Vec<_>>())
        .bind(most_keys as i64);
    let noted: Vec<(i64, Option<KeyTexts>, i64)> =
        query.fetch_all(&mut *conn).await.map_err(pg_error)?;
    let mut by_layout: HashMap<LayoutId, Vec<Option<Vec<String>>>> = HashMap::new();
    let mut flushed = CommitSeq::default();
    for (layout, key, mark) in noted {
        flushed = CommitSeq(mark as u64);
        let key = key.and_then(|columns| columns.into_iter().collect());
        by_layout.entry(LayoutId(layout)).or_default().push(key);
    }

    let mut deltas = HashMap::new();
    for (layout, texts) in by_layout {
        let Source { def: table, thrift } = &tables[&layout];
        let texts: Option<Vec<Vec<String>>> = texts.into_iter().collect();
        let keys = texts
            .as_ref()
            .and_then(|texts| texts.iter().map(|text| key(table, text)).collect());
        let delta = match keys.zip(texts) {
            Some((keys, texts)) => {
                let thrift = thrift.as_ref().filter(|(rows, _)| texts.len() > *rows);
                let only = thrift.map(|(_, columns)| columns);
                let query = ByKey {
                    only,
                    ..ByKey::new(table, &texts)
                };
                let rows = query.run(conn).await?;
                match rows.is_empty() && is_rewritten(conn, table).await? {
                    true => Delta::Everything,
                    false => Delta::Rows {
                        keys,
                        rows,
                        only: only.cloned(),
                        flushed,
                    },
                }
            }
            None => Delta::Everything,
        };
        deltas.insert(layout, delta);
    }
    Ok(deltas)
}

/// Whether ALTER or TRUNCATE has given the table a new file since the snapshot, to which it then
/// looks empty. The caller has read the table, and so holds its lock.
async fn is_rewritten(conn: &mut PgConnection, table: &TableDef) -> Result<bool> {
    let sql = "SELECT relfilenode IS DISTINCT FROM pg_relation_filenode($2::text::regclass)
               FROM pg_class WHERE oid = $1";
    let query = sqlx::query_scalar(sql)
        .bind(Oid(table.oid.0))
        .bind(&table.sql_name);
    Ok(query
        .fetch_optional(conn)
        .await
        .map_err(pg_error)?
        .unwrap_or(true))
}

fn key(table: &TableDef, texts: &[String]) -> Option<Key> {
    let mut key = Key::default();
    for (place, &column) in table.primary_key.iter().enumerate() {
        let ty = table.columns[column].ty;
        let text = texts.get(place)?;
        let value = if ty.is_opaque() {
            Value::Text(text.into())
        } else {
            Value::parse_output(text, ty)?
        };
        key.push(&value, ty)?;
    }
    Some(key)
}
