//! Carries durable commits from the journal to the user's tables, oldest first.
//!
//! Invariant: one PostgreSQL transaction applies a prefix of the journal, deletes it and moves the
//! flush mark. So the tables always show whole transactions in commit order, each exactly once.
//! Locks: the mark's row, then the user's tables, then the journal. Appends and the lease need
//! neither of the first two, so a flush that waits holds up neither.
//! Crash: recovery runs the same code on what the journal table still holds.

mod handover;
mod net;
pub mod operator;
mod refused;
mod replay;
mod statement;
mod target;

use std::time::{Duration, Instant};

use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::Home;
use parking_lot::Mutex;
use sqlx::PgConnection;
use tokio::sync::watch;

pub use handover::hand_over;
pub use refused::Refusal;

use crate::{
    journal::{Group, Journal, record},
    limits::{FLUSH_BYTES, FLUSH_WAIT, REFUSED_RETRY},
    postgres::{
        BY_KEY, Database, Link, Trouble, at, is_transient, lease::Epoch, pg_error, receipts, run,
        silent, within,
    },
    store::CommitSeq,
};
use replay::Entry;

/// A connection that the guards and the capture triggers let past.
fn link(database: &Database) -> Link {
    let home = database.home;
    database.link(&format!(
        "SET {home}.writer = flusher; SET lock_timeout = 0; {BY_KEY}"
    ))
}

/// Begins a transaction, and returns the flush mark. It waits for any earlier flush whose reply was
/// lost, and so learns its outcome.
async fn begin(conn: &mut PgConnection, home: Home) -> Result<i64> {
    run(conn, "BEGIN").await?;
    let query = sqlx::query_scalar(at(home, "SELECT flushed FROM hmhybrid.mark FOR UPDATE"));
    query.fetch_one(conn).await.map_err(pg_error)
}

/// What the flusher tells the rest of the server.
#[derive(Default)]
pub struct Health {
    /// Set before the flush mark passes the transactions it covers.
    pub refusal: watch::Sender<Refusal>,
    pub last_error: Mutex<Option<Error>>,
}

pub struct Flusher {
    link: Link,
    epoch: Epoch,
    /// A dead connection looks like a slow flush, so each try that times out gets twice as long.
    patience: Duration,
    pub refusal: Refusal,
}

impl Flusher {
    pub fn new(database: &Database, epoch: Epoch) -> Flusher {
        Flusher {
            link: link(database),
            epoch,
            patience: FLUSH_WAIT,
            refusal: Refusal::default(),
        }
    }

    /// Applies all that an earlier server left. Returns the flush mark, and how far it moved.
    pub async fn recover(&mut self) -> Result<(CommitSeq, u64)> {
        let start = self.flush(&[], true).await?;
        let mut mark = start;
        loop {
            let groups = stored_groups(self.link.get().await?, self.epoch.home, mark).await?;
            if groups.is_empty() {
                return Ok((mark, mark.0 - start.0));
            }
            mark = self.flush(&groups, false).await?;
        }
    }

    /// Runs until the lease is lost or the journal is not as it was left, and returns that error.
    pub async fn run(mut self, journal: &Journal, health: &Health, interval: Duration) -> Error {
        let mut trouble = Trouble::new("flush");
        let mut retried = Instant::now();
        let mut started = Instant::now();
        loop {
            let due = tokio::time::Instant::from_std(started + interval);
            if tokio::time::timeout_at(due, journal.hurry.notified())
                .await
                .is_ok()
            {
                // Whoever asked wants all that is committed, which takes at most one more append.
                let committed = journal.backlog().committed;
                let mut durable = journal.durable.subscribe();
                let _ = tokio::time::timeout(interval, durable.wait_for(|d| *d >= committed)).await;
            }
            started = Instant::now();
            let groups = journal.flushable(FLUSH_BYTES);
            let retry = self.refusal.transactions > 0 && retried.elapsed() > REFUSED_RETRY;
            if groups.is_empty() && !retry {
                continue;
            }
            let flushed = self.flush(&groups, retry).await;
            *health.last_error.lock() = flushed.as_ref().err().cloned();
            match flushed {
                Ok(mark) => {
                    trouble.clear();
                    if retry {
                        retried = Instant::now();
                    }
                    self.report(health);
                    journal.release(mark, started.elapsed());
                    if groups.iter().map(|g| g.payload.len()).sum::<usize>() >= FLUSH_BYTES {
                        journal.hurry.notify_one();
                    }
                }
                Err(error) if error == self.epoch.lost() => return error,
                // Memory's own records are sound, so PostgreSQL's side has changed under them. A
                // recovery from the journal table settles whether that is beyond repair.
                Err(error) if error == record::corrupt() => {
                    return Error::new(
                        Code::NOT_READY,
                        "the journal in PostgreSQL no longer matches memory",
                    );
                }
                Err(error) => {
                    trouble.pause(&error).await;
                    journal.hurry.notify_one();
                }
            }
        }
    }

