//! The table `hmhybrid.receipt`: what each write with an idempotency key answered.

use std::{collections::BTreeMap, time::Duration};

use futures_util::TryStreamExt;
use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::{Connection, Home};
use sqlx::PgConnection;

use super::{at, lease::Epoch, pg_error};
use crate::limits::{EXPIRE_ROWS, TURN_WAIT};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt<'a> {
    pub key: &'a str,
    pub digest: &'a [u8],
    pub answers: &'a str,
}

/// A key is used again only once it has expired, though its row may not have gone yet.
const REPLACE: &str = "ON CONFLICT (key) DO UPDATE
    SET digest = excluded.digest, answers = excluded.answers, kept_at = excluded.kept_at";

/// Within a flush.
pub async fn keep(conn: &mut PgConnection, home: Home, receipts: &[Receipt<'_>]) -> Result<()> {
    if receipts.is_empty() {
        return Ok(());
    }
    let latest = BTreeMap::from_iter(receipts.iter().map(|receipt| (receipt.key, receipt)));
    let sql =
        format!("INSERT INTO {home}.receipt SELECT unnest($1), unnest($2), unnest($3) {REPLACE}");
    let query = sqlx::query(sqlx::AssertSqlSafe(sql))
        .bind(Vec::from_iter(latest.keys().copied()))
        .bind(Vec::from_iter(latest.values().map(|r| r.digest)))
        .bind(Vec::from_iter(latest.values().map(|r| r.answers)));
    query.execute(conn).await.map(drop).map_err(pg_error)
}

/// Within a forwarded transaction. It is fenced as an append is, so a successor that has read the
/// keys cannot have missed this one. An old snapshot may show an old epoch; then the key's own row
/// keeps a repeat under the successor from committing too.
pub async fn keep_forwarded(
    conn: &mut Connection,
    epoch: Epoch,
    receipt: Receipt<'_>,
    window: Duration,
) -> Result<()> {
    let home = epoch.home;
    conn.queue_query(
        &home.sql("LOCK hmhybrid.journal IN ROW EXCLUSIVE MODE"),
        &[],
        &[],
    )?;
    conn.queue_binary(
        &format!(
            "INSERT INTO {home}.receipt SELECT $1::text, $2::bytea, $3::text
             FROM {home}.lease WHERE epoch = {} {REPLACE}
             WHERE receipt.kept_at < now() - make_interval(secs => {})",
            epoch.number,
            window.as_secs_f64()
        ),
        &[
            receipt.key.as_bytes(),
            receipt.digest,
            receipt.answers.as_bytes(),
        ],
    )?;
    conn.queue_sync();
    match conn.collect().await?.pop().map(|rows| rows.affected()) {
        Some(1) => Ok(()),
        _ => Err(Error::new(
            Code::OUTCOME_UNKNOWN,
            "another server may have run this request",
        )
        .detail("The lead has changed hands meanwhile, and this try was rolled back.")
        .hint("Send it again with the same key.")),
    }
}

/// Whether the key's request had this digest, and its answers. The INSERT waits for any commit of
/// the key that is still under way.
pub async fn find(
    conn: &mut Connection,
    key: &str,
    digest: &[u8],
) -> Result<Option<(bool, String)>> {
    let (home, wait) = (conn.home(), TURN_WAIT.as_millis());
    conn.batch(&format!(
        "BEGIN ISOLATION LEVEL READ COMMITTED, READ WRITE; SET LOCAL lock_timeout = {wait}"
    ))
    .await?;
    let probe = "INSERT INTO hmhybrid.receipt VALUES ($1::text, '', '') ON CONFLICT DO NOTHING";
    conn.queue_binary(&home.sql(probe), &[key.as_bytes()])?;
    let read = "SELECT digest = $2::bytea, answers FROM hmhybrid.receipt
                WHERE key = $1::text AND digest <> ''";
    conn.queue_binary(&home.sql(read), &[key.as_bytes(), digest])?;
    conn.queue_sync();
    let found = conn.collect().await?.pop().unwrap_or_default();
    conn.batch("ROLLBACK").await?;
    let mut cells = found.rows.into_iter().flatten().flatten();
    Ok(cells.next().map(|same| same == "t").zip(cells.next()))
}

pub async fn each_key(
    conn: &mut PgConnection,
    home: Home,
    mut note: impl FnMut(&str),
) -> Result<()> {
    let mut keys =
        sqlx::query_scalar::<_, String>(at(home, "SELECT key FROM hmhybrid.receipt")).fetch(conn);
    while let Some(key) = keys.try_next().await.map_err(pg_error)? {
        note(&key);
    }
    Ok(())
}

/// Deletes some of those older than `window`, and returns how many.
pub async fn expire(conn: &mut PgConnection, home: Home, window: Duration) -> Result<u64> {
    let sql = "DELETE FROM hmhybrid.receipt WHERE ctid = ANY (ARRAY(
                   SELECT ctid FROM hmhybrid.receipt WHERE kept_at < now() - make_interval(secs => $1)
                   ORDER BY kept_at LIMIT $2 FOR UPDATE SKIP LOCKED))";
    let query = sqlx::query(at(home, sql))
        .bind(window.as_secs_f64())
        .bind(EXPIRE_ROWS as i64);
    let done = query.execute(conn).await.map_err(pg_error)?;
    Ok(done.rows_affected())
}
