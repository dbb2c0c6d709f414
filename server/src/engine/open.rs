//! The interactive transactions that hold something, and who waits for whom.
//!
//! Invariant: if a waiter in a lock's queue could go on, one such has been woken. It wakes the next
//! when it leaves the queue, so a hot row is handed on in turn and no crowd stampedes for it.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::{Arc, Weak},
};

use hashbrown::{HashMap, HashSet};
use hmhybrid_value::{Code, Error};
use tokio::sync::Notify;

use super::{Detour, transaction::Shared};
use crate::{
    schema::TableOid,
    txn::{Lockable, Locks, Need, Pending, Recheck, TxnId},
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
    /// Set while it is in that lock's queue.
    wants: Option<(Lockable, Need)>,
}

#[derive(Default)]
pub struct Roster {
    pub locks: Locks,
    pub open: HashMap<TxnId, Open>,
    queues: HashMap<Lockable, VecDeque<(TxnId, Need)>>,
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
        self.release(id, committed);
        self.open.remove(&id);
    }

    fn release(&mut self, id: TxnId, committed: bool) {
        let Some(open) = self.open.get_mut(&id) else {
            return;
        };
        let pending = std::mem::take(&mut open.pending);
        for of in pending.held() {
            self.locks.release(of, id);
        }
        self.stop_waiting(id);
        if committed {
            self.follow_moves(&pending);
        }
        if !self.queues.is_empty() {
            for of in pending.held() {
                self.hand_on(of, || committed && pending.vacates(of));
            }
        }
        self.departures.notify_waiters();
    }

    /// Tells the statements that wait where a commit has taken their rows.
    pub fn follow_moves(&mut self, committed: &Pending) {
        if committed.moves_rows() {
            let rechecks = self.open.values_mut().flat_map(|open| &mut open.recheck);
            rechecks.for_each(|recheck| committed.amend(recheck));
        }
    }

    /// After a release. Those who wanted an outcome, or a row that has left, are done with this
    /// lock and must not wait for its next holder.
    fn hand_on(&mut self, of: &Lockable, vacated: impl FnOnce() -> bool) {
        let Some(queue) = self.queues.get_mut(of) else {
            return;
        };
        let vacated = vacated();
        queue.retain(|(id, need)| {
            let done = vacated || matches!(need, Need::Outcome);
            if done && let Some(open) = self.open.get_mut(id) {
                open.wants = None;
                open.wake.notify_one();
            }
            !done
        });
        self.wake_next(of);
    }

    fn wake_next(&mut self, of: &Lockable) {
        let Some(queue) = self.queues.get(of) else {
            return;
        };
        let holders = self.locks.holders(of);
        let mut waiters = queue.iter();
        match waiters.find(|(id, need)| !self.keeps_waiting(holders.blocking(Some(*id), *need))) {
            Some((next, _)) => self.open[next].wake.notify_one(),
            None if queue.is_empty() => drop(self.queues.remove(of)),
            None => {}
        }
    }

    /// The wait for a holder that has moved goes on in PostgreSQL.
    fn keeps_waiting(&self, blockers: impl Iterator<Item = TxnId>) -> bool {
        let mut blockers = blockers.peekable();
        blockers.peek().is_some() && blockers.all(|holder| !self.open[&holder].moved)
    }

    fn blockers(&self, id: TxnId) -> impl Iterator<Item = TxnId> {
        let wants = self.open[&id].wants.iter();
        wants.flat_map(move |(of, need)| self.locks.holders(of).blocking(Some(id), *need))
    }

    /// How many wait for a lock in memory.
    pub fn waiting(&self) -> usize {
        let queued = self.queues.values().flatten();
        queued
            .filter(|(id, _)| self.keeps_waiting(self.blockers(*id)))
            .count()
    }

    pub fn stop_waiting(&mut self, id: TxnId) {
        let Some((of, _)) = self.open.get_mut(&id).and_then(|open| open.wants.take()) else {
            return;
        };
        let queue = self.queues.get_mut(&of).expect("a waiter is in its queue");
        let at = queue.iter().position(|(waiter, _)| *waiter == id);
        queue.remove(at.expect("a waiter is in its queue"));
        self.wake_next(&of);
    }

    pub fn mark_moved(&mut self, id: TxnId) {
        if let Some(open) = self.open.get_mut(&id) {
            open.moved = true;
            for of in open.pending.held().to_vec() {
                self.wake_next(&of);
            }
        }
        self.departures.notify_waiters();
    }

    /// Rolls back the chosen transactions that are still in memory. Each learns at its next step.
    pub fn abort(&mut self, error: &Error, chosen: impl Fn(&Open) -> bool) {
        let mut aborted = Vec::new();
        for (id, open) in &mut self.open {
            if !open.moved && chosen(open) {
                open.tables.clear();
                open.aborted.get_or_insert_with(|| error.clone());
                open.wake.notify_one();
                aborted.push(*id);
            }
        }
        aborted.into_iter().for_each(|id| self.release(id, false));
    }

    /// Has `me` wait for a lock, unless that could never end. A second try keeps its place.
    pub fn wait(&mut self, me: TxnId, of: Lockable, need: Need) -> Detour {
        let wants = Some((of.clone(), need));
        if self.open[&me].wants == wants {
            // It was woken for nothing, but another may need less than it does.
            self.wake_next(&of);
        } else {
            self.stop_waiting(me);
            self.queues.entry(of).or_default().push_back((me, need));
            self.open.entry(me).and_modify(|open| open.wants = wants);
        }
        if !self.keeps_waiting(self.blockers(me)) {
            return Detour::Forward;
        }
        let (mut reached, mut due) = (HashSet::new(), Vec::from_iter(self.blockers(me)));
        while let Some(holder) = due.pop() {
            if holder == me {
                return Detour::Failed(
                    Error::new(Code::DEADLOCK, "deadlock detected")
                        .detail("This transaction and another each wait for a row that the other has locked.")
                        .hint("Retry the transaction. Taking rows in one fixed order prevents this."),
                );
            }
            if reached.insert(holder) {
                due.extend(self.blockers(holder));
            }
        }
        Detour::Locked
    }
}
