//! Chooses the next fetch, and what makes room for it. Reads the graph and changes nothing.

mod appraisal;
mod evict;
mod fcfs;
mod fetch;
mod patience;

use rustc_hash::FxHashSet;

use crate::drives::Drives;
use crate::graph::Graph;
use crate::queue::Stage;
use crate::{FragmentId, PlatterId, Strategy, SubqueryId};

pub use patience::Patience;

pub enum Decision {
    Start(Plan),
    Wait(Lack),
}

/// Why no fetch starts.
#[derive(Clone, Copy)]
pub enum Lack {
    /// Nothing is wanted that an idle drive can reach.
    Choice,
    /// Room, or perhaps a drive.
    Room,
    RoomFor(FragmentId),
    /// The cache is too crowded for a choice to be worth weighing.
    Relief,
}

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
    max_appraised: usize,
    /// In use by paused queries, and so not worth waiting for.
    stalled: FxHashSet<FragmentId>,
}

impl<'a> View<'a> {
    pub fn new(
        graph: &'a Graph,
        drives: &'a Drives,
        cache_bytes: u64,
        strategy: Strategy,
        max_appraised: usize,
    ) -> Self {
        let stalled = (graph.queue.paused.iter())
            .flat_map(|query| graph.queue.queries[query].at(Stage::Running))
            .flat_map(|&running| graph.needs(running))
            .map(|node| node.fragment.id);
        View {
            graph,
            drives,
            cache_bytes: cache_bytes.into(),
            strategy,
            max_appraised,
            stalled: stalled.collect(),
        }
    }

    pub fn decide(&self, overdue: Option<SubqueryId>) -> Decision {
        if self.drives.idle().next().is_none() || self.graph.queue.waiting.is_empty() {
            return Decision::Wait(Lack::Choice);
        }
        let plan = match (overdue, self.strategy) {
            (Some(overdue), _) => self.in_order([overdue].into_iter()),
            (None, Strategy::Fcfs) => self.first_come(),
            (None, Strategy::Paper) => match self.policy_2() {
                // What the policy prefers may not fit beside a paused query's fragments.
                Decision::Wait(_) if self.is_stuck() => {
                    self.in_order(self.front().map(|(_, front)| front).into_iter())
                }
                decision => return decision,
            },
        };
        plan.map_or(Decision::Wait(Lack::Room), Decision::Start)
    }

    /// Whether to decide again, now that a subquery has released a fragment.
    pub fn may_be_met(&self, lack: Lack) -> bool {
        self.is_stuck()
            || match lack {
                Lack::Choice => false,
                Lack::Room => true,
                Lack::Relief => !self.is_crowded(),
                Lack::RoomFor(fragment) => self.may_have_room(fragment),
            }
    }

    /// A switch displaces the platter with the fewest subqueries waiting on it.
    fn drive_for(&self, platter: PlatterId) -> Option<usize> {
        let wanted = &self.graph.index.wanted;
        self.drives.for_platter(platter, |loaded| {
            wanted.get(&loaded).map_or(0, |w| w.waiting)
        })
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