    pub fn report(&self, health: &Health) {
        if *health.refusal.borrow() != self.refusal {
            match self.refusal.check() {
                Ok(()) => tracing::info!("no refused transactions are left"),
                Err(error) => tracing::error!(
                    cause = error.message,
                    detail = error.detail,
                    "writes are set aside"
                ),
            }
            health.refusal.send_replace(self.refusal.clone());
        }
    }

    /// One transaction: `groups`, after another try at the refused if `retry`. Returns the mark.
    async fn flush(&mut self, groups: &[Group], retry: bool) -> Result<CommitSeq> {
        let conn = self.link.get().await?;
        match within(self.patience, transaction(conn, self.epoch, groups, retry)).await {
            Ok((mark, refusal)) => {
                (self.refusal, self.patience) = (refusal, FLUSH_WAIT);
                Ok(mark)
            }
            Err(error) => {
                if error == silent(self.patience) {
                    self.patience *= 2;
                }
                if is_transient(&error) || run(conn, "ROLLBACK").await.is_err() {
                    self.link.reset();
                }
                Err(error)
            }
        }
    }
}

async fn transaction(
    conn: &mut PgConnection,
    epoch: Epoch,
    groups: &[Group],
    retry: bool,
) -> Result<(CommitSeq, Refusal)> {
    let home = epoch.home;
    let old_mark = begin(conn, home).await?;
    let mut mark = CommitSeq(old_mark as u64);
    if retry {
        refused::retry(conn, home).await?;
    }
    let mut refusal = refused::summary(conn, home).await?;

    let (mut entries, mut receipts) = (Vec::new(), Vec::new());
    for group in groups.iter().filter(|group| group.last.0 > old_mark as u64) {
        let follows = group.first == mark.next();
        for record in record::transactions(&group.payload)? {
            mark = mark.next();
            let (receipt, record) = record::split_receipt(record)?;
            receipts.extend(receipt);
            if !record.is_empty() {
                entries.push(Entry { seq: mark, record });
            }
        }
        if !follows || mark != group.last {
            return Err(record::corrupt());
        }
    }
    let refused = replay::replay(conn, home, &entries, refusal.tables.clone()).await?;
    if !refused.is_empty() {
        refused::keep(conn, home, &refused).await?;
        refusal = refused::summary(conn, home).await?;
    }
    receipts::keep(conn, home, &receipts).await?;

    // Fenced as an append is: by the lock on the journal, then the epoch.
    let query = sqlx::query(at(
        home,
        "WITH trimmed AS (DELETE FROM hmhybrid.journal WHERE last_seq > $2 AND last_seq <= $3)
         UPDATE hmhybrid.mark SET flushed = $3 FROM hmhybrid.lease WHERE epoch = $1",
    ));
    // An append that was sent twice can arrive after its flush. Now and then, sweep up those too.
    let above = if retry { 0 } else { old_mark };
    let query = query.bind(epoch.number).bind(above).bind(mark.0 as i64);
    if query
        .execute(&mut *conn)
        .await
        .map_err(pg_error)?
        .rows_affected()
        == 0
    {
        return Err(epoch.lost());
    }
    run(conn, "COMMIT").await?;
    Ok((mark, refusal))
}

/// The journal table's groups above `mark`, up to the one that crosses [`FLUSH_BYTES`].
async fn stored_groups(conn: &mut PgConnection, home: Home, mark: CommitSeq) -> Result<Vec<Group>> {
    let query = sqlx::query_as(at(
        home,
        "SELECT first_seq, last_seq, version, payload FROM (
             SELECT *, sum(length(payload)) OVER (ORDER BY last_seq) - length(payload) AS before
             FROM hmhybrid.journal WHERE last_seq > $1) j
         WHERE before < $2 ORDER BY last_seq",
    ));
    let query = query.bind(mark.0 as i64).bind(FLUSH_BYTES as i64);
    let rows: Vec<(i64, i64, i16, Vec<u8>)> = query.fetch_all(conn).await.map_err(pg_error)?;
    let group = |(first, last, version, payload): (i64, i64, i16, Vec<u8>)| {
        record::check_version(version)?;
        let (first, last) = (CommitSeq(first as u64), CommitSeq(last as u64));
        Ok(Group {
            first,
            last,
            payload: payload.into(),
        })
    };
    rows.into_iter().map(group).collect()
}
