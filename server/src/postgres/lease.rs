//! The lease that makes one server the only writer.
//!
//! Invariant: a server counts its lease from before it asked for it, and a little short, so it
//! stops answering before PostgreSQL lets a successor in. Writes do not rest on clocks: each
//! append and flush checks the epoch.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::Home;
use sqlx::{AssertSqlSafe, PgConnection, Row};
use tokio::sync::{mpsc, oneshot, watch};

use super::{Database, Link, Trouble, at, pg_error, primary::failed_over, run, silent, within};
use crate::{
    limits::{CONNECT_WAIT, FAILOVER_INTERVAL, RETRY_PAUSE, STRANDED_WAIT},
    sql::literal,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch {
    pub number: i64,
    pub home: Home,
}

const TAKEN_OVER: &str = "another server has taken over the database";

/// Whether it is [`Epoch::lost`], with or without a context.
pub fn is_lost(error: &Error) -> bool {
    error.code == Code::NOT_READY && error.message.ends_with(TAKEN_OVER)
}

impl Epoch {
    pub fn lost(self) -> Error {
        Error::new(Code::NOT_READY, TAKEN_OVER)
            .detail(format!("This server's lease had epoch {}.", self.number))
            .hint("Acknowledged writes are with that server. Connect to it instead.")
    }

    /// Commits the open transaction only if this is still the epoch. A successor cannot start
    /// between the check and the commit, because it needs the journal's lock.
    pub async fn commit(self, conn: &mut PgConnection) -> Result<()> {
        run(
            conn,
            at(self.home, "LOCK hmhybrid.journal IN ROW EXCLUSIVE MODE"),
        )
        .await?;
        self.check(conn).await?;
        run(conn, "COMMIT").await
    }

    pub async fn check(self, conn: &mut PgConnection) -> Result<()> {
        let query = sqlx::query_scalar(at(self.home, "SELECT epoch FROM hmhybrid.lease"));
        let current: i64 = query.fetch_one(conn).await.map_err(pg_error)?;
        if current == self.number {
            Ok(())
        } else {
            Err(self.lost())
        }
    }
}

/// Until when this server may answer.
pub struct Validity {
    since: Instant,
    until_micros: AtomicU64,
}

impl Validity {
    pub fn holds(&self, now: Instant) -> bool {
        now < self.since + Duration::from_micros(self.until_micros.load(Ordering::Relaxed))
    }

    fn extend(&self, asked: Instant, length: Duration) {
        let until = asked + length * 9 / 10 - self.since;
        self.until_micros
            .store(until.as_micros() as u64, Ordering::Relaxed);
    }
}

/// A server that wants the lease.
pub struct Candidate<'a> {
    pub holder: &'a str,
    pub length: Duration,
    /// Told, again and again, who is renewing it. An error ends the wait.
    pub on_rival: &'a (dyn Fn(&str) -> Result<()> + Sync),
}

/// Under a name of its own, so that candidates do not end each other's sessions.
pub fn candidates_link(database: &Database, session: &str) -> Link {
    database.link(&format!(
        "SET application_name = '{} standby'; {session}",
        database.home
    ))
}

/// For a [`Candidate`] that will not wait for a live server.
pub fn refuse_rival(holder: &str) -> Result<()> {
    Err(
        Error::new(Code::IN_USE, "another server is running on this database")
            .detail(format!("The lease is held by {holder}."))
            .hint("Stop that server first, or use it."),
    )
}

/// Breaks in the link to PostgreSQL, as the renewals show them.
///
/// sqlx sets no TCP keepalive, so an answer that was due during one may never come. Work that has
/// no time limit of its own gets one from here.
#[derive(Clone)]
pub struct Outages(watch::Receiver<()>);

