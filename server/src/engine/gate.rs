//! Lets a table be written either behind or in PostgreSQL, never both at once.
//!
//! Short work on the two sides takes turns, so neither starves and the table keeps returning to
//! memory. Behind long work in PostgreSQL nobody waits: writes are forwarded until it ends.
//! Every wait here is bounded, so gates can be taken in any order.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use tokio::{
    sync::watch,
    time::{Instant, timeout_at},
};

use crate::limits::PATIENCE;

#[derive(Default)]
struct Traffic {
    /// When each pause began, oldest first.
    pauses: Vec<Instant>,
    waiting_writers: usize,
}

impl Traffic {
    fn patience_ends(&self) -> Option<Instant> {
        self.pauses.first().map(|&oldest| oldest + PATIENCE)
    }
}

#[derive(Default)]
pub struct Gate {
    /// All that a write to an unpaused table looks at.
    pauses: AtomicUsize,
    traffic: watch::Sender<Traffic>,
}

/// While it lives, no new transaction writes the table in memory.
pub struct Pause(Arc<Gate>, Instant);

/// While it lives, new pauses hold back for a while.
pub struct Place(Arc<Gate>);

impl Gate {
    pub fn is_paused(&self) -> bool {
        self.pauses.load(Ordering::SeqCst) > 0
    }

    /// A write that has already passed [`Gate::is_paused`] ends before the store's lock is free.
    /// One that holds up others already is not `polite`.
    pub async fn pause(self: Arc<Self>, polite: bool) -> Pause {
        if polite {
            let mut traffic = self.traffic.subscribe();
            let deadline = traffic
                .borrow()
                .patience_ends()
                .unwrap_or_else(|| Instant::now() + PATIENCE);
            let _ = timeout_at(
                deadline,
                traffic.wait_for(|traffic| traffic.waiting_writers == 0),
            )
            .await;
        }
        let now = Instant::now();
        self.traffic.send_modify(|traffic| traffic.pauses.push(now));
        self.pauses.fetch_add(1, Ordering::SeqCst);
        Pause(self, now)
    }

    /// Waits for the pauses to end. `None` if one has lasted too long.
    pub async fn turn(self: Arc<Self>) -> Option<Place> {
        let mut traffic = self.traffic.subscribe();
        self.traffic
            .send_modify(|traffic| traffic.waiting_writers += 1);
        let place = Place(self);
        let at_latest = Instant::now() + 2 * PATIENCE;
        loop {
            let Some(deadline) = traffic.borrow_and_update().patience_ends() else {
                return Some(place);
            };
            let deadline = deadline.min(at_latest);
            if deadline <= Instant::now() {
                return None;
            }
            let _ = timeout_at(deadline, traffic.changed()).await;
        }
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        self.0.pauses.fetch_sub(1, Ordering::SeqCst);
        self.0.traffic.send_modify(|traffic| {
            let at = traffic.pauses.iter().position(|began| *began == self.1);
            traffic
                .pauses
                .remove(at.expect("a pause is listed while it lives"));
        });
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.0.traffic.send_if_modified(|traffic| {
            traffic.waiting_writers -= 1;
            traffic.waiting_writers == 0
        });
    }
}
