//! A transaction that stays open between round trips.
//!
//! Invariant: a commit is sent only if the caller got the server's answer to every earlier step.
//! A step's future owns the [`Open`] until that answer, so dropping the future rolls back.

use std::sync::Arc;
use std::{fmt, mem};

use tokio::sync::OwnedSemaphorePermit;

use crate::error::{CONNECTION_FAILURE, FAILED_TRANSACTION, NO_TRANSACTION};
use crate::job::{Job, Ticket, only_result};
use crate::lane::{Generation, Lane};
use crate::proto::{Begin, End, Step};
use crate::{Call, Client, Error, Result, Rows};

/// PostgreSQL's isolation levels. Memory runs the first; the others are forwarded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Isolation {
    ReadCommitted,
    RepeatableRead,
    Serializable,
}

impl From<Isolation> for Begin {
    fn from(isolation: Isolation) -> Begin {
        match isolation {
            Isolation::ReadCommitted => Begin::ReadCommitted,
            Isolation::RepeatableRead => Begin::RepeatableRead,
            Isolation::Serializable => Begin::Serializable,
        }
    }
}

/// An interactive transaction, from [`Client::begin`]. It begins with its first step.
///
/// Dropping it rolls it back. So does dropping the future of a step before its answer.
///
/// ```no_run
/// # use hmhybrid_client::{Call, Client};
/// # async fn example(client: Client) -> hmhybrid_client::Result<()> {
/// let mut tx = client.begin();
/// let seats = tx.call(Call::named("lock_free_seat").bind(7)).await?;
/// if let Some(seat) = seats.first() {
///     let take = Call::named("take_seat").bind(seat.get::<i64>(0)?);
///     tx.commit_with(vec![take]).await?;
/// }
/// # Ok(())
/// # }
/// ```
#[must_use = "a transaction is rolled back unless it is committed"]
pub struct Transaction {
    state: State,
    client: Client,
}

enum State {
    Unsent(Begin),
    Open(Open),
    /// A step is under way, or never got its answer.
    Abandoned,
}

impl Transaction {
    pub(crate) fn new(client: Client, begin: Begin) -> Transaction {
        let state = State::Unsent(begin);
        Transaction { state, client }
    }

    /// Runs one call. After a failure, later calls fail with 25P02, as in PostgreSQL.
    pub fn call(&mut self, call: Call) -> impl Future<Output = Result<Rows>> + Send + '_ {
        let step = self.calls(vec![call]);
        async { only_result(step.await?) }
    }

    /// Runs the calls in order, in one round trip.
    pub fn calls(
        &mut self,
        calls: Vec<Call>,
    ) -> impl Future<Output = Result<Vec<Rows>>> + Send + '_ {
        // Taken before the first poll, which `select!` may never make.
        let state = mem::replace(&mut self.state, State::Abandoned);
        async {
            let (open, ticket) = state.send(&self.client, calls, End::Unspecified).await?;
            let answer = ticket.answer().await;
            self.state = State::Open(open);
            answer
        }
    }

    /// Commits. Any error but 08007 means that nothing was kept.
    pub async fn commit(self) -> Result<()> {
        self.commit_with(Vec::new()).await.map(drop)
    }

    /// Runs the last calls and commits, in one round trip.
    pub async fn commit_with(self, calls: Vec<Call>) -> Result<Vec<Rows>> {
        if calls.is_empty() && matches!(self.state, State::Unsent(_)) {
            return Ok(Vec::new());
        }
        let (_, ticket) = self.state.send(&self.client, calls, End::Commit).await?;
        ticket.answer().await
    }

    /// Rolls back, and waits for the server to have done so. Succeeds if it is over already.
    pub async fn rollback(self) -> Result<()> {
        let State::Open(mut open) = self.state else {
            return Ok(());
        };
        match open.roll_back().answer().await {
            Err(error) if ![CONNECTION_FAILURE, NO_TRANSACTION].contains(&error.sqlstate()) => {
                Err(error)
            }
            _ => Ok(()),
        }
    }
}

impl fmt::Debug for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Transaction").field(&self.client).finish()
    }
}

impl State {
    /// Queues a step. An `Err` has rolled the transaction back.
    async fn send(self, client: &Client, calls: Vec<Call>, end: End) -> Result<(Open, Ticket)> {
        let (mut open, begin) = match self {
            State::Unsent(begin) => (Open::admit(client.shared_lane()).await, begin),
            State::Open(open) => (open, Begin::Unspecified),
            State::Abandoned => {
                let message = "the transaction was rolled back";
                return Err(Error::new(FAILED_TRANSACTION, message)
                    .with_detail("An earlier step was cancelled, or was too large to send.")
                    .with_hint("Begin a new transaction."));
            }
        };
        let ticket = open.queue(begin, calls, end)?;
        Ok((open, ticket))
    }
}

/// A transaction's hold on its stream.
struct Open {
    lane: Arc<Lane>,
    id: u64,
    /// The stream that carried the first step.
    stream: Option<Generation>,
    /// Goes with the last step, and so is given back only when the server is done.
    seat: Option<OwnedSemaphorePermit>,
}

impl Open {
    async fn admit(lane: &Arc<Lane>) -> Open {
        let (id, seat) = lane.admit_transaction().await;
        Open {
            lane: lane.clone(),
            id,
            stream: None,
            seat: Some(seat),
        }
    }

    fn queue(&mut self, begin: Begin, calls: Vec<Call>, end: End) -> Result<Ticket> {
        let step = Step {
            transaction: self.id,
            begin: begin.into(),
            end: end.into(),
        };
        let (mut job, ticket) = Job::step(calls, step)?;
        job.caller.seat = self.seat.take_if(|_| end != End::Unspecified);
        self.stream = self.lane.submit_step(job, self.stream).or(self.stream);
        Ok(ticket)
    }

    fn roll_back(&mut self) -> Ticket {
        let ticket = self.queue(Begin::Unspecified, Vec::new(), End::Rollback);
        ticket.expect("a step without calls is never too large")
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        if self.stream.is_some() && self.seat.is_some() {
            self.roll_back();
        }
    }
}
