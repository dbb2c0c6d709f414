//! Takes the driver's events, and hands out actions.
//!
//! Invariants: fragments cached or in flight never exceed the cache. One in flight or in use is
//! never evicted. While a subquery of an unpaused query remains, something is in flight, is running
//! or can be polled.

mod check;
mod decide;
mod snapshot;

use std::collections::{BTreeSet, VecDeque};

use hmhybrid_value::Result;

use crate::drives::{Drives, ONLY_PLATTER};
use crate::graph::{Graph, Place};
use crate::policy::{Lack, Patience, View};
use crate::queue::{Query, Stage};
use crate::{
    Action, Device, Failed, Fragment, FragmentId, Limits, QueryId, Strategy, Subquery, SubqueryId,
};

pub use snapshot::{Counters, DriveStatus, QueryStatus, Snapshot};

/// One scheduler serves all queries on a device. It ignores reports about what it does not know.
pub struct Scheduler {
    cache_bytes: u64,
    strategy: Strategy,
    limits: Limits,
    graph: Graph,
    drives: Drives,
    patience: Patience,
    /// Queries with subqueries set aside until the overdue one is served.
    deferred: BTreeSet<QueryId>,
    /// Forgotten, but still to be evicted.
    gone: BTreeSet<FragmentId>,
    /// The rest of one plan.
    outbox: VecDeque<Action>,
    /// Why no fetch could start, until something happens that might change that.
    lack: Option<Lack>,
    submitted: u64,
    counters: Counters,
}

impl Scheduler {
    pub fn new(device: Device, cache_bytes: u64, strategy: Strategy) -> Scheduler {
        Scheduler::with_limits(device, cache_bytes, strategy, Limits::default())
    }

    pub fn with_limits(
        device: Device,
        cache_bytes: u64,
        strategy: Strategy,
        limits: Limits,
    ) -> Scheduler {
        Scheduler {
            cache_bytes,
            strategy,
            limits,
            graph: Graph::new(strategy),
            drives: Drives::new(device),
            patience: Patience::new(limits.patience),
            deferred: BTreeSet::new(),
            gone: BTreeSet::new(),
            outbox: VecDeque::new(),
            lack: None,
            submitted: 0,
            counters: Counters::default(),
        }
    }

    pub fn device(&self) -> &Device {
        &self.drives.device
    }

    /// Starts a query, or adds to one, and returns an id for each subquery, in order.
    ///
    /// An error adds none of them. A query ends by itself when its last subquery does.
    pub fn submit(&mut self, query: QueryId, subqueries: &[Subquery]) -> Result<Vec<SubqueryId>> {
        self.check(subqueries)?;
        let has_platters = self.device().platters.is_some();
        let platter = |f: &Fragment| {
            if has_platters {
                f.platter
            } else {
                ONLY_PLATTER
            }
        };
        let mut ids = Vec::with_capacity(subqueries.len());
        for subquery in subqueries {
            let id = SubqueryId(self.submitted);
            self.submitted += 1;
            self.graph.add(id, query, subquery, platter);
            for fragment in subquery.fragments() {
                self.gone.remove(&fragment.id);
            }
            ids.push(id);
        }
        self.admit(query);
        Ok(ids)
    }

    /// Drops a query's subqueries. Those that are running still need their [`Self::finished`].
    pub fn cancel(&mut self, query: QueryId) {
        for id in self.not_running(query) {
            self.graph.remove(id);
        }
        self.deferred.remove(&query);
        self.lack = None;
    }

    /// Says that a query's client has stopped reading. Until [`Self::resume`], or until the query
    /// has no subqueries left, nothing is fetched, kept or started for it, and the others do not
    /// wait for what it has running.
    ///
    /// The query loses its share in the others' fetches, so call this after a second or so of
    /// waiting, not at every full buffer.
    pub fn pause(&mut self, query: QueryId) {
        if self.graph.queue.queries.contains_key(&query) && self.graph.queue.paused.insert(query) {
            for id in self.not_running(query) {
                self.graph.set_stage(id, Stage::Aside);
            }
            self.lack = None;
        }
    }

    pub fn resume(&mut self, query: QueryId) {
        if self.graph.queue.paused.remove(&query) {
            self.admit(query);
        }
    }

    /// The next thing to do. Call it after every event, until it returns `None`.
    pub fn poll(&mut self) -> Option<Action> {
        if self.outbox.is_empty() && self.lack.is_none() {
            self.decide();
        }
        self.outbox.pop_front().or_else(|| {
            let most = self.limits.running_per_query.max(1);
            let (query, subquery) = self.graph.queue.runnable(most)?;
            self.graph.set_stage(subquery, Stage::Running);
            Some(Action::Run { query, subquery })
        })
    }

    pub fn fetched(&mut self, fragment: FragmentId) {
        if self.drives.finish(fragment) {
            self.graph.set_place(fragment, Place::Cached);
            self.lack = None;
        }
    }

    /// Frees the drive and the room, and drops just the subqueries that need this fragment. A later
    /// subquery on it makes a new attempt.
    #[must_use = "the subqueries' queries must be told"]
    pub fn fetch_failed(&mut self, fragment: FragmentId) -> Vec<Failed> {
        if !self.drives.finish(fragment) {
            return Vec::new();
        }
        self.counters.failed_fetches += 1;
        let failed = self.fail_users(fragment);
        self.graph.set_place(fragment, Place::Absent);
        self.gone.remove(&fragment);
        failed
    }

    /// Reports that a running subquery ended, well or badly.
    pub fn finished(&mut self, subquery: SubqueryId) {
        if self.graph.stage(subquery) == Some(Stage::Running) {
            let frees = self.graph.needs(subquery).any(|node| node.claims == 1);
            // What paused queries hold decides who is at the front of the line.
            let is_usual = self.graph.queue.paused.is_empty() && self.gone.is_empty();
            self.graph.remove(subquery);
            let persists = |&lack: &Lack| is_usual && !(frees && self.view().may_be_met(lack));
            self.lack = self.lack.filter(persists);
            self.counters.finished_subqueries += 1;
        }
    }

    /// Says that a fragment no longer exists. Drops the subqueries on it that are not running, and
    /// evicts it once it is neither in use nor in flight.
    #[must_use = "the subqueries' queries must be told"]
    pub fn forget(&mut self, fragment: FragmentId) -> Vec<Failed> {
        let failed = self.fail_users(fragment);
        if self.graph.find(fragment).is_some() {
            self.gone.insert(fragment);
        }
        failed
    }

    fn fail_users(&mut self, fragment: FragmentId) -> Vec<Failed> {
        let users = self.graph.find(fragment).into_iter().flat_map(|n| &n.users);
        let failed: Vec<_> = users
            .filter(|&&user| self.graph.stage(user) != Some(Stage::Running))
            .map(|&subquery| Failed {
                query: self.graph.query_of(subquery),
                subquery,
            })
            .collect();
        for failure in &failed {
            self.graph.remove(failure.subquery);
        }
        self.counters.failed_subqueries += failed.len() as u64;
        self.lack = None;
        failed
    }

    fn not_running(&self, query: QueryId) -> Vec<SubqueryId> {
        let query = self.graph.queue.queries.get(&query);
        query.map(Query::not_running).unwrap_or_default()
    }

    fn view(&self) -> View<'_> {
        View::new(
            &self.graph,
            &self.drives,
            self.cache_bytes,
            self.strategy,
            self.limits.weighed,
        )
    }
}
