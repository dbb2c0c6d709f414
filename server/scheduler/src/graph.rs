//! The query graph: fragments are its nodes, and subqueries its edges.
//!
//! Invariant: a subquery whose fragments are all cached or in flight does not wait. It claims them,
//! and they cannot be evicted until it has finished or been set aside.

use std::collections::BTreeSet;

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

struct Edge {
    query: QueryId,
    first: FragmentId,
    second: Option<FragmentId>,
    stage: Stage,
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

    /// The other fragment of each waiting join on this one.
    pub fn partners(&self, id: FragmentId) -> impl Iterator<Item = FragmentId> {
        self.node(id).users.iter().filter_map(move |user| {
            let edge = &self.edges[user];
            let second = edge.second.filter(|_| edge.stage == Stage::Waiting)?;
            Some(if second == id { edge.first } else { second })
        })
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
        let (first, second) = (edge.first, edge.second);
        self.queue.shift(edge.query, id, Some(from), Some(to));
        if from.claims() && to.claims() {
            return;
        }
        self.account(first, second, from, to);
        if let Some(second) = second {
            self.account(second, Some(first), from, to);
        }
    }

    /// Updates one end of an edge that changed its stage.
    fn account(&mut self, id: FragmentId, partner: Option<FragmentId>, from: Stage, to: Stage) {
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
                node.completes -= completes;
                node.joined_bytes -= joined_bytes;
            } else if from.claims() {
                node.claims -= 1;
            }
            if to == Stage::Waiting {
                node.waiting += 1;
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
