//! Takes the driver's events, and turns the policy's plans into actions.
//!
//! Invariants: fragments cached or in flight never exceed the cache. One in flight or in use is
//! never evicted. While a subquery of an unpaused query remains, something is in flight, is running
//! or can be polled.

use std::collections::{BTreeSet, VecDeque};

use hmhybrid_value::{Code, Error, Result};
use rustc_hash::FxHashMap;

use crate::drives::{Drives, ONLY_PLATTER};
use crate::graph::{Graph, Place};
use crate::policy::{Patience, Plan, View};
use crate::queue::{Query, Stage};
use crate::{
    Action, Counters, Device, DriveStatus, Failed, Fragment, FragmentId, Limits, QueryId,
    QueryStatus, Snapshot, Strategy, Subquery, SubqueryId,
};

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
    /// No fetch could start, and nothing has happened since that might change that.
    settled: bool,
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
            settled: true,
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
        self.settled = false;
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
            self.settled = false;
        }
    }

    pub fn resume(&mut self, query: QueryId) {
        if self.graph.queue.paused.remove(&query) {
            self.admit(query);
        }
    }

    /// The next thing to do. Call it after every event, until it returns `None`.
    pub fn poll(&mut self) -> Option<Action> {
        if self.outbox.is_empty() && !self.settled {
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
            self.settled = false;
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
            let paused = &self.graph.queue.paused;
            self.settled &= !frees && !paused.contains(&self.graph.query_of(subquery));
            self.graph.remove(subquery);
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

    pub fn counters(&self) -> Counters {
        self.counters
    }

    pub fn snapshot(&self) -> Snapshot {
        let totals = &self.graph.index.totals;
        let in_flight = self.drives.all.len() - self.drives.idle().count();
        let drives = self.drives.all.iter().map(|drive| DriveStatus {
            platter: self.device().platters.and(drive.platter),
            fetching: drive.fetching,
        });
        let queue = &self.graph.queue;
        let queries = queue.queries.iter().map(|(&id, query)| {
            let count = |stage| query.at(stage).len();
            QueryStatus {
                query: id,
                paused: queue.paused.contains(&id),
                waiting: count(Stage::Aside) + count(Stage::Waiting) + count(Stage::Arriving),
                ready: count(Stage::Ready),
                running: count(Stage::Running),
            }
        });
        Snapshot {
            cache_bytes: self.cache_bytes,
            used_bytes: totals.resident_bytes as u64,
            cached_fragments: totals.resident as usize - in_flight,
            pressure: self.view().pressure(),
            drives: drives.collect(),
            queries: queries.collect(),
            counters: self.counters,
        }
    }

    fn check(&self, subqueries: &[Subquery]) -> Result<()> {
        let (queued, added) = (self.graph.subqueries(), subqueries.len());
        if queued + added > self.limits.subqueries {
            let limit = self.limits.subqueries;
            return Err(
                Error::new(Code::LIMIT_EXCEEDED, "too many archive subqueries")
                    .detail(format!(
                        "{added} would join {queued}; the limit is {limit}."
                    ))
                    .hint("Narrow the query, or wait for other archive queries to end."),
            );
        }
        let mut seen = FxHashMap::default();
        for subquery in subqueries {
            if subquery.bytes() > self.cache_bytes {
                return Err(too_large(subquery, self.cache_bytes));
            }
            for fragment in subquery.fragments() {
                let known = || self.graph.find(fragment.id).map(|node| node.fragment);
                let entry = seen.entry(fragment.id);
                if *entry.or_insert_with(|| known().unwrap_or(fragment)) != fragment {
                    let message = format!("fragment {} has two places or sizes", fragment.id.0);
                    return Err(Error::new(Code::INTERNAL, message));
                }
            }
        }
        Ok(())
    }

    /// Lets a query's subqueries that were set aside ask for their fragments.
    fn admit(&mut self, id: QueryId) {
        self.settled = false;
        let queue = &self.graph.queue;
        let Some(query) = queue
            .queries
            .get(&id)
            .filter(|_| !queue.paused.contains(&id))
        else {
            return;
        };
        let aside: Vec<_> = query.at(Stage::Aside).iter().copied().collect();
        // Newcomers could otherwise keep cached fragments claimed, and the cache full, for ever.
        if self.overdue().is_some() {
            self.deferred.insert(id);
            return;
        }
        let mut overtakes = false;
        for subquery in aside {
            overtakes |= self.graph.advance(subquery).claims();
        }
        if overtakes {
            self.patience.overtake();
        }
    }

    fn overdue(&mut self) -> Option<SubqueryId> {
        let front = self.view().front();
        self.patience.overdue(front)
    }

    fn decide(&mut self) {
        let is_free = |id: &&FragmentId| self.graph.node(**id).is_evictable();
        if let Some(&fragment) = self.gone.iter().find(is_free) {
            return self.evict(fragment);
        }
        while self.overdue().is_none()
            && let Some(query) = self.deferred.pop_first()
        {
            self.admit(query);
        }
        let overdue = self.overdue();
        let Some(plan) = self.view().plan(overdue) else {
            self.settled = true;
            return;
        };
        self.counters.overdue_fetches += u64::from(overdue.is_some());
        self.patience.overtake();
        self.start(plan);
    }

    fn start(&mut self, plan: Plan) {
        for victim in plan.victims {
            self.evict(victim);
        }
        let node = self.graph.node(plan.fragment);
        let (fragment, drive) = (node.fragment, plan.drive);
        let (cost, switches) = self.drives.start(drive, node.platter, fragment);
        self.graph.set_place(fragment.id, Place::InFlight);
        let counters = &mut self.counters;
        counters.fetches += 1;
        counters.fetched_bytes = counters.fetched_bytes.saturating_add(fragment.bytes);
        counters.switches += u64::from(switches);
        counters.seeks += u64::from(cost.seek_seconds > 0.0);
        counters.cost += cost;
        self.outbox.push_back(Action::Fetch {
            fragment,
            drive,
            cost,
        });
    }

    fn evict(&mut self, fragment: FragmentId) {
        self.counters.evictions += 1;
        self.counters.active_evictions += u64::from(self.graph.node(fragment).waiting > 0);
        self.graph.set_place(fragment, Place::Absent);
        self.gone.remove(&fragment);
        self.outbox.push_back(Action::Evict { fragment });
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
        self.settled = false;
        failed
    }

    fn not_running(&self, query: QueryId) -> Vec<SubqueryId> {
        let query = self.graph.queue.queries.get(&query);
        query.map(Query::not_running).unwrap_or_default()
    }

    fn view(&self) -> View<'_> {
        View::new(&self.graph, &self.drives, self.cache_bytes, self.strategy)
    }
}

fn too_large(subquery: &Subquery, cache_bytes: u64) -> Error {
    let first = subquery.first.id.0;
    let message = match subquery.second.map(|second| second.id.0) {
        None => format!("fragment {first} does not fit in the archive cache"),
        Some(second) => {
            format!("fragments {first} and {second} do not fit in the archive cache together")
        }
    };
    let bytes = subquery.bytes();
    Error::new(Code::LIMIT_EXCEEDED, message)
        .detail(format!(
            "It takes {bytes} bytes; the cache has {cache_bytes}."
        ))
        .hint("Enlarge the cache, or archive the rows again in smaller fragments.")
}
