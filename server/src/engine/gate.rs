//! Lets an owned table be written either behind or by forwarded transactions, never both at once.
//!
//! Each side shares the gate among its own, and the two take turns, so neither starves. A write
//! to a table that nobody has paused reads one counter and never meets the gate.
//! Locks: several gates are taken in the order of their tables' OIDs.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared, WeakShared},
};
use parking_lot::Mutex;
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock};

type Held = BoxFuture<'static, Arc<OwnedRwLockWriteGuard<()>>>;

#[derive(Default)]
pub struct Gate {
    lock: Arc<RwLock<()>>,
    pauses: AtomicUsize,
    /// The turn that waiting writers share.
    next_turn: Mutex<Option<WeakShared<Held>>>,
}

/// While it lives, the table takes no writes in memory.
pub struct Pause {
    gate: Arc<Gate>,
    _shared: OwnedRwLockReadGuard<()>,
}

/// While it lives, the table is not paused.
pub struct Turn {
    _held: Arc<OwnedRwLockWriteGuard<()>>,
}

impl Gate {
    pub fn is_paused(&self) -> bool {
        self.pauses.load(Ordering::SeqCst) > 0
    }

    /// A write that has already passed [`Gate::is_paused`] ends before the store's lock is free.
    pub async fn pause(self: Arc<Self>) -> Pause {
        let shared = self.lock.clone().read_owned().await;
        self.pauses.fetch_add(1, Ordering::SeqCst);
        Pause {
            gate: self,
            _shared: shared,
        }
    }

    pub async fn turn(&self) -> Turn {
        let turn: Shared<Held> = {
            let mut next = self.next_turn.lock();
            next.as_ref()
                .and_then(WeakShared::upgrade)
                .unwrap_or_else(|| {
                    let turn = self
                        .lock
                        .clone()
                        .write_owned()
                        .map(Arc::new)
                        .boxed()
                        .shared();
                    *next = turn.downgrade();
                    turn
                })
        };
        Turn { _held: turn.await }
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        self.gate.pauses.fetch_sub(1, Ordering::SeqCst);
    }
}
