//! An interactive transaction: in memory for as long as it can be, then in PostgreSQL.
//!
//! It moves, with its writes and locks so far, when it meets a forwarded statement, a table that
//! PostgreSQL is writing, or a lock whose holder has moved; or when it holds up a forwarded write.
//! Crash: nothing of it is in the journal before it commits.

use std::{
    sync::{Arc, Weak, atomic::Ordering},
    time::Instant,
};

use hmhybrid_value::{Code, Error, Result};
use tokio::sync::{Mutex, Notify};

use super::{
    Call, ClientId, Engine, Fetched, Key, Outcome,
    detour::Next,
    execute::check_size,
    memory::{Job, unix_micros},
    remote::Remote,
};
use crate::{store::CommitSeq, txn::TxnId};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Isolation {
    /// The database's.
    Default,
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    StayOpen,
    Commit,
    Rollback,
}

pub(super) enum Phase {
    Memory,
    Postgres(Box<Remote>),
    /// In PostgreSQL, on a door's connection.
    Lent,
    /// Rolled back. The error is one that the client has yet to hear.
    Failed(Option<Error>),
}

pub(super) struct Progress {
    pub phase: Phase,
    pub idle_since: Instant,
    /// The latest commit that its answers so far depend on.
    pub seen: CommitSeq,
}

pub struct Shared {
    pub id: TxnId,
    pub wake: Arc<Notify>,
    pub(super) engine: Arc<Engine>,
    /// A door drives it, and moves it to a connection of its own.
    attached: bool,
    isolation: Isolation,
    pub(super) client: ClientId,
    pub(super) began_unix_micros: i64,
    pub(super) progress: Mutex<Progress>,
}

/// Dropping the last handle rolls the transaction back.
#[derive(Clone)]
pub struct Transaction(pub(super) Arc<Shared>);

pub fn failed_earlier() -> Error {
    Error::new(
        Code::TRANSACTION_FAILED,
        "current transaction is aborted, commands ignored until end of transaction block",
    )
    .hint("Roll it back, and begin again.")
}

impl Engine {
    pub fn begin(self: &Arc<Self>, isolation: Isolation, client: ClientId) -> Transaction {
        self.open(isolation, false, client)
    }

    pub(super) fn open(
        self: &Arc<Self>,
        isolation: Isolation,
        attached: bool,
        client: ClientId,
    ) -> Transaction {
        Transaction(Arc::new(Shared {
            attached,
            client,
            id: TxnId(self.transactions_begun.fetch_add(1, Ordering::Relaxed)),
            wake: Arc::default(),
            engine: self.clone(),
            isolation,
            began_unix_micros: unix_micros(),
            progress: Mutex::new(Progress {
                phase: Phase::Memory,
                idle_since: Instant::now(),
                seen: CommitSeq::default(),
            }),
        }))
    }

    /// Runs a whole transaction that has to wait for a row, and so to hold others meanwhile as an
    /// open one does. `None` if it has to go to PostgreSQL, and then it has had no effect: nobody
    /// has seen its answers, so it can start again there without one of the scarce moved places.
    pub(super) async fn wait_in_memory(
        self: &Arc<Self>,
        calls: &mut [Call],
        client: ClientId,
        key: Option<Arc<Key>>,
    ) -> Option<Outcome> {
        let Transaction(shared) = self.begin(Isolation::ReadCommitted, client);
        let progress = &mut *shared.progress.lock().await;
        let mut job = Job {
            key,
            ..Job::new(shared.began_unix_micros, shared.client)
        };
        let stayed = shared.stay_in_memory(calls, &mut job, true).await;
        shared.close(progress, None);
        match stayed {
            Ok(false) => None,
            // One of its tables has left memory.
            Err(error) if error.code == Code::SERIALIZATION_FAILURE => None,
            stayed => Some(self.conclude(job, stayed.map(drop))),
        }
    }

    /// Rolls back the transactions that hold something and have been idle too long.
    pub(super) fn end_idle_transactions(&self) {
        let handles: Vec<Weak<Shared>> = self
            .state
            .read()
            .roster
            .open
            .values()
            .map(|open| open.handle.clone())
            .collect();
        for shared in handles.iter().filter_map(Weak::upgrade) {
            if let Ok(mut progress) = shared.progress.try_lock() {
                shared.check_idle(&mut progress);
            }
        }
    }
}

