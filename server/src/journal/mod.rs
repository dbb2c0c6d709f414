//! The queue of committed transactions, from commit to durable to flushed.
//!
//! Invariant: flushed <= durable <= committed, and the queue holds exactly the commits above
//! flushed. Only durable groups are flushed.
//! Locks: the store's, then the queue's. Neither is held across an `.await`.
//! Crash: commits above durable are lost, and none of them was acknowledged (but for
//! `durability = async`).

pub mod append;
pub mod record;

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::{
    limits::{FIRST_BACKLOG_BYTES, GROUP_BYTES, MAX_BACKLOG_BYTES, MIN_BACKLOG_BYTES},
    store::CommitSeq,
};

/// Consecutive transactions that become durable together, as one row of the journal table.
#[derive(Clone)]
pub struct Group {
    pub first: CommitSeq,
    pub last: CommitSeq,
    pub payload: Bytes,
}

struct Queue {
    committed: CommitSeq,
    /// The group that commits are joining, with its first commit and the time of that.
    open: Vec<u8>,
    opened: Option<(CommitSeq, Instant)>,
    sealed: VecDeque<(Group, Instant)>,
    backlog_bytes: usize,
    flushed_bytes: u64,
    /// What the flusher can clear in time.
    allowed_bytes: usize,
    /// What the memory limit has room for.
    ceiling_bytes: usize,
}

impl Queue {
    fn most_bytes(&self) -> usize {
        self.allowed_bytes.min(self.ceiling_bytes)
    }

    fn seal(&mut self) {
        if let Some((first, since)) = self.opened.take() {
            let payload = Bytes::copy_from_slice(&self.open);
            self.open.clear();
            self.sealed.push_back((
                Group {
                    first,
                    last: self.committed,
                    payload,
                },
                since,
            ));
        }
    }

    fn lag(&self, now: Instant) -> Duration {
        let oldest = self.sealed.front().map(|(_, since)| *since);
        let oldest = oldest.or(self.opened.map(|(_, since)| since));
        oldest.map_or(Duration::ZERO, |since| now.saturating_duration_since(since))
    }
}

/// Whether writers may go ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pressure {
    None,
    /// The oldest pending write nears the bound on lag.
    Lagging,
    /// The flusher could not clear more within the bound, or memory has no room for more.
    Full,
}

pub struct Backlog {
    pub committed: CommitSeq,
    pub bytes: usize,
    pub allowed_bytes: usize,
    /// Of all the records that have left the queue.
    pub flushed_bytes: u64,
    pub lag: Duration,
}

pub struct Journal {
    queue: Mutex<Queue>,
    max_lag: Duration,
    committed: Notify,
    /// Asks the flusher not to wait for its interval.
    pub hurry: Notify,
    pub durable: watch::Sender<CommitSeq>,
    pub flushed: watch::Sender<CommitSeq>,
}

impl Journal {
    pub fn new(flushed: CommitSeq, max_lag: Duration) -> Journal {
        Journal {
            queue: Mutex::new(Queue {
                committed: flushed,
                open: Vec::new(),
                opened: None,
                sealed: VecDeque::new(),
                backlog_bytes: 0,
                flushed_bytes: 0,
                allowed_bytes: FIRST_BACKLOG_BYTES,
                ceiling_bytes: usize::MAX,
            }),
            max_lag,
            committed: Notify::new(),
            hurry: Notify::new(),
            durable: watch::Sender::new(flushed),
            flushed: watch::Sender::new(flushed),
        }
    }

    /// Queues a commit. The caller holds the store's write lock, which fixes the order.
    pub fn push(&self, seq: CommitSeq, record: &[u8], now: Instant) {
        let mut queue = self.queue.lock();
        assert_eq!(seq, queue.committed.next(), "commits are queued in order");
        queue.committed = seq;
        let before = queue.open.len();
        record::frame(&mut queue.open, record);
        queue.backlog_bytes += queue.open.len() - before;
        if queue.opened.is_none() {
            queue.opened = Some((seq, now));
            self.committed.notify_one();
            if queue.backlog_bytes > queue.most_bytes() / 2 {
                self.hurry.notify_one();
            }
        }
        if queue.open.len() >= GROUP_BYTES {
            queue.seal();
        }
    }

    pub fn pressure(&self, now: Instant) -> Pressure {
        let queue = self.queue.lock();
        if queue.backlog_bytes > queue.most_bytes() {
            Pressure::Full
        } else if queue.lag(now) > self.max_lag * 3 / 4 {
            Pressure::Lagging
        } else {
            Pressure::None
        }
    }

    /// Writers wait while the backlog is above `bytes`.
    pub fn set_ceiling(&self, bytes: usize) {
        self.queue.lock().ceiling_bytes = bytes;
    }

    pub fn backlog(&self) -> Backlog {
        let queue = self.queue.lock();
        Backlog {
            committed: queue.committed,
            bytes: queue.backlog_bytes,
            allowed_bytes: queue.most_bytes(),
            flushed_bytes: queue.flushed_bytes,
            lag: queue.lag(Instant::now()),
        }
    }

    /// Waits for the oldest group that is not yet durable.
    async fn next_group(&self) -> Group {
        loop {
            let durable = *self.durable.borrow();
            {
                let mut queue = self.queue.lock();
                let at = queue
                    .sealed
                    .partition_point(|(group, _)| group.last <= durable);
                if at == queue.sealed.len() {
                    queue.seal();
                }
                if let Some((group, _)) = queue.sealed.get(at) {
                    return group.clone();
                }
            }
            self.committed.notified().await;
        }
    }

    /// The oldest durable groups, up to the one that crosses `limit_bytes`.
    pub fn flushable(&self, limit_bytes: usize) -> Vec<Group> {
        let durable = *self.durable.borrow();
        let mut bytes = 0;
        let queue = self.queue.lock();
        let groups = queue.sealed.iter().map(|(group, _)| group);
        let taken = groups.take_while(|group| {
            let room = bytes < limit_bytes;
            bytes += group.payload.len();
            room && group.last <= durable
        });
        taken.cloned().collect()
    }

    /// Forgets the commits up to `mark`, which reached their tables in a flush that `took` so long.
    pub fn release(&self, mark: CommitSeq, took: Duration) {
        let mut queue = self.queue.lock();
        let count = queue
            .sealed
            .partition_point(|(group, _)| group.last <= mark);
        let bytes: usize = queue
            .sealed
            .drain(..count)
            .map(|(g, _)| g.payload.len())
            .sum();
        queue.backlog_bytes -= bytes;
        queue.flushed_bytes += bytes as u64;
        // Allow what the flusher clears in half the bound. A small flush says little about that,
        // being mostly overhead, unless it was slow.
        let budget = self.max_lag / 2;
        let clears = (bytes as f64 * budget.div_duration_f64(took)) as usize;
        if clears > queue.allowed_bytes || took > budget / 4 {
            let grown = queue.allowed_bytes * 2;
            queue.allowed_bytes = clears
                .min(grown)
                .clamp(MIN_BACKLOG_BYTES, MAX_BACKLOG_BYTES);
        }
        drop(queue);
        self.flushed.send_replace(mark);
    }
}
