//! Keeps fragments in the orders that the policies read, so that no decision scans them all.
//!
//! Invariant: a node changes only between [`Index::remove`] and [`Index::insert`].

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use crate::graph::{Node, Place};
use crate::{FragmentId, PlatterId, Strategy};

/// POLICY-1's order, best first: by the cached bytes joined with, and then by subqueries.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    merit: Reverse<(u64, bool, u64)>,
    offset: u64,
    pub id: FragmentId,
}

/// The fragments of one platter that subqueries are waiting for.
#[derive(Default)]
pub struct Wanted {
    pub by_rank: BTreeSet<Rank>,
    pub by_offset: BTreeSet<(u64, FragmentId)>,
    /// Those that are all that some subquery lacks.
    pub completing_by_offset: BTreeSet<(u64, FragmentId)>,
    pub waiting: u64,
    pub joined_bytes: u128,
}

/// The order of eviction, before ties are broken.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Victim {
    /// Subqueries waiting on it. The baseline does not look, and has 0.
    pub work: u64,
    pub last_used: u64,
    pub id: FragmentId,
}

pub struct Index {
    strategy: Strategy,
    pub wanted: BTreeMap<PlatterId, Wanted>,
    pub evictable: BTreeSet<Victim>,
    /// Resident, with subqueries waiting.
    pub active: BTreeSet<FragmentId>,
    pub totals: Totals,
}

/// Sums over fragments. "Resident" is cached or in flight.
#[derive(Default)]
pub struct Totals {
    pub resident: u128,
    pub resident_bytes: u128,
    pub evictable_bytes: u128,
    /// Evictable, with no subquery waiting.
    pub spare_bytes: u128,
    /// The paper's `a`: resident, with subqueries waiting.
    pub active_bytes: u128,
    /// Waiting joins that have one fragment resident.
    pub half_resident_joins: u128,
    /// The paper's `b`: absent, and joined with something resident.
    pub joining_bytes: u128,
    /// Absent or resident, with subqueries waiting.
    pub needed: u128,
    pub needed_bytes: u128,
}

impl Totals {
    fn apply(&mut self, node: &Node, change: fn(&mut u128, u128)) {
        let bytes = u128::from(node.fragment.bytes);
        if node.waiting > 0 {
            change(&mut self.needed, 1);
            change(&mut self.needed_bytes, bytes);
        }
        if node.place != Place::Absent {
            change(&mut self.resident, 1);
            change(&mut self.resident_bytes, bytes);
            if node.waiting > 0 {
                change(&mut self.active_bytes, bytes);
                change(&mut self.half_resident_joins, node.waiting.into());
            }
        } else if node.joined_bytes > 0 {
            change(&mut self.joining_bytes, bytes);
        }
        if node.is_evictable() {
            change(&mut self.evictable_bytes, bytes);
            if node.waiting == 0 {
                change(&mut self.spare_bytes, bytes);
            }
        }
    }
}

impl Index {
    pub fn new(strategy: Strategy) -> Index {
        Index {
            strategy,
            wanted: BTreeMap::new(),
            evictable: BTreeSet::new(),
            active: BTreeSet::new(),
            totals: Totals::default(),
        }
    }

    pub fn insert(&mut self, node: &Node) {
        self.totals.apply(node, |total, part| *total += part);
        if self.is_active(node) {
            self.active.insert(node.fragment.id);
        }
        if node.is_evictable() {
            self.evictable.insert(self.victim(node));
        } else if self.is_wanted(node) {
            let wanted = self.wanted.entry(node.platter).or_default();
            let position = (node.fragment.offset, node.fragment.id);
            wanted.by_rank.insert(rank(node));
            wanted.by_offset.insert(position);
            if node.completes > 0 {
                wanted.completing_by_offset.insert(position);
            }
            wanted.waiting += node.waiting;
            wanted.joined_bytes += node.joined_bytes;
        }
    }

    pub fn remove(&mut self, node: &Node) {
        self.totals.apply(node, |total, part| *total -= part);
        if self.is_active(node) {
            self.active.remove(&node.fragment.id);
        }
        if node.is_evictable() {
            self.evictable.remove(&self.victim(node));
        } else if self.is_wanted(node) {
            let wanted = self.wanted.get_mut(&node.platter).expect("it was inserted");
            let position = (node.fragment.offset, node.fragment.id);
            wanted.by_rank.remove(&rank(node));
            wanted.by_offset.remove(&position);
            if node.completes > 0 {
                wanted.completing_by_offset.remove(&position);
            }
            wanted.waiting -= node.waiting;
            wanted.joined_bytes -= node.joined_bytes;
            if wanted.waiting == 0 {
                self.wanted.remove(&node.platter);
            }
        }
    }

    /// The baseline fetches by arrival alone, and is spared these orders.
    fn is_wanted(&self, node: &Node) -> bool {
        self.strategy == Strategy::Paper && node.place == Place::Absent && node.waiting > 0
    }

    fn is_active(&self, node: &Node) -> bool {
        self.strategy == Strategy::Paper && node.place != Place::Absent && node.waiting > 0
    }

    fn victim(&self, node: &Node) -> Victim {
        Victim {
            work: match self.strategy {
                Strategy::Paper => node.waiting,
                Strategy::Fcfs => 0,
            },
            last_used: node.last_used,
            id: node.fragment.id,
        }
    }
}

pub fn rank(node: &Node) -> Rank {
    let joined_bytes = u64::try_from(node.joined_bytes).unwrap_or(u64::MAX);
    Rank {
        merit: Reverse((joined_bytes, node.completes > 0, node.waiting)),
        offset: node.fragment.offset,
        id: node.fragment.id,
    }
}