impl Transaction {
    /// Runs `calls`, then ends the transaction as `end` says. A step must not be abandoned
    /// unless the transaction is.
    pub async fn step(&self, mut calls: Vec<Call>, end: End) -> Outcome {
        let shared = &self.0;
        let progress = &mut *shared.progress.lock().await;
        shared.check_idle(progress);
        let mut job = Job {
            needs: progress.seen,
            ..Job::new(shared.began_unix_micros, shared.client)
        };
        let ran = match end {
            End::Rollback if calls.is_empty() => Ok(()),
            _ => {
                shared
                    .run(progress, &mut calls, &mut job, end == End::Commit)
                    .await
            }
        };
        (progress.seen, progress.idle_since) = (job.needs, Instant::now());
        // PostgreSQL itself tracks a failure of its own, from which a savepoint can recover.
        let recoverable = matches!(&progress.phase, Phase::Postgres(remote) if remote.has_failed());
        if (end != End::StayOpen || ran.is_err() && !recoverable)
            && let Phase::Postgres(remote) = shared.close(progress, None)
        {
            remote.roll_back().await;
        }
        match end {
            // Its answers are provisional until then, so only the commit waits for the journal.
            End::Commit if job.answers.iter().all(|answer| !answer.forwarded) => {
                shared.engine.conclude(job, ran)
            }
            _ => ran.map(|()| job.answers).into(),
        }
    }
}

impl Shared {
    /// Lets go of all that it holds in memory, and returns what it was.
    fn close(&self, progress: &mut Progress, untold: Option<Error>) -> Phase {
        self.leave_roster();
        std::mem::replace(&mut progress.phase, Phase::Failed(untold))
    }

    fn is_enrolled(&self) -> bool {
        self.engine.state.read().roster.open.contains_key(&self.id)
    }

    fn leave_roster(&self) {
        if self.is_enrolled() {
            self.engine.state.write().roster.close(self.id, false);
        }
    }

    pub(super) fn check_idle(&self, progress: &mut Progress) {
        let limit = self.engine.settings.idle_timeout;
        let error = match progress.phase {
            Phase::Failed(_) | Phase::Lent => return,
            // Drivers leave transactions open after reading, which holds nothing here.
            _ if progress.idle_since.elapsed() > limit
                && (!self.attached || self.is_enrolled()) =>
            {
                Error::new(
                    Code::IDLE_TIMEOUT,
                    "the transaction was rolled back after being idle too long",
                )
                .detail(format!("The setting idle_timeout is {limit:?}."))
                .hint("Begin again, and keep slow work outside the transaction.")
            }
            Phase::Postgres(_) if self.engine.state.read().stopping => super::stopping(),
            _ => return,
        };
        self.close(progress, Some(error));
    }

    async fn run(
        self: &Arc<Self>,
        progress: &mut Progress,
        calls: &mut Vec<Call>,
        job: &mut Job,
        commit: bool,
    ) -> Result<()> {
        let engine = &self.engine;
        check_size(calls)?;
        let strict = match self.isolation {
            Isolation::Default => engine.strict_by_default,
            level => level != Isolation::ReadCommitted,
        };
        loop {
            match &mut progress.phase {
                Phase::Failed(untold) => return Err(untold.take().unwrap_or_else(failed_earlier)),
                Phase::Postgres(remote) => {
                    for call in calls.drain(job.answers.len()..) {
                        job.answers.push(remote.step(call).await?);
                    }
                    break;
                }
                Phase::Memory if strict => self.move_out(progress).await?,
                Phase::Memory if self.stay_in_memory(calls, job, commit).await? => return Ok(()),
                Phase::Memory => self.move_out(progress).await?,
                Phase::Lent => unreachable!("only an attached transaction is lent"),
            }
        }
        if commit
            && let Phase::Postgres(remote) =
                std::mem::replace(&mut progress.phase, Phase::Failed(None))
        {
            remote.commit().await?;
        }
        Ok(())
    }

    /// Returns whether memory ran all the calls. If not, the rest belong in PostgreSQL.
    pub(super) async fn stay_in_memory(
        self: &Arc<Self>,
        calls: &mut [Call],
        job: &mut Job,
        commit: bool,
    ) -> Result<bool> {
        let mut places = Vec::new();
        while let Err(detour) = self.engine.in_memory(calls, job, Some(self), commit) {
            places.clear();
            match self.engine.take(detour, calls, job).await? {
                Next::Retry(held) => places = held,
                Next::Locked => self.wake.notified().await,
                Next::Forward => {
                    job.fetched = Fetched::default();
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    async fn move_out(self: &Arc<Self>, progress: &mut Progress) -> Result<()> {
        let begin = match self.isolation {
            Isolation::Default => "BEGIN",
            Isolation::ReadCommitted => "BEGIN ISOLATION LEVEL READ COMMITTED",
            Isolation::RepeatableRead => "BEGIN ISOLATION LEVEL REPEATABLE READ",
            Isolation::Serializable => "BEGIN ISOLATION LEVEL SERIALIZABLE",
        };
        {
            let roster = &mut self.engine.state.write().roster;
            roster.enrol(self);
            roster.stop_waiting(self.id);
        }
        progress.phase = Phase::Postgres(Box::new(
            Remote::take_over(self.engine.clone(), self.id, begin).await?,
        ));
        Ok(())
    }

    /// Moves it while it is between steps.
    pub(super) async fn evict(self: Arc<Self>) {
        let progress = &mut *self.progress.lock().await;
        if matches!(progress.phase, Phase::Memory)
            && !self.attached
            && let Err(error) = self.move_out(progress).await
        {
            self.close(progress, Some(error));
        }
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.leave_roster();
    }
}
