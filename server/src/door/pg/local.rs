//! The statements that run in memory. They queue up until an answer is due, so that a pipeline
//! takes the store's lock once, and a whole transaction takes no row locks at all.

use std::{future::pending, sync::Arc};

use bytes::{BufMut, BytesMut};
use hmhybrid_value::{Code, Error};

use super::{
    codec,
    extended::PORTALS,
    prepared::{Bound, Origin},
    reply,
    session::{Handled, Session},
    transaction::Transaction,
};
use crate::{
    engine::{Call, Tried},
    limits::MAX_CALLS,
    plan::Action,
    txn::Answer,
};

#[derive(Default)]
pub struct Queue {
    calls: Vec<Call>,
    /// For each call, where in `replies` its answer belongs.
    bound: Vec<(Arc<Bound>, usize)>,
    /// The replies to messages that came after the first call.
    replies: BytesMut,
}

pub fn cancelled() -> Error {
    Error::new(Code::CANCELED, "canceling statement due to user request")
}

/// A SELECT's tag counts the rows `sent` by this Execute.
pub fn tag(bound: &Bound, affected: u64, sent: usize) -> String {
    match bound.found.plan.action {
        Action::Select(..) => format!("SELECT {sent}"),
        Action::Insert(_) => format!("INSERT 0 {affected}"),
        Action::Update { .. } => format!("UPDATE {affected}"),
        Action::Delete(_) => format!("DELETE {affected}"),
    }
}

fn put_answer(out: &mut BytesMut, bound: &Bound, answer: &Answer) {
    if matches!(bound.origin, Origin::Query(_)) && !answer.outputs.is_empty() {
        reply::columns(out, &answer.outputs, &bound.formats);
    }
    codec::rows(out, &answer.cells, &answer.outputs, &bound.formats);
    reply::complete(out, tag(bound, answer.affected, answer.rows));
}

impl Session<'_> {
    /// Where the next reply of our own goes. The backend's queue must be empty.
    pub fn out(&mut self) -> &mut BytesMut {
        if self.queue.calls.is_empty() {
            &mut self.outlet.client.out
        } else {
            &mut self.queue.replies
        }
    }

    pub fn enqueue(&mut self, bound: Arc<Bound>, call: Call) -> Handled {
        self.check_alive()?;
        self.note_draws(&bound);
        self.outlet.note_statement(|| call.target.clone());
        self.queue.bound.push((bound, self.queue.replies.len()));
        self.queue.calls.push(call);
        Ok(())
    }

    pub fn note_draws(&mut self, bound: &Bound) {
        self.stale_sequences |= bound.found.plan.draws().next().is_some();
    }

    pub fn queue_is_long(&self) -> bool {
        self.queue.calls.len() >= MAX_CALLS
    }

    /// Runs `calls` in memory for as far as that goes.
    pub async fn try_in_memory(&mut self, calls: &mut [Call], commit: bool) -> Tried {
        let stopped = |finished| Tried {
            answers: Vec::new(),
            finished,
            needs: Default::default(),
            committed: false,
        };
        if self.tx.remote {
            return stopped(Ok(false));
        }
        let client = self.outlet.client.id;
        let whole =
            (commit && self.tx.memory.is_none()).then(|| self.engine.try_whole(calls, client));
        let tried = match whole.flatten() {
            Some(tried) => tried,
            None => {
                let environment = self.environment.unwrap_or_default();
                let limits = [
                    environment
                        .statement_timeout
                        .map(|limit| (limit, Code::CANCELED, "statement")),
                    environment
                        .lock_timeout
                        .map(|limit| (limit, Code::LOCK_TIMEOUT, "lock")),
                ];
                let timed_out = async {
                    let Some((limit, code, kind)) = limits
                        .into_iter()
                        .flatten()
                        .min_by_key(|(limit, ..)| *limit)
                    else {
                        return pending().await;
                    };
                    tokio::time::sleep(limit).await;
                    Error::new(code, format!("canceling statement due to {kind} timeout"))
                };
                let memory = self
                    .tx
                    .memory
                    .get_or_insert_with(|| self.engine.attach(client));
                tokio::select! {
                    biased;
                    tried = memory.step(calls, commit) => tried,
                    () = self.interrupt.waits.notified() => stopped(Err(cancelled())),
                    error = timed_out => stopped(Err(error)),
                }
            }
        };
        self.outlet.needs = self.outlet.needs.max(tried.needs);
        self.outlet.committed |= tried.committed;
        tried
    }

    /// Runs the queue. With `commit`, the transaction has ended unless it has moved to PostgreSQL.
    pub async fn run_queue(&mut self, commit: bool) -> Handled {
        if self.queue.calls.is_empty() && !(commit && self.tx.memory.is_some()) {
            return Ok(());
        }
        let mut queue = std::mem::take(&mut self.queue);
        let Tried {
            answers, finished, ..
        } = self.try_in_memory(&mut queue.calls, commit).await;
        let mut sent = 0;
        for (at, (bound, place)) in queue.bound.iter().enumerate() {
            self.outlet
                .client
                .out
                .put_slice(&queue.replies[std::mem::replace(&mut sent, *place)..*place]);
            match answers.get(at) {
                Some(answer) => put_answer(&mut self.outlet.client.out, bound, answer),
                None => {
                    finished.clone()?;
                    Box::pin(self.forward_bound(bound, 0)).await?;
                }
            }
        }
        self.outlet.client.out.put_slice(&queue.replies[sent..]);
        queue.calls.clear();
        queue.bound.clear();
        queue.replies.clear();
        self.queue = queue;
        match finished {
            // It was the commit that failed, which ends the transaction all the same.
            Err(error) => {
                self.tx.explicit &= !commit;
                Err(error.into())
            }
            Ok(false) if !self.tx.remote => Box::pin(self.move_to_backend()).await,
            Ok(_) => Ok(()),
        }
    }

    /// `asked` is set for the client's own COMMIT, with any warning that it earns.
    pub async fn commit(&mut self, asked: Option<Option<Error>>) -> Handled {
        if self.tx.failed {
            self.tx.explicit = false;
            return self.check_alive();
        }
        self.run_queue(true).await?;
        if self.tx.remote {
            Box::pin(self.commit_on_backend()).await?;
        }
        self.end_transaction();
        asked
            .into_iter()
            .for_each(|warning| self.tell(warning, "COMMIT"));
        Ok(())
    }

    pub fn end_transaction(&mut self) {
        self.tx = Transaction::default();
        self.portals.clear();
        self.held_bytes[PORTALS] = 0;
    }
}