impl Outages {
    /// Resolves if `under_way`, made when an outage ends, outlasts it by [`STRANDED_WAIT`].
    pub async fn strand<F: Future>(mut self, under_way: impl Fn() -> F) -> Error {
        self.0.mark_unchanged();
        while self.0.changed().await.is_ok() {
            if tokio::time::timeout(STRANDED_WAIT, under_way())
                .await
                .is_err()
            {
                return silent(STRANDED_WAIT).context("after a break in the link");
            }
        }
        std::future::pending().await
    }
}

pub struct Lease {
    pub epoch: Epoch,
    pub validity: Arc<Validity>,
    pub outages: Outages,
    /// Dropping it ends the renewals.
    release: oneshot::Sender<oneshot::Sender<()>>,
}

impl Lease {
    /// Takes the lease once it has run out. If it is ever lost, or PostgreSQL fails over, the error
    /// goes to `fatal`.
    pub async fn acquire(
        database: &Database,
        candidate: &Candidate<'_>,
        fatal: mpsc::Sender<Error>,
    ) -> Result<Lease> {
        let length = candidate.length;
        let validity = Arc::new(Validity {
            since: Instant::now(),
            until_micros: 0.into(),
        });
        let (epoch, asked) =
            take(&mut candidates_link(database, ""), database.home, candidate).await?;
        validity.extend(asked, length);
        let (release, released) = oneshot::channel();
        let (regained, outages) = watch::channel(());
        let mut keeper = Keeper {
            regained,
            link: database.link(""),
            epoch,
            length,
            validity: validity.clone(),
        };
        let (database, watched) = (database.clone(), validity.clone());
        let keep = async move {
            tokio::select! {
                () = failover(&database, &watched, length) => drop(fatal.try_send(failed_over())),
                lost = keeper.renew_forever() => drop(fatal.try_send(lost)),
                done = released => if let Ok(done) = done {
                    // If this fails, the lease runs out by itself.
                    keeper.link.reset();
                    let _ = keeper.set_expiry(Duration::ZERO).await;
                    drop::<oneshot::Sender<()>>(done);
                }
            }
        };
        // On a thread of its own, so that a busy server does not look dead.
        let io_error = |e: std::io::Error| {
            Error::new(Code::IO_ERROR, format!("could not start a thread: {e}"))
        };
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .map_err(io_error)?;
        let thread = std::thread::Builder::new().name("lease".into());
        thread
            .spawn(move || runtime.block_on(keep))
            .map_err(io_error)?;
        Ok(Lease {
            epoch,
            validity,
            outages: Outages(outages),
            release,
        })
    }

    /// Lets a successor start at once.
    pub async fn release(self) {
        let (done, wait) = oneshot::channel();
        let _ = self.release.send(done);
        let _ = wait.await;
    }
}

/// Ends what a silent leader has left open, whose locks would outlast its lease. Its own sessions
/// are known by name or by their hold on the journal, and those of its door by what the guard has
/// let them write.
const EVICT: &str = "
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE datname = current_database() AND usename = session_user AND pid <> pg_backend_pid()
      AND xact_start IS NOT NULL AND (SELECT expires_at <= clock_timestamp() FROM hmhybrid.lease)
      AND (application_name IN ($1, $1 || ' sql', $1 || ' archive')
           OR state = 'idle in transaction' AND (pid, datid) IN (
               SELECT pid, database FROM pg_locks WHERE mode = 'RowExclusiveLock' AND relation IN (
                   SELECT 'hmhybrid.journal'::regclass::oid UNION ALL
                   SELECT tgrelid FROM pg_trigger
                   WHERE tgfoid = 'hmhybrid.guard'::regproc AND tgtype & 4 <> 0)))";

