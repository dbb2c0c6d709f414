//! A transaction between its caller and a stream.

use prost::Message;
use tokio::sync::oneshot;

use crate::error::{CONNECTION_FAILURE, LIMIT_EXCEEDED};
use crate::limits::{ENVELOPE_BYTES, MAX_TRANSACTION_BYTES};
use crate::{Call, Error, Result, Rows, proto};

pub(crate) type Answer = Result<Vec<Rows>>;

/// A transaction on its way out.
pub(crate) struct Job {
    pub request: proto::Request,
    /// The most that it adds to a batch.
    pub bytes: usize,
    pub reply: oneshot::Sender<Answer>,
}

/// The caller's end of a [`Job`].
pub(crate) struct Ticket(oneshot::Receiver<Answer>);

impl Job {
    /// A transaction too large to send gets no job, and a ticket that says so.
    pub fn new(calls: Vec<Call>, independent: bool) -> (Option<Job>, Ticket) {
        let request = proto::Request {
            id: 0,
            calls: calls.into_iter().map(Into::into).collect(),
            independent,
            step: None,
        };
        let bytes = request.encoded_len();
        let (reply, ticket) = oneshot::channel();
        if bytes > MAX_TRANSACTION_BYTES {
            let error = Error::new(LIMIT_EXCEEDED, "the transaction is too large to send")
                .with_detail(format!(
                    "It takes {bytes} bytes; the limit is {MAX_TRANSACTION_BYTES}."
                ))
                .with_hint("Split it into smaller transactions.");
            let _ = reply.send(Err(error));
            return (None, Ticket(ticket));
        }
        let job = Job {
            request,
            bytes: bytes + ENVELOPE_BYTES,
            reply,
        };
        (Some(job), Ticket(ticket))
    }
}

impl Ticket {
    pub async fn answer(self) -> Answer {
        // A job is dropped without an answer only if it was never sent.
        self.0.await.unwrap_or_else(|_| {
            let message = "the connection was lost before the call was sent";
            Err(Error::new(CONNECTION_FAILURE, message).with_hint("Nothing was changed. Retry."))
        })
    }
}
