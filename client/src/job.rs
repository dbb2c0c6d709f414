//! A request between its caller and a stream.

use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use crate::error::{CONNECTION_FAILURE, LIMIT_EXCEEDED, PROTOCOL_VIOLATION, RETRY_TRANSACTION};
use crate::limits::{
    DECODED_ITEM_BYTES, ENVELOPE_BYTES, IN_FLIGHT_UNIT_BYTES, MAX_IN_FLIGHT, MAX_TRANSACTION_BYTES,
};
use crate::{Call, Error, Result, Rows, proto};

pub(crate) type Answer = Result<Vec<Rows>>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// A transaction in one request.
    Whole,
    /// A step of an interactive transaction, other than its commit.
    Step,
    Commit,
}

/// A request on its way out.
pub(crate) struct Job {
    pub request: proto::Request,
    /// The most that it adds to a batch.
    pub bytes: usize,
    pub caller: Caller,
}

/// What is kept of a [`Job`] until it is answered.
pub(crate) struct Caller {
    pub kind: Kind,
    /// Its share of [`MAX_IN_FLIGHT`]. A step has none.
    pub room: usize,
    pub reply: oneshot::Sender<Answer>,
    /// The place of the interactive transaction that this request ends.
    pub seat: Option<OwnedSemaphorePermit>,
}

/// The caller's end of a [`Job`].
pub(crate) struct Ticket(oneshot::Receiver<Answer>, Kind);

impl Job {
    pub fn whole(calls: Vec<Call>, independent: bool, key: String) -> Result<(Job, Ticket)> {
        Job::new(calls, independent, None, key)
    }

    pub fn step(calls: Vec<Call>, step: proto::Step) -> Result<(Job, Ticket)> {
        Job::new(calls, true, Some(step), String::new())
    }

    fn new(
        calls: Vec<Call>,
        independent: bool,
        step: Option<proto::Step>,
        idempotency_key: String,
    ) -> Result<(Job, Ticket)> {
        let kind = match step.map(|step| step.end()) {
            None => Kind::Whole,
            Some(proto::End::Commit) => Kind::Commit,
            Some(_) => Kind::Step,
        };
        let request = proto::Request {
            id: 0,
            calls: calls.into_iter().map(Into::into).collect(),
            independent,
            step,
            idempotency_key,
        };
        let bytes = request.encoded_len();
        if bytes > MAX_TRANSACTION_BYTES {
            let error = Error::new(LIMIT_EXCEEDED, "the transaction is too large to send");
            return Err(error
                .with_detail(format!(
                    "It takes {bytes} bytes; the limit is {MAX_TRANSACTION_BYTES}."
                ))
                .with_hint("Split it into smaller transactions, or into steps of one."));
        }
        let items: usize = request.calls.iter().map(|call| 1 + call.params.len()).sum();
        let units = (bytes + items * DECODED_ITEM_BYTES).div_ceil(IN_FLIGHT_UNIT_BYTES);
        let room = step.map_or(units.clamp(1, MAX_IN_FLIGHT), |_| 0);
        let (reply, ticket) = oneshot::channel();
        let job = Job {
            request,
            bytes: bytes + ENVELOPE_BYTES,
            caller: Caller {
                kind,
                room,
                reply,
                seat: None,
            },
        };
        Ok((job, Ticket(ticket, kind)))
    }

    /// Whether it may go unsent. Skipping an ordered request could let a later one run without
    /// it, and nobody waits for the rollback of a dropped transaction.
    pub fn is_abandoned(&self) -> bool {
        self.caller.kind == Kind::Whole && self.request.independent && self.caller.reply.is_closed()
    }
}

impl Ticket {
    pub async fn answer(self) -> Answer {
        // A job is dropped without an answer only if it was never sent.
        self.0.await.unwrap_or_else(|_| {
            let (message, hint) = match self.1 {
                Kind::Whole => (
                    "the connection was lost before the call was sent",
                    "Nothing was changed. Retry.",
                ),
                Kind::Step | Kind::Commit => {
                    ("the transaction's connection was lost", RETRY_TRANSACTION)
                }
            };
            Err(Error::new(CONNECTION_FAILURE, message).with_hint(hint))
        })
    }
}

/// The answer to a request of one call.
pub(crate) fn only_result(mut results: Vec<Rows>) -> Result<Rows> {
    let rows = results.pop();
    rows.ok_or_else(|| Error::new(PROTOCOL_VIOLATION, "the server's reply has no result"))
}