/// Waits for the lease to run out, and takes it.
async fn take(link: &mut Link, home: Home, candidate: &Candidate<'_>) -> Result<(Epoch, Instant)> {
    let (mut last_expiry, mut renewals) = (None, 0);
    loop {
        let sql =
            "SELECT holder, expires_at::text, expires_at <= clock_timestamp() FROM hmhybrid.lease";
        let look = async {
            let found = sqlx::query_as(at(home, sql)).fetch_one(link.get().await?);
            found.await.map_err(pg_error)
        };
        let (other, expiry, expired): (String, String, bool) = within(CONNECT_WAIT, look).await?;
        if expired {
            match within(CONNECT_WAIT, seize(link.get().await?, home, candidate)).await {
                Ok(Some(taken)) => return Ok(taken),
                Err(error) if error.code != Code::LOCK_TIMEOUT => return Err(error),
                _ => {}
            }
        }
        match last_expiry.replace(expiry.clone()) {
            None => tracing::info!(
                holder = other,
                "waiting for an earlier server's lease to run out"
            ),
            Some(earlier) => renewals += usize::from(earlier != expiry),
        }
        // One renewal may have been on its way when its server died.
        if renewals > 1 {
            (candidate.on_rival)(&other)?;
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

async fn seize(
    conn: &mut PgConnection,
    home: Home,
    candidate: &Candidate<'_>,
) -> Result<Option<(Epoch, Instant)>> {
    let evicted = sqlx::query(at(home, EVICT))
        .bind(home.schema())
        .execute(&mut *conn)
        .await;
    match evicted.map_err(pg_error) {
        // Without that right, their locks go at their idle limit.
        Err(error) if error.code != Code::NO_PRIVILEGE => return Err(error),
        _ => {}
    }
    // The lock waits out any append or flush that has already checked the old epoch. It is one
    // message, so that a freeze here cannot keep the lock.
    let sql = format!(
        "LOCK {home}.journal IN SHARE MODE;
         UPDATE {home}.lease SET epoch = epoch + 1, holder = {},
             expires_at = clock_timestamp() + make_interval(secs => {})
         WHERE expires_at <= clock_timestamp() RETURNING epoch",
        literal(candidate.holder),
        candidate.length.as_secs_f64()
    );
    let asked = Instant::now();
    let rows = sqlx::raw_sql(AssertSqlSafe(sql))
        .fetch_all(conn)
        .await
        .map_err(pg_error)?;
    let number = rows
        .first()
        .map(|row| row.try_get(0))
        .transpose()
        .map_err(pg_error)?;
    Ok(number.map(|number| (Epoch { number, home }, asked)))
}

/// Resolves once renewals are overdue and another primary answers.
async fn failover(database: &Database, validity: &Validity, length: Duration) {
    loop {
        tokio::time::sleep((length / 6).min(FAILOVER_INTERVAL)).await;
        if !validity.holds(Instant::now() + length / 2) && database.has_failed_over().await {
            return;
        }
    }
}

struct Keeper {
    link: Link,
    epoch: Epoch,
    length: Duration,
    validity: Arc<Validity>,
    regained: watch::Sender<()>,
}

impl Keeper {
    async fn renew_forever(&mut self) -> Error {
        let (mut trouble, mut cut) = (Trouble::new("renew the lease"), false);
        loop {
            let asked = Instant::now();
            match self.set_expiry(self.length).await {
                Ok(true) => {
                    if std::mem::take(&mut cut) {
                        self.regained.send_replace(());
                    }
                    trouble.clear();
                    self.validity.extend(asked, self.length);
                    tokio::time::sleep(self.length / 6).await;
                }
                Ok(false) => return self.epoch.lost(),
                Err(error) if error == failed_over() => return error,
                Err(error) => {
                    cut = true;
                    trouble.pause(&error).await;
                }
            }
        }
    }

    /// Returns whether the lease is still ours.
    async fn set_expiry(&mut self, from_now: Duration) -> Result<bool> {
        let query = sqlx::query(at(
            self.epoch.home,
            "UPDATE hmhybrid.lease SET expires_at = clock_timestamp() + make_interval(secs => $2)
             WHERE epoch = $1",
        ));
        let query = query.bind(self.epoch.number).bind(from_now.as_secs_f64());
        let update = async {
            query
                .execute(self.link.get().await?)
                .await
                .map_err(pg_error)
        };
        let done = within(CONNECT_WAIT, update).await;
        Ok(self.link.settle(done)?.rows_affected() == 1)
    }
}
