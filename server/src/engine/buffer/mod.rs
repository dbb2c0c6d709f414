//! Keeps indexes, rows and pending writes within the setting `memory`.
//!
//! Invariant: indexes are whole, and a row that PostgreSQL lacks the latest image of is in memory.
//! Locks: `keeper`, then the store's. The log's and `fetches` are innermost.

mod evict;
mod fetch;
mod fit;
mod log;

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use hmhybrid_value::Error;
use parking_lot::Mutex;
use tokio::{sync::Notify, task::JoinSet};

pub use fetch::{Fetched, Wanted};
pub use fit::{Declined, Filling, Shortfall};
pub use log::Event;

use super::{Engine, state::State};
use crate::{
    limits::{FETCH_CONNECTIONS, PENDING_FACTOR, usable_bytes},
    postgres::Database,
    settings::BufferSettings,
};

pub struct Buffering {
    limit_bytes: usize,
    pub log: log::Log,
    keeper: Mutex<evict::Keeper>,
    fetches: fetch::Fetches,
    database: Database,
    /// Asks for a round of eviction ahead of its time.
    wake: Notify,
    /// Of the table that is being loaded, which is not yet in the store.
    loading_bytes: AtomicUsize,
    /// Of the policies and their curves, at the last round.
    policy_bytes: AtomicUsize,
}

/// What counts against the limit.
#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// Indexes, and all else of a table that cannot be evicted.
    pub fixed_bytes: usize,
    pub row_bytes: usize,
    pub pending_bytes: usize,
    /// Of the policies, and of the idempotency keys.
    pub policy_bytes: usize,
}

impl Usage {
    pub fn total_bytes(self) -> usize {
        self.fixed_bytes + self.row_bytes + self.pending_bytes + self.policy_bytes
    }
}

impl Buffering {
    pub fn new(settings: &BufferSettings, database: &Database) -> Option<Buffering> {
        Some(Buffering {
            limit_bytes: usize::try_from(usable_bytes(settings.memory_bytes?))
                .unwrap_or(usize::MAX),
            log: log::Log::default(),
            keeper: Mutex::new(evict::Keeper::new(settings)),
            fetches: fetch::Fetches::default(),
            database: database.clone(),
            wake: Notify::new(),
            loading_bytes: AtomicUsize::new(0),
            policy_bytes: AtomicUsize::new(0),
        })
    }

    /// One of the `*_PART` fractions of the limit.
    pub fn part(&self, fraction: f64) -> usize {
        (self.limit_bytes as f64 * fraction) as usize
    }
}

impl Engine {
    pub(super) fn usage(&self, state: &State) -> Usage {
        let mut usage = Usage {
            pending_bytes: self.journal.backlog().bytes * PENDING_FACTOR,
            policy_bytes: self.keys.heap_bytes(),
            ..Usage::default()
        };
        if let Some(buffering) = &self.buffering {
            usage.fixed_bytes = buffering.loading_bytes.load(Ordering::Relaxed);
            usage.policy_bytes += buffering.policy_bytes.load(Ordering::Relaxed);
        }
        for (_, table) in state.cached() {
            usage.fixed_bytes += table.fixed_bytes();
            usage.row_bytes += table.row_bytes();
        }
        usage
    }

    /// Evicts and fetches rows. Returns only if one of its tasks panics.
    pub async fn buffer_forever(self: Arc<Self>) -> Error {
        let mut tasks = JoinSet::new();
        if self.buffering.is_some() {
            tasks.spawn(self.clone().evict_forever());
            for _ in 0..FETCH_CONNECTIONS {
                tasks.spawn(self.clone().fetch_forever());
            }
        }
        match tasks.join_next().await {
            Some(Err(panic)) => super::panicked(panic),
            _ => std::future::pending().await,
        }
    }

    fn limited(&self) -> &Buffering {
        self.buffering.as_ref().expect("memory is limited")
    }
}
