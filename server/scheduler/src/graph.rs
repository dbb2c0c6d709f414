//! The query graph: fragments are its nodes, and subqueries its edges.
//!
//! Invariant: a subquery whose fragments are all cached or in flight does not wait. It claims them,
//! and they cannot be evicted until it has finished or been set aside.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;

use crate::index::Index;
use crate::queue::{Queue, Stage};
use crate::{Fragment, FragmentId, PlatterId, QueryId, Strategy, Subquery, SubqueryId};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Absent,
    InFlight,
    Cached,
}

pub struct Node {
    pub fragment: Fragment,
    /// The fragment's own, except in an object store.
    pub platter: PlatterId,
    pub place: Place,
    /// Every unfinished subquery on it.
    pub users: BTreeSet<SubqueryId>,
    /// The query and the other fragment of those that are waiting joins.
    joins: BTreeMap<SubqueryId, (QueryId, FragmentId)>,
    pub waiting: u64,
    /// Waiting subqueries that lack no other fragment.
    pub completes: u64,
    /// The sizes of the resident fragments that waiting subqueries join it with.
    pub joined_bytes: u128,
    pub claims: u64,
    pub last_used: u64,
}

impl Node {
    pub fn is_evictable(&self) -> bool {
        self.place == Place::Cached && self.claims == 0
    }
}

#[derive(Clone, Copy)]
struct Edge {
    query: QueryId,
    first: FragmentId,
    second: Option<FragmentId>,
    stage: Stage,
    /// The sizes of its two sides, multiplied. A selection counts as a join with itself.
    work: u64,
}

pub struct Graph {
    nodes: FxHashMap<FragmentId, Node>,
    edges: FxHashMap<SubqueryId, Edge>,
    pub index: Index,
    pub queue: Queue,
    /// Counts uses of fragments.
    pub clock: u64,
}

impl Graph {
    pub fn new(strategy: Strategy) -> Graph {
        Graph {
            nodes: FxHashMap::default(),
            edges: FxHashMap::default(),
            index: Index::new(strategy),
            queue: Queue::default(),
            clock: 0,
        }
    }

    pub fn find(&self, id: FragmentId) -> Option<&Node> {
        self.nodes.get(&id)
    }

    pub fn node(&self, id: FragmentId) -> &Node {
        &self.nodes[&id]
    }

    pub fn subqueries(&self) -> usize {
        self.edges.len()
    }

    pub fn stage(&self, id: SubqueryId) -> Option<Stage> {
        self.edges.get(&id).map(|edge| edge.stage)
    }

    pub fn query_of(&self, id: SubqueryId) -> QueryId {
        self.edges[&id].query
    }

    pub fn needs(&self, id: SubqueryId) -> impl Iterator<Item = &Node> {
        let edge = &self.edges[&id];
        let ids = [Some(edge.first), edge.second];
        ids.into_iter().flatten().map(|id| self.node(id))
    }

    /// The query and the other fragment of each waiting join on this one.
    pub fn joins(&self, id: FragmentId) -> impl Iterator<Item = (QueryId, FragmentId)> {
        self.node(id).joins.values().copied()
    }

    pub fn partners(&self, id: FragmentId) -> impl Iterator<Item = FragmentId> {
        self.joins(id).map(|(_, partner)| partner)
    }

    /// Adds a subquery, set aside.
    pub fn add(
        &mut self,
        id: SubqueryId,
        query: QueryId,
        subquery: &Subquery,
        platter: impl Fn(&Fragment) -> PlatterId,
    ) {
        for fragment in subquery.fragments() {
            let node = self.nodes.entry(fragment.id).or_insert_with(|| Node {
                fragment,
                platter: platter(&fragment),
                place: Place::Absent,
                users: BTreeSet::new(),
                joins: BTreeMap::new(),
                waiting: 0,
                completes: 0,
                joined_bytes: 0,
                claims: 0,
                last_used: 0,
            });
            node.users.insert(id);
        }
        let edge = Edge {
            query,
            first: subquery.first.id,
            second: subquery.second.map(|fragment| fragment.id),
            stage: Stage::Aside,
            work: work(subquery),
        };
        self.edges.insert(id, edge);
        self.queue.shift(query, id, None, Some(Stage::Aside));
    }

    pub fn remove(&mut self, id: SubqueryId) {
        self.set_stage(id, Stage::Aside);
        let edge = self.edges.remove(&id).expect("it was just set aside");
        self.queue.shift(edge.query, id, Some(Stage::Aside), None);
        for fragment in [Some(edge.first), edge.second].into_iter().flatten() {
            let node = self.nodes.get_mut(&fragment).expect("it has a user");
            node.users.remove(&id);
            self.drop_if_unused(fragment);
        }
    }

