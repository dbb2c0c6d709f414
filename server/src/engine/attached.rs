//! A transaction whose door has a PostgreSQL connection of its own, and so moves it there itself.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Instant,
};

use hmhybrid_value::Result;
use hmhybrid_wire::Connection;

use super::{
    Call, ClientId, Detour, Engine, Isolation, Transaction, Way,
    memory::{Job, unix_micros},
    transaction::{Phase, failed_earlier},
};
use crate::{store::CommitSeq, txn::Answer};

/// Dropping it rolls back what it has done in memory.
pub struct Attached(Transaction);

/// How far memory got with some calls.
pub struct Tried {
    /// Those of the calls that ran.
    pub answers: Vec<Answer>,
    /// `Ok(false)` if the other calls, and any commit, belong in PostgreSQL.
    pub finished: Result<bool>,
    /// No client may hear of it before this commit is durable.
    pub needs: CommitSeq,
    /// That commit is its own.
    pub committed: bool,
}

impl Engine {
    pub fn attach(self: &Arc<Self>, client: ClientId) -> Attached {
        Attached(self.open(Isolation::ReadCommitted, true, client))
    }

    /// Runs a whole transaction, if that takes no waiting.
    pub fn try_whole(&self, calls: &[Call], client: ClientId) -> Option<Tried> {
        let mut job = Job::new(unix_micros(), client);
        let finished = match self.in_memory(calls, &mut job, None, true) {
            Ok(()) => Ok(true),
            Err(Detour::Failed(error)) => Err(error),
            Err(_) => return None,
        };
        Some(self.tried(job, finished, true))
    }

    fn tried(&self, job: Job, finished: Result<bool>, commit: bool) -> Tried {
        let ended = commit && finished != Ok(false);
        self.memory_transactions
            .fetch_add(ended.into(), Ordering::Relaxed);
        // Until the end, its answers are provisional and wait for nothing.
        let needs = if ended {
            job.needs
        } else {
            CommitSeq::default()
        };
        Tried {
            answers: job.answers,
            finished,
            needs,
            committed: job.committed,
        }
    }
}

impl Attached {
    /// After a failure, or if the step is abandoned, the transaction is only fit to be dropped.
    pub async fn step(&self, calls: &mut [Call], commit: bool) -> Tried {
        let shared = &self.0.0;
        let progress = &mut *shared.progress.lock().await;
        shared.check_idle(progress);
        let mut job = Job {
            needs: progress.seen,
            ..Job::new(shared.began_unix_micros, shared.client)
        };
        let finished = match &mut progress.phase {
            Phase::Memory => shared.stay_in_memory(calls, &mut job, commit).await,
            Phase::Failed(untold) => Err(untold.take().unwrap_or_else(failed_earlier)),
            _ => Ok(false),
        };
        (progress.seen, progress.idle_since) = (job.needs, Instant::now());
        shared.engine.tried(job, finished, commit)
    }

    /// Resolves when it holds up a forwarded write, and has to move. Cancel-safe.
    pub async fn in_the_way(&self) {
        let shared = &self.0.0;
        loop {
            shared.wake.notified().await;
            let state = shared.engine.state.read();
            if state
                .roster
                .open
                .get(&shared.id)
                .is_some_and(|open| open.must_move && !open.moved)
            {
                return;
            }
        }
    }

    /// Begins a transaction on `conn`, with this one's writes and locks. Keep this until that ends.
    pub async fn move_to(&self, conn: &mut Connection, way: &mut Way) -> Result<()> {
        let shared = &self.0.0;
        let progress = &mut *shared.progress.lock().await;
        if let Phase::Failed(untold) = &mut progress.phase {
            return Err(untold.take().unwrap_or_else(failed_earlier));
        }
        shared.engine.state.write().roster.enrol(shared);
        progress.phase = Phase::Lent;
        way.take_over(shared.id, conn, "BEGIN").await
    }
}
