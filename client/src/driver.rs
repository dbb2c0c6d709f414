//! Runs one Pipeline stream of a lane, from its opening to its loss.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::sync::oneshot;
use tokio_stream::{Stream, StreamExt};
use tonic::Streaming;

use crate::error::{CONNECTION_FAILURE, Effect, root_cause};
use crate::lane::{Generation, Lane};
use crate::limits::OPEN_ATTEMPTS;
use crate::link::DEPOSED;
use crate::{Error, Result, proto};

/// Opens one stream and reads its replies. However it ends, dropping it answers every caller.
pub(crate) struct Driver {
    lane: Arc<Lane>,
    generation: Generation,
    refusal: Option<Error>,
    cause: String,
    /// The server has said that what it has not answered did not run.
    rest_unread: bool,
}

impl Driver {
    pub fn new(lane: &Arc<Lane>, generation: Generation) -> Driver {
        Driver {
            lane: lane.clone(),
            generation,
            refusal: None,
            rest_unread: false,
            cause: "the stream was closed".into(),
        }
    }

    pub async fn run(mut self) {
        let link = self.lane.link.clone();
        if link.while_leading(self.drive()).await.is_none() {
            self.cause = DEPOSED.into();
        }
    }

    async fn drive(&mut self) {
        let mut replies = match self.open().await {
            Ok(replies) => replies,
            Err(error) => {
                self.refusal = Some(error);
                return;
            }
        };
        loop {
            match replies.message().await {
                Ok(Some(batch)) => {
                    self.rest_unread = batch.last;
                    self.lane.deliver(batch.replies);
                }
                Ok(None) => return,
                Err(status) => {
                    self.cause = root_cause(&status);
                    return;
                }
            }
        }
    }

    async fn open(&self) -> Result<Streaming<proto::ReplyBatch>> {
        let mut attempt = 1;
        loop {
            let (accept, accepted) = oneshot::channel();
            let batches = Batches {
                lane: self.lane.clone(),
                generation: self.generation,
                accepted: Some(accepted),
                yielded: false,
            };
            let error = match self.lane.link.rpc().pipeline(batches.fuse()).await {
                Ok(response) => {
                    let _ = accept.send(());
                    return Ok(response.into_inner());
                }
                Err(status) => {
                    Error::from_status(&status, &self.lane.link.address, Effect::Nothing)
                }
            };
            if attempt == OPEN_ATTEMPTS || error.sqlstate() != CONNECTION_FAILURE {
                return Err(error);
            }
            attempt += 1;
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.lane
            .lose_stream(&self.cause, self.refusal.as_ref(), self.rest_unread);
    }
}

/// The outgoing half of a stream. The transport polls it when it can send, so a slow connection
/// makes for larger batches.
struct Batches {
    lane: Arc<Lane>,
    generation: Generation,
    /// Nothing is sent until the server accepts the stream, so a refusal leaves no doubt.
    accepted: Option<oneshot::Receiver<()>>,
    yielded: bool,
}

impl Stream for Batches {
    type Item = proto::RequestBatch;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        if let Some(accepted) = &mut this.accepted {
            if ready!(Pin::new(accepted).poll(cx)).is_err() {
                return Poll::Ready(None);
            }
            this.accepted = None;
        }
        let requests = this.lane.poll_batch(this.generation, &mut this.yielded, cx);
        requests.map(|requests| requests.map(|requests| proto::RequestBatch { requests }))
    }
}