    /// Moves a subquery to the stage that its fragments allow, and returns that.
    pub fn advance(&mut self, id: SubqueryId) -> Stage {
        let any = |place| self.needs(id).any(|node| node.place == place);
        let stage = if any(Place::Absent) {
            Stage::Waiting
        } else if any(Place::InFlight) {
            Stage::Arriving
        } else {
            Stage::Ready
        };
        self.set_stage(id, stage);
        stage
    }

    pub fn set_stage(&mut self, id: SubqueryId, to: Stage) {
        let edge = self.edges.get_mut(&id).expect("the subquery is unfinished");
        let from = std::mem::replace(&mut edge.stage, to);
        if from == to {
            return;
        }
        let edge = *edge;
        self.queue.shift(edge.query, id, Some(from), Some(to));
        if from.claims() && to.claims() {
            return;
        }
        if to == Stage::Waiting {
            *self.queue.waiting_work(edge.query) += u128::from(edge.work);
        } else if from == Stage::Waiting {
            *self.queue.waiting_work(edge.query) -= u128::from(edge.work);
        }
        self.account(id, edge.first, edge.second, from);
        if let Some(second) = edge.second {
            self.account(id, second, Some(edge.first), from);
        }
    }

    /// Updates one end of an edge that changed its stage.
    fn account(
        &mut self,
        sub: SubqueryId,
        id: FragmentId,
        partner: Option<FragmentId>,
        from: Stage,
    ) {
        let Edge {
            query, stage: to, ..
        } = self.edges[&sub];
        let (completes, joined_bytes) = match partner.map(|partner| self.node(partner)) {
            None => (1, 0),
            Some(partner) if partner.place == Place::Absent => (0, 0),
            Some(partner) => (1, u128::from(partner.fragment.bytes)),
        };
        self.clock += u64::from(to.claims());
        let now = self.clock;
        self.update(id, |node| {
            if from == Stage::Waiting {
                node.waiting -= 1;
                node.joins.remove(&sub);
                node.completes -= completes;
                node.joined_bytes -= joined_bytes;
            } else if from.claims() {
                node.claims -= 1;
            }
            if to == Stage::Waiting {
                node.waiting += 1;
                node.joins
                    .extend(partner.map(|partner| (sub, (query, partner))));
                node.completes += completes;
                node.joined_bytes += joined_bytes;
            } else if to.claims() {
                node.claims += 1;
                node.last_used = now;
            }
        });
    }

    /// Records that a fragment moved. One that becomes absent must be unclaimed.
    pub fn set_place(&mut self, id: FragmentId, to: Place) {
        let node = self.node(id);
        let (from, bytes) = (node.place, u128::from(node.fragment.bytes));
        self.clock += 1;
        let now = self.clock;
        self.update(id, |node| {
            node.place = to;
            if from == Place::Absent {
                node.last_used = now;
            }
        });
        if (from == Place::Absent) != (to == Place::Absent) {
            for partner in self.partners(id).collect::<Vec<_>>() {
                self.update(partner, |node| {
                    if to == Place::Absent {
                        node.completes -= 1;
                        node.joined_bytes -= bytes;
                    } else {
                        node.completes += 1;
                        node.joined_bytes += bytes;
                    }
                });
            }
        }
        if to == Place::Absent {
            return self.drop_if_unused(id);
        }
        for user in self.node(id).users.iter().copied().collect::<Vec<_>>() {
            if matches!(self.edges[&user].stage, Stage::Waiting | Stage::Arriving) {
                self.advance(user);
            }
        }
    }

    fn update(&mut self, id: FragmentId, change: impl FnOnce(&mut Node)) {
        let node = self.nodes.get_mut(&id).expect("the fragment is known");
        self.index.remove(node);
        change(node);
        self.index.insert(node);
    }

    fn drop_if_unused(&mut self, id: FragmentId) {
        let node = self.node(id);
        if node.place == Place::Absent && node.users.is_empty() {
            self.nodes.remove(&id);
        }
    }
}

/// In square kibibytes, so that the product of any likely sizes fits.
fn work(subquery: &Subquery) -> u64 {
    let side = |fragment: Fragment| fragment.bytes.div_ceil(1024).max(1);
    side(subquery.first).saturating_mul(side(subquery.second.unwrap_or(subquery.first)))
}
