//! A transaction that arrives whole.

use std::sync::{Arc, atomic::Ordering};

use hmhybrid_value::{Code, Error, Result};

use super::{
    ClientId, Compiled, Detour, Engine, Parts,
    detour::Next,
    memory::{Job, unix_micros},
};
use crate::{
    limits::{DURABLE_WAIT, MAX_CALLS},
    settings::Durability,
    store::CommitSeq,
    txn::{Answer, Param},
};

#[derive(Clone)]
pub enum Target {
    Named(String),
    Sql(String),
    /// A registered statement, for as long as it stays as it is.
    Compiled(Arc<Compiled>),
}

pub struct Call {
    pub target: Target,
    pub params: Vec<Param>,
}

impl Call {
    pub fn len_bytes(&self) -> usize {
        let text = match &self.target {
            Target::Named(text) | Target::Sql(text) => text,
            Target::Compiled(_) => "",
        };
        size_of::<Call>() + text.len() + self.params.iter().map(Param::len_bytes).sum::<usize>()
    }

    /// Names the statement in an error that is about how it was called.
    pub(super) fn blame(&self, error: Error) -> Error {
        match &self.target {
            Target::Named(name) if error.code == Code::PROTOCOL_VIOLATION => {
                error.context(format!("statement \"{name}\""))
            }
            _ => error,
        }
    }
}

pub(super) fn check_size(calls: &[Call]) -> Result<()> {
    if calls.len() <= MAX_CALLS {
        return Ok(());
    }
    Err(
        Error::new(Code::LIMIT_EXCEEDED, "too many calls in one request")
            .detail(format!("It has {}; the limit is {MAX_CALLS}.", calls.len()))
            .hint("Split it into several requests."),
    )
}

/// A request's result, which no client may see before commit `needs` is durable.
pub struct Outcome {
    pub result: Result<Vec<Answer>>,
    pub needs: CommitSeq,
    /// `needs` is the transaction's own commit.
    pub committed: bool,
}

impl From<Result<Vec<Answer>>> for Outcome {
    fn from(result: Result<Vec<Answer>>) -> Outcome {
        Outcome {
            result,
            needs: CommitSeq::default(),
            committed: false,
        }
    }
}

impl Outcome {
    pub(super) fn may_have_written(&self) -> bool {
        match &self.result {
            Ok(answers) => self.committed || answers.iter().any(|answer| answer.forwarded),
            Err(error) => self.committed || error.code == Code::OUTCOME_UNKNOWN,
        }
    }

    /// The error for a reply that has waited too long for the journal.
    pub fn overdue(committed: bool) -> Error {
        let error = if committed {
            Error::new(
                Code::OUTCOME_UNKNOWN,
                "the transaction may or may not have been kept",
            )
            .hint("Once the server answers again, read back whether it took effect.")
        } else {
            Error::new(
                Code::NOT_READY,
                "the answer rests on writes that are not yet durable",
            )
            .hint("Retry shortly. If this persists, check that PostgreSQL is accepting writes.")
        };
        error.detail(format!(
            "PostgreSQL did not confirm a journal append within {DURABLE_WAIT:?}, or before the server stopped leading."
        ))
    }
}

impl Engine {
    /// Runs a transaction to its end, and returns once its answers may be given.
    pub async fn execute(
        self: &Arc<Self>,
        calls: Vec<Call>,
        parts: Option<Parts>,
        client: ClientId,
    ) -> Result<Vec<Answer>> {
        let outcome = match self.attempt(&calls, client) {
            Ok(outcome) => outcome,
            Err(detour) => self.clone().finish(calls, detour, parts, client).await,
        };
        self.deliver(outcome).await
    }

    /// Returns once the result may be given.
    pub async fn deliver(&self, outcome: Outcome) -> Result<Vec<Answer>> {
        self.await_durable(outcome.needs, outcome.committed).await?;
        outcome.result
    }

    /// `committed` says whether the caller's own commit is among those up to `needs`.
    pub async fn await_durable(&self, needs: CommitSeq, committed: bool) -> Result<()> {
        if self.settings.durability == Durability::Async || needs <= *self.journal.durable.borrow()
        {
            return Ok(());
        }
        let mut durable = self.journal.durable.subscribe();
        let wait =
            tokio::time::timeout(DURABLE_WAIT, durable.wait_for(|durable| *durable >= needs));
        match self.unless_over(async { wait.await.is_ok() }).await {
            Some(true) => Ok(()),
            _ => Err(Outcome::overdue(committed)),
        }
    }

    /// Runs a transaction in memory if that takes no waiting.
    pub fn attempt(&self, calls: &[Call], client: ClientId) -> Result<Outcome, Detour> {
        self.attempt_job(calls, Job::new(unix_micros(), client))
    }

    pub(super) fn attempt_job(&self, calls: &[Call], mut job: Job) -> Result<Outcome, Detour> {
        match check_size(calls)
            .map_err(Detour::from)
            .and_then(|()| self.in_memory(calls, &mut job, None, true))
        {
            Ok(()) => Ok(self.conclude(job, Ok(()))),
            Err(Detour::Failed(error)) => Ok(self.conclude(job, Err(error))),
            Err(detour) => Err(detour),
        }
    }

    /// The outcome of a transaction that has ended in memory.
    pub(super) fn conclude(&self, job: Job, ran: Result<()>) -> Outcome {
        self.memory_transactions.fetch_add(1, Ordering::Relaxed);
        let needs = if self.settings.durability == Durability::Async {
            CommitSeq::default()
        } else {
            job.needs
        };
        Outcome {
            result: ran.map(|()| job.answers),
            needs,
            committed: job.committed,
        }
    }

    /// Takes a transaction through its detours. If it is forwarded, its rows may go to `parts`.
    pub fn finish(
        self: Arc<Self>,
        calls: Vec<Call>,
        detour: Detour,
        parts: Option<Parts>,
        client: ClientId,
    ) -> impl Future<Output = Outcome> {
        self.finish_job(calls, detour, parts, Job::new(unix_micros(), client))
    }

    pub(super) async fn finish_job(
        self: Arc<Self>,
        mut calls: Vec<Call>,
        mut detour: Detour,
        parts: Option<Parts>,
        mut job: Job,
    ) -> Outcome {
        let (client, key) = (job.client, job.key.clone());
        loop {
            let _places = match self.take(detour, &mut calls, &mut job).await {
                Ok(Next::Retry(places)) => places,
                Ok(Next::Forward) => {
                    drop(job);
                    return self.forward(calls, parts, key).await.into();
                }
                Ok(Next::Locked) => {
                    return match self.wait_in_memory(&mut calls, client, key.clone()).await {
                        Some(outcome) => outcome,
                        None => self.forward(calls, parts, key).await.into(),
                    };
                }
                Err(error) => return self.conclude(job, Err(error)),
            };
            match self.in_memory(&calls, &mut job, None, true) {
                Ok(()) => return self.conclude(job, Ok(())),
                Err(next) => detour = next,
            }
        }
    }
}
