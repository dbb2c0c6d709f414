//! Shares one Pipeline stream among many callers, and opens another when it is lost.
//!
//! Invariant: a request is sent at most once. Each queued request holds one permit of `room`
//! until it is answered, fails, or is dropped unsent.
//! Locks: `state` alone, never across an `.await`.
//! Lost stream: what was sent fails with 08007, and what was still queued with 08006.

use std::collections::VecDeque;
use std::mem;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker, ready};

use tokio::sync::{Semaphore, oneshot};
use tokio_stream::{Stream, StreamExt};
use tonic::Streaming;
use tonic::transport::Channel;

use crate::error::{CONNECTION_FAILURE, Effect, root_cause};
use crate::job::{Answer, Job};
use crate::limits::{MAX_BATCH_BYTES, MAX_IN_FLIGHT, OPEN_ATTEMPTS};
use crate::proto::{self, cache_client::CacheClient};
use crate::{Error, Result, Rows};

/// Counts a lane's streams, so that nothing meant for a lost one reaches its successor.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Generation(u64);

#[derive(Default)]
struct State {
    /// Whether a [`Driver`] exists.
    running: bool,
    generation: Generation,
    queued: VecDeque<Job>,
    /// Indexed by request id. An id is reused once it is answered.
    sent: Vec<Option<oneshot::Sender<Answer>>>,
    free_ids: Vec<usize>,
    sender: Option<Waker>,
    client_dropped: bool,
}

impl State {
    /// Moves queued jobs into a batch. Also counts those whose callers have gone.
    fn take_batch(&mut self) -> (Vec<proto::Request>, usize) {
        let mut requests = Vec::with_capacity(self.queued.len());
        let (mut bytes, mut abandoned) = (0, 0);
        while let Some(mut job) = self
            .queued
            .pop_front_if(|job| bytes == 0 || bytes + job.bytes <= MAX_BATCH_BYTES)
        {
            // Skipping an ordered request could let a later one run without it.
            if job.request.independent && job.reply.is_closed() {
                abandoned += 1;
                continue;
            }
            let id = self.free_ids.pop().unwrap_or_else(|| {
                self.sent.push(None);
                self.sent.len() - 1
            });
            self.sent[id] = Some(job.reply);
            job.request.id = id as u64;
            bytes += job.bytes;
            requests.push(job.request);
        }
        (requests, abandoned)
    }

    fn take_caller(&mut self, id: u64) -> Option<oneshot::Sender<Answer>> {
        let id = usize::try_from(id).ok()?;
        let caller = self.sent.get_mut(id)?.take()?;
        self.free_ids.push(id);
        Some(caller)
    }
}

pub(crate) struct Lane {
    rpc: CacheClient<Channel>,
    address: Arc<str>,
    room: Semaphore,
    state: Mutex<State>,
}

impl Lane {
    pub fn new(rpc: CacheClient<Channel>, address: Arc<str>) -> Arc<Lane> {
        Arc::new(Lane {
            rpc,
            address,
            room: Semaphore::new(MAX_IN_FLIGHT),
            state: Mutex::default(),
        })
    }

    pub fn in_flight(&self) -> usize {
        MAX_IN_FLIGHT - self.room.available_permits()
    }

    /// Queues jobs side by side once there is room, and says which stream will carry them.
    /// Jobs that must follow others on stream `after` are not queued if that one is gone.
    pub async fn submit(
        self: &Arc<Self>,
        jobs: impl ExactSizeIterator<Item = Job>,
        after: Option<Generation>,
    ) -> Option<Generation> {
        let permits = self.room.acquire_many(jobs.len() as u32).await;
        let permits = permits.expect("the semaphore is never closed");
        let mut state = self.lock();
        let generation = state.generation;
        if after.is_some_and(|after| after != generation) {
            return None;
        }
        permits.forget();
        state.queued.extend(jobs);
        if !state.running {
            state.running = true;
            drop(state);
            tokio::spawn(Driver::new(self, generation).run());
        } else {
            wake_sender(state);
        }
        Some(generation)
    }

    /// Ends the stream, since no caller is left.
    pub fn close(&self) {
        let mut state = self.lock();
        state.client_dropped = true;
        wake_sender(state);
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn deliver(&self, replies: Vec<proto::Reply>) {
        let callers: Vec<_> = {
            let mut state = self.lock();
            replies.iter().map(|r| state.take_caller(r.id)).collect()
        };
        self.room.add_permits(callers.iter().flatten().count());
        for (caller, reply) in callers.into_iter().zip(replies) {
            let Some(caller) = caller else { continue };
            let _ = caller.send(match reply.error {
                Some(error) => Err(error.into()),
                None => Ok(reply.results.into_iter().map(Rows::from).collect()),
            });
        }
    }
}

fn wake_sender(mut state: MutexGuard<'_, State>) {
    let sender = state.sender.take();
    drop(state);
    if let Some(sender) = sender {
        sender.wake();
    }
}

/// Opens one stream and reads its replies. However it ends, dropping it answers every caller.
struct Driver {
    lane: Arc<Lane>,
    generation: Generation,
    refusal: Option<Error>,
    cause: String,
}

impl Driver {
    fn new(lane: &Arc<Lane>, generation: Generation) -> Driver {
        Driver {
            lane: lane.clone(),
            generation,
            refusal: None,
            cause: "the stream was closed".into(),
        }
    }

    async fn run(mut self) {
        let mut replies = match self.open().await {
            Ok(replies) => replies,
            Err(error) => {
                self.refusal = Some(error);
                return;
            }
        };
        loop {
            match replies.message().await {
                Ok(Some(batch)) => self.lane.deliver(batch.replies),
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
            let error = match self.lane.rpc.clone().pipeline(batches.fuse()).await {
                Ok(response) => {
                    let _ = accept.send(());
                    return Ok(response.into_inner());
                }
                Err(status) => Error::from_status(&status, &self.lane.address, Effect::Nothing),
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
        let mut state = self.lane.lock();
        state.running = false;
        state.generation.0 += 1;
        state.free_ids.clear();
        let (sent, queued) = (mem::take(&mut state.sent), mem::take(&mut state.queued));
        wake_sender(state);

        let held = sent.iter().flatten().count() + queued.len();
        self.lane.room.add_permits(held);
        let unknown = Error::lost(&self.lane.address, &self.cause, Effect::MayWrite);
        for caller in sent.into_iter().flatten() {
            let _ = caller.send(Err(unknown.clone()));
        }
        if let Some(refusal) = &self.refusal {
            for job in queued {
                let _ = job.reply.send(Err(refusal.clone()));
            }
        }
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
        let mut state = this.lane.lock();
        if state.generation != this.generation || state.client_dropped {
            return Poll::Ready(None);
        }
        if state.queued.is_empty() {
            state.sender = Some(cx.waker().clone());
            return Poll::Pending;
        }
        // The first caller wakes this task at once. Let the others that are runnable join in.
        if !mem::replace(&mut this.yielded, true) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        this.yielded = false;
        let (requests, abandoned) = state.take_batch();
        drop(state);
        this.lane.room.add_permits(abandoned);
        if requests.is_empty() {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(Some(proto::RequestBatch { requests }))
    }
}
