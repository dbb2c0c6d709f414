//! Carries references to the buffer policy, so that a hit never takes the policy's lock.
//!
//! Each thread writes its reads to a stripe of its own, and drops them if that is full. Rows that
//! come and go are never dropped: the policy would not evict a row that it had not heard of.

use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use crate::{
    engine::ClientId,
    limits::{LOG_STRIPES, MAX_LOGGED_HITS},
    store::Place,
};

#[derive(Clone, Copy)]
pub enum Event {
    Used(ClientId),
    /// It is in memory, whether or not a call has used it.
    Arrived,
    Removed,
}

pub type Entries = Vec<(Place, Event)>;

/// Has a cache line to itself.
#[derive(Default)]
#[repr(align(128))]
struct Stripe(Mutex<Entries>);

#[derive(Default)]
pub struct Log {
    reads: [Stripe; LOG_STRIPES],
    /// In commit order, since whoever adds to it holds the store's write lock.
    writes: Stripe,
    /// Fetched rows that their callers are done with.
    pub(super) fetched: std::sync::Arc<Mutex<Entries>>,
}

fn own_stripe() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Ordering::Relaxed) % LOG_STRIPES);
    STRIPE.with(|stripe| *stripe)
}

impl Log {
    /// Returns whether the log is due to be taken.
    pub(super) fn hits(&self, rows: &[Place], client: ClientId, writing: bool) -> bool {
        let stripe = match writing {
            true => &self.writes,
            false => &self.reads[own_stripe()],
        };
        let entries = &mut *stripe.0.lock();
        let room = MAX_LOGGED_HITS.saturating_sub(entries.len());
        let kept = rows.iter().take(room);
        entries.extend(kept.map(|&place| (place, Event::Used(client))));
        entries.len() >= MAX_LOGGED_HITS / 4
    }

    /// The caller holds the store's write lock.
    pub fn changes(&self, changes: impl Iterator<Item = (Place, Event)>) {
        self.writes.0.lock().extend(changes);
    }

    /// A fetched row comes after the use that it was fetched for.
    pub(super) fn take(&self) -> impl Iterator<Item = (Place, Event)> {
        let fetched = std::mem::take(&mut *self.fetched.lock());
        let stripes = self.reads.iter().chain([&self.writes]);
        stripes
            .flat_map(|stripe| std::mem::take(&mut *stripe.0.lock()))
            .chain(fetched)
    }
}
