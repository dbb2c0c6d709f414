//! The interactive transactions that hold something, and who waits for whom.

use std::{
    collections::BTreeSet,
    sync::{Arc, Weak},
};

use hashbrown::{HashMap, HashSet};
use hmhybrid_value::{Code, Error};
use tokio::sync::Notify;

use super::{Detour, transaction::Shared};
use crate::{
    schema::TableOid,
    txn::{Locks, Pending, Recheck, TxnId},
};

#[derive(Default)]
pub struct Open {
    /// Never upgraded under the store's lock, which dropping the last handle takes.
    pub handle: Weak<Shared>,
    pub pending: Pending,
    /// Those that it has written, locked or referred to in memory. Forwarded writes to them wait
    /// until it has ended or moved.
    pub tables: BTreeSet<TableOid>,
    /// Its next step has to take it to PostgreSQL.
    pub must_move: bool,
    /// It is there. It keeps its locks here, so that those who want them know to follow.
    pub moved: bool,
    /// Why it was ended from outside.
    pub aborted: Option<Error>,
    pub recheck: Option<Recheck>,
    /// Ends any wait for a lock that it is in.
    pub wake: Arc<Notify>,
    pub waits_for: Vec<TxnId>,
    waiters: Vec<Arc<Notify>>,
}

impl Open {
    fn wake_waiters(&mut self) {
        self.waiters
            .drain(..)
            .for_each(|waiter| waiter.notify_one());
    }
}

#[derive(Default)]
pub struct Roster {
    pub locks: Locks,
    pub open: HashMap<TxnId, Open>,
    /// Told whenever a transaction ends or moves.
    pub departures: Arc<Notify>,
}

impl Roster {
    pub fn all_mut(&mut self) -> impl Iterator<Item = &mut Open> {
        self.open.values_mut()
    }

    pub fn enrol(&mut self, shared: &Arc<Shared>) -> &mut Open {
        let new = || Open {
            handle: Arc::downgrade(shared),
            wake: shared.wake.clone(),
            ..Open::default()
        };
        self.open.entry(shared.id).or_insert_with(new)
    }

    /// Releases all that a transaction holds.
    pub fn close(&mut self, id: TxnId, committed: bool) {
        let Some(mut open) = self.open.remove(&id) else {
            return;
        };
        open.pending.release(&mut self.locks, id);
        if committed && open.pending.moves_rows() {
            self.open
                .values_mut()
                .flat_map(|other| &mut other.recheck)
                .for_each(|recheck| open.pending.amend(recheck));
        }
        open.wake_waiters();
        self.departures.notify_waiters();
    }

    pub fn mark_moved(&mut self, id: TxnId) {
        if let Some(open) = self.open.get_mut(&id) {
            open.moved = true;
            open.waits_for.clear();
            open.wake_waiters();
        }
        self.departures.notify_waiters();
    }

    /// Rolls back the chosen transactions that are still in memory. Each learns at its next step.
    pub fn abort(&mut self, error: &Error, chosen: impl Fn(&Open) -> bool) {
        for (id, open) in self
            .open
            .iter_mut()
            .filter(|(_, open)| !open.moved && chosen(open))
        {
            std::mem::take(&mut open.pending).release(&mut self.locks, *id);
            open.tables.clear();
            open.aborted.get_or_insert_with(|| error.clone());
            open.wake_waiters();
            open.wake.notify_one();
        }
        self.departures.notify_waiters();
    }

    /// Has `me` wait for `holders`, unless that could never end.
    pub fn wait(&mut self, me: TxnId, holders: Vec<TxnId>) -> Detour {
        if holders.iter().any(|holder| self.open[holder].moved) {
            return Detour::Forward;
        }
        let (mut reached, mut due) = (HashSet::new(), holders.clone());
        while let Some(holder) = due.pop() {
            if holder == me {
                return Detour::Failed(
                    Error::new(Code::DEADLOCK, "deadlock detected")
                        .detail("This transaction and another each wait for a row that the other has locked.")
                        .hint("Retry the transaction. Taking rows in one fixed order prevents this."),
                );
            }
            if reached.insert(holder) {
                due.extend(
                    self.open
                        .get(&holder)
                        .into_iter()
                        .flat_map(|open| &open.waits_for),
                );
            }
        }
        let wake = self.open[&me].wake.clone();
        self.open
            .entry(holders[0])
            .and_modify(|holder| holder.waiters.push(wake));
        self.open
            .entry(me)
            .and_modify(|open| open.waits_for = holders);
        Detour::Locked
    }
}
