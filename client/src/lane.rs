//! Shares one Pipeline stream among many callers, and opens another when it is lost.
//!
//! Invariant: a request is sent at most once. Each one-request transaction holds permits of
//! `room` until it is answered, fails, or is dropped unsent. An interactive one holds a permit of
//! `seats` from its first step to the answer to its last.
//! Locks: `state` alone, never across an `.await`.
//! Lost stream: what was sent and may have committed fails with 08007, and all else with 08006.

use std::collections::VecDeque;
use std::mem;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::driver::Driver;
use crate::error::Effect;
use crate::job::{Caller, Job, Kind};
use crate::limits::{MAX_BATCH_BYTES, MAX_IN_FLIGHT, MAX_OPEN_TRANSACTIONS};
use crate::link::Link;
use crate::{Error, Rows, proto};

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
    sent: Vec<Option<Caller>>,
    free_ids: Vec<usize>,
    sender: Option<Waker>,
    client_dropped: bool,
}

impl State {
    /// Moves queued jobs into a batch. Also adds up the room of those whose callers have gone.
    fn take_batch(&mut self) -> (Vec<proto::Request>, usize) {
        let mut requests = Vec::with_capacity(self.queued.len());
        let (mut bytes, mut abandoned) = (0, 0);
        while let Some(mut job) = self
            .queued
            .pop_front_if(|job| bytes == 0 || bytes + job.bytes <= MAX_BATCH_BYTES)
        {
            if job.is_abandoned() {
                abandoned += job.caller.room;
                continue;
            }
            let id = self.free_ids.pop().unwrap_or_else(|| {
                self.sent.push(None);
                self.sent.len() - 1
            });
            self.sent[id] = Some(job.caller);
            job.request.id = id as u64;
            bytes += job.bytes;
            requests.push(job.request);
        }
        (requests, abandoned)
    }

    fn take_caller(&mut self, id: u64) -> Option<Caller> {
        let id = usize::try_from(id).ok()?;
        let caller = self.sent.get_mut(id)?.take()?;
        self.free_ids.push(id);
        Some(caller)
    }
}

pub(crate) struct Lane {
    pub link: Link,
    room: Semaphore,
    seats: Arc<Semaphore>,
    last_transaction: AtomicU64,
    state: Mutex<State>,
}

impl Lane {
    pub fn new(link: Link) -> Arc<Lane> {
        Arc::new(Lane {
            link,
            room: Semaphore::new(MAX_IN_FLIGHT),
            seats: Arc::new(Semaphore::new(MAX_OPEN_TRANSACTIONS)),
            last_transaction: AtomicU64::new(0),
            state: Mutex::default(),
        })
    }

    /// Transactions of both kinds.
    pub fn in_flight(&self) -> usize {
        let free = self.room.available_permits() + self.seats.available_permits();
        MAX_IN_FLIGHT + MAX_OPEN_TRANSACTIONS - free
    }

    /// Queues jobs side by side once there is room, and says which stream will carry them.
    /// Jobs that must follow others on stream `after` are not queued if that one is gone.
    pub async fn submit(
        self: &Arc<Self>,
        jobs: impl AsRef<[Job]> + IntoIterator<Item = Job>,
        after: Option<Generation>,
    ) -> Option<Generation> {
        let room: usize = jobs.as_ref().iter().map(|job| job.caller.room).sum();
        let permits = self.room.acquire_many(room as u32).await;
        let permits = permits.expect("the semaphore is never closed");
        let stream = self.queue(jobs, after)?;
        permits.forget();
        Some(stream)
    }

    /// Waits until another interactive transaction may open, and names it.
    pub async fn admit_transaction(&self) -> (u64, OwnedSemaphorePermit) {
        let seat = self.seats.clone().acquire_owned().await;
        let id = self.last_transaction.fetch_add(1, Ordering::Relaxed) + 1;
        (id, seat.expect("the semaphore is never closed"))
    }

    /// As [`Lane::submit`], for a step of an admitted transaction, which needs no room.
    pub fn submit_step(
        self: &Arc<Self>,
        job: Job,
        after: Option<Generation>,
    ) -> Option<Generation> {
        self.queue([job], after)
    }

    fn queue(
        self: &Arc<Self>,
        jobs: impl IntoIterator<Item = Job>,
        after: Option<Generation>,
    ) -> Option<Generation> {
        let mut state = self.lock();
        let generation = state.generation;
        if after.is_some_and(|after| after != generation) {
            return None;
        }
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

    /// The next requests for stream `generation`, or `None` if it is to end.
    pub fn poll_batch(
        &self,
        generation: Generation,
        yielded: &mut bool,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Vec<proto::Request>>> {
        let mut state = self.lock();
        if state.generation != generation || state.client_dropped {
            return Poll::Ready(None);
        }
        if state.queued.is_empty() {
            state.sender = Some(cx.waker().clone());
            return Poll::Pending;
        }
        // The first caller wakes this task at once. Let the others that are runnable join in.
        if !mem::replace(yielded, true) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        *yielded = false;
        let (requests, abandoned) = state.take_batch();
        drop(state);
        self.room.add_permits(abandoned);
        if requests.is_empty() {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(Some(requests))
    }

    pub fn deliver(&self, replies: Vec<proto::Reply>) {
        let callers: Vec<_> = {
            let mut state = self.lock();
            replies.iter().map(|r| state.take_caller(r.id)).collect()
        };
        self.give_back_room(callers.iter().flatten());
        for (caller, reply) in callers.into_iter().zip(replies) {
            let Some(caller) = caller else { continue };
            let _ = caller.reply.send(match reply.error {
                Some(error) => Err(error.into()),
                None => Ok(reply.results.into_iter().map(Rows::from).collect()),
            });
        }
    }

    /// Fails every request. `refusal` is why the stream never opened, if it did not.
    pub fn lose_stream(&self, cause: &str, refusal: Option<&Error>, rest_unread: bool) {
        let mut state = self.lock();
        state.running = false;
        state.generation.0 += 1;
        state.free_ids.clear();
        let (sent, queued) = (mem::take(&mut state.sent), mem::take(&mut state.queued));
        wake_sender(state);

        self.give_back_room(sent.iter().flatten());
        self.give_back_room(queued.iter().map(|job| &job.caller));
        for caller in sent.into_iter().flatten() {
            let effect = match caller.kind {
                Kind::Whole if rest_unread => Effect::Nothing,
                Kind::Whole | Kind::Commit if !rest_unread => Effect::MayWrite,
                _ => Effect::Uncommitted,
            };
            let error = Error::lost(&self.link.address, cause, effect);
            let _ = caller.reply.send(Err(error));
        }
        if let Some(refusal) = refusal {
            for job in queued {
                let _ = job.caller.reply.send(Err(refusal.clone()));
            }
        }
    }

    fn give_back_room<'a>(&self, callers: impl Iterator<Item = &'a Caller>) {
        self.room
            .add_permits(callers.map(|caller| caller.room).sum());
    }
}

fn wake_sender(mut state: MutexGuard<'_, State>) {
    let sender = state.sender.take();
    drop(state);
    if let Some(sender) = sender {
        sender.wake();
    }
}
