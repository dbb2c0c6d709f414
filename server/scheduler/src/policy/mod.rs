//! Chooses the next fetch, and what makes room for it. Reads the graph and changes nothing.

mod evict;
mod fcfs;
mod fetch;
mod patience;

use rustc_hash::FxHashSet;

use crate::drives::Drives;
use crate::graph::Graph;
use crate::queue::Stage;
use crate::{FragmentId, Strategy, SubqueryId};

pub use patience::Patience;

pub struct Plan {
    pub victims: Vec<FragmentId>,
    pub fragment: FragmentId,
    pub drive: usize,
}

pub struct View<'a> {
    graph: &'a Graph,
    drives: &'a Drives,
    cache_bytes: u128,
    strategy: Strategy,
    /// In use by paused queries, and so not worth waiting for.
    stalled: FxHashSet<FragmentId>,
}

impl<'a> View<'a> {
    pub fn new(graph: &'a Graph, drives: &'a Drives, cache_bytes: u64, strategy: Strategy) -> Self {
        let stalled = (graph.queue.paused.iter())
            .flat_map(|query| graph.queue.queries[query].at(Stage::Running))
            .flat_map(|&running| graph.needs(running))
            .map(|node| node.fragment.id);
        View {
            graph,
            drives,
            cache_bytes: cache_bytes.into(),
            strategy,
            stalled: stalled.collect(),
        }
    }

    /// `None` if no fetch should start until something else happens.
    pub fn plan(&self, overdue: Option<SubqueryId>) -> Option<Plan> {
        self.drives.idle().next()?;
        match (overdue, self.strategy) {
            (Some(overdue), _) => self.in_order([overdue].into_iter()),
            (None, Strategy::Fcfs) => self.first_come(),
            // What the policy prefers may not fit beside a paused query's fragments.
            (None, Strategy::Paper) => self.policy_2().or_else(|| {
                let (_, front) = self.front().filter(|_| self.is_stuck())?;
                self.in_order([front].into_iter())
            }),
        }
    }

    /// Whether only paused queries have anything under way, so that no event is due.
    fn is_stuck(&self) -> bool {
        self.drives.idle().count() == self.drives.all.len() && self.busy_bytes() == 0
    }

    /// In flight or claimed, and due to be released without a paused query's help.
    fn busy_bytes(&self) -> u128 {
        let totals = &self.graph.index.totals;
        totals.resident_bytes - totals.evictable_bytes - self.stalled_bytes()
    }

    fn stalled_bytes(&self) -> u128 {
        self.stalled.iter().map(|&id| self.bytes(id)).sum()
    }

    /// Whether a subquery can run before any paused query resumes.
    fn fits(&self, subquery: SubqueryId) -> bool {
        let own = self.graph.needs(subquery).map(|node| node.fragment.id);
        let more = own.filter(|id| !self.stalled.contains(id));
        self.stalled_bytes() + more.map(|id| self.bytes(id)).sum::<u128>() <= self.cache_bytes
    }

    fn bytes(&self, id: FragmentId) -> u128 {
        self.graph.node(id).fragment.bytes.into()
    }
}
