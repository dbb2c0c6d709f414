//! Asks the policy what to fetch, within the bound on starvation, and turns its plan into actions.

use super::Scheduler;
use crate::graph::Place;
use crate::policy::{Decision, Plan};
use crate::queue::Stage;
use crate::{Action, FragmentId, QueryId, SubqueryId};

impl Scheduler {
    pub(super) fn admit(&mut self, query: QueryId) {
        self.lack = None;
        // Newcomers could otherwise keep cached fragments claimed, and the cache full, for ever.
        if self.overdue().is_some() {
            self.deferred.insert(query);
        } else if self.advance(query) {
            self.patience.overtake();
        }
    }

    /// Lets a query's subqueries that were set aside ask for their fragments. True if any found
    /// them resident.
    fn advance(&mut self, id: QueryId) -> bool {
        let queue = &self.graph.queue;
        let query = queue
            .queries
            .get(&id)
            .filter(|_| !queue.paused.contains(&id));
        let aside = query.map(|query| query.at(Stage::Aside).clone());
        let mut claims = false;
        for subquery in aside.unwrap_or_default() {
            claims |= self.graph.advance(subquery).claims();
        }
        claims
    }

    fn overdue(&mut self) -> Option<SubqueryId> {
        let front = self.view().front();
        self.patience.overdue(front)
    }

    pub(super) fn decide(&mut self) {
        let is_free = |id: &&FragmentId| self.graph.node(**id).is_evictable();
        if let Some(&fragment) = self.gone.iter().find(is_free) {
            return self.evict(fragment);
        }
        if !self.deferred.is_empty() && self.overdue().is_none() {
            for query in std::mem::take(&mut self.deferred) {
                self.advance(query);
            }
        }
        let overdue = self.overdue();
        match self.view().decide(overdue) {
            Decision::Start(plan) => {
                self.counters.overdue_fetches += u64::from(overdue.is_some());
                self.patience.overtake();
                self.start(plan);
            }
            Decision::Wait(lack) => self.lack = Some(lack),
        }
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
}
