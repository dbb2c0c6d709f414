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
use sqlx::PgConnection;
use tokio::sync::{mpsc, oneshot};

use super::{Database, Link, Trouble, pg_error, run, within};
use crate::limits::{CONNECT_WAIT, RETRY_PAUSE};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch(pub i64);

impl Epoch {
    pub fn lost(self) -> Error {
        Error::new(
            Code::NOT_READY,
            "another server has taken over the database",
        )
        .detail(format!("This server's lease had epoch {}.", self.0))
        .hint("Acknowledged writes are with that server. Connect to it instead.")
    }

    /// Commits the open transaction only if this is still the epoch. A successor cannot start
    /// between the check and the commit, because it needs the journal's lock.
    pub async fn commit(self, conn: &mut PgConnection) -> Result<()> {
        run(conn, "LOCK hmhybrid.journal IN ROW EXCLUSIVE MODE").await?;
        self.check(conn).await?;
        run(conn, "COMMIT").await
    }

    pub async fn check(self, conn: &mut PgConnection) -> Result<()> {
        let query = sqlx::query_scalar("SELECT epoch FROM hmhybrid.lease");
        let current = Epoch(query.fetch_one(conn).await.map_err(pg_error)?);
        if current == self {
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

pub struct Lease {
    pub epoch: Epoch,
    pub validity: Arc<Validity>,
    /// Dropping it ends the renewals.
    release: oneshot::Sender<oneshot::Sender<()>>,
}

impl Lease {
    /// Takes the lease, waiting out that of a server that has died. If it is ever lost, the error
    /// goes to `fatal`.
    pub async fn acquire(
        database: &Database,
        length: Duration,
        holder: &str,
        fatal: mpsc::Sender<Error>,
    ) -> Result<Lease> {
        let validity = Arc::new(Validity {
            since: Instant::now(),
            until_micros: 0.into(),
        });
        let (epoch, asked) = take(database.link("").get().await?, length, holder).await?;
        validity.extend(asked, length);
        let (release, released) = oneshot::channel();
        let mut keeper = Keeper {
            link: database.link(""),
            epoch,
            length,
            validity: validity.clone(),
        };
        let keep = async move {
            tokio::select! {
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

async fn take(conn: &mut PgConnection, length: Duration, holder: &str) -> Result<(Epoch, Instant)> {
    let mut last_expiry = None;
    let mut renewals = 0;
    loop {
        let query = sqlx::query_as(
            "SELECT holder, expires_at::text, expires_at <= clock_timestamp() FROM hmhybrid.lease",
        );
        let (other, expiry, expired): (String, String, bool) =
            query.fetch_one(&mut *conn).await.map_err(pg_error)?;
        if expired {
            // The lock waits out any append or flush that has already checked the old epoch.
            run(
                conn,
                "BEGIN; SET LOCAL lock_timeout = 0; LOCK hmhybrid.journal IN SHARE MODE",
            )
            .await?;
            let asked = Instant::now();
            let query = sqlx::query_scalar(
                "UPDATE hmhybrid.lease SET epoch = epoch + 1, holder = $1,
                     expires_at = clock_timestamp() + make_interval(secs => $2)
                 WHERE expires_at <= clock_timestamp() RETURNING epoch",
            );
            let query = query.bind(holder).bind(length.as_secs_f64());
            let epoch = query.fetch_optional(&mut *conn).await.map_err(pg_error)?;
            run(conn, "COMMIT").await?;
            if let Some(epoch) = epoch {
                return Ok((Epoch(epoch), asked));
            }
        }
        match last_expiry.replace(expiry.clone()) {
            None => {
                tracing::info!(holder = ?other, "waiting for an earlier server's lease to run out")
            }
            Some(earlier) => renewals += usize::from(earlier != expiry),
        }
        // One renewal may have been on its way when its server died.
        if renewals > 1 {
            return Err(
                Error::new(Code::IN_USE, "another server is running on this database")
                    .detail(format!("The lease is held by {other}."))
                    .hint("Stop that server first, or use it."),
            );
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

struct Keeper {
    link: Link,
    epoch: Epoch,
    length: Duration,
    validity: Arc<Validity>,
}

impl Keeper {
    async fn renew_forever(&mut self) -> Error {
        let mut trouble = Trouble::new("renew the lease");
        loop {
            let asked = Instant::now();
            match self.set_expiry(self.length).await {
                Ok(true) => {
                    trouble.clear();
                    self.validity.extend(asked, self.length);
                    tokio::time::sleep(self.length / 6).await;
                }
                Ok(false) => return self.epoch.lost(),
                Err(error) => trouble.pause(&error).await,
            }
        }
    }

    /// Returns whether the lease is still ours.
    async fn set_expiry(&mut self, from_now: Duration) -> Result<bool> {
        let query = sqlx::query(
            "UPDATE hmhybrid.lease SET expires_at = clock_timestamp() + make_interval(secs => $2)
             WHERE epoch = $1",
        );
        let query = query.bind(self.epoch.0).bind(from_now.as_secs_f64());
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
