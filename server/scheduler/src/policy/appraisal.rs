//! Weighs the joins that the cache has half of, for when it cannot hold them all.
//!
//! POLICY-1 and LEAST-WORK count every subquery alike, and so leave many queries nearly done, each
//! remainder needing its fragments fetched again. Here a subquery counts for more as its query
//! nears the end, and a cached fragment is worth the fetches that are about to use it.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::View;
use crate::FragmentId;
use crate::graph::Node;

pub struct Appraisal<'a> {
    /// Absent fragments that would complete subqueries, with the gain for each byte fetched.
    pub gains: Vec<(&'a Node, f64)>,
    /// Each waiting join on a resident fragment: its place in `gains`, and its weight.
    joins: Vec<(usize, f64)>,
    /// Each resident fragment's part of `joins`.
    residents: Vec<(&'a Node, Range<usize>)>,
}

impl<'a> Appraisal<'a> {
    /// The fragments that have work and could be evicted, and what keeping each is worth.
    pub fn worths(&self) -> impl Iterator<Item = (&'a Node, f64)> {
        let worth = |&(at, weight): &(usize, f64)| {
            let (absent, gain) = self.gains[at];
            // Squared, because only the most gainful fetches will be made soon.
            absent.fragment.bytes as f64 * weight * gain * gain
        };
        let evictable = self
            .residents
            .iter()
            .filter(|(node, _)| node.is_evictable());
        evictable.map(move |(node, part)| (*node, self.joins[part.clone()].iter().map(worth).sum()))
    }
}

impl<'a> View<'a> {
    pub(super) fn can_appraise(&self) -> bool {
        let joins = self.graph.index.totals.half_resident_joins as usize;
        joins > 0 && joins + self.graph.queue.queries.len() <= self.max_appraised
    }

    pub(super) fn appraise(&self) -> Appraisal<'a> {
        let graph = self.graph;
        let count = graph.index.totals.half_resident_joins as usize;
        // Every query's remaining work weighs the same in all.
        let weights: FxHashMap<_, _> = (graph.queue.queries.iter())
            .map(|(&id, query)| (id, 1.0 / query.waiting_work.max(1) as f64))
            .collect();
        let mut gains = Vec::new();
        let mut places = FxHashMap::with_capacity_and_hasher(count / 4, Default::default());
        let mut gain = |absent: FragmentId, amount: f64| {
            let at = places.get(&absent).copied().unwrap_or_else(|| {
                places.insert(absent, gains.len());
                gains.push((graph.node(absent), 0.0));
                gains.len() - 1
            });
            gains[at].1 += amount;
            at
        };

        let mut joins = Vec::with_capacity(count);
        let mut residents = Vec::new();
        for &id in &graph.index.active {
            let (node, start) = (graph.node(id), joins.len());
            for (query, absent) in graph.joins(id) {
                let weight = weights[&query];
                joins.push((gain(absent, node.fragment.bytes as f64 * weight), weight));
            }
            residents.push((node, start..joins.len()));
        }
        // Each query's next subquery, if that is a selection.
        for &subquery in graph
            .queue
            .line()
            .filter_map(|(_, waiting)| waiting.first())
        {
            let mut needs = graph.needs(subquery);
            if let (Some(node), None) = (needs.next(), needs.next()) {
                let weight = weights[&graph.query_of(subquery)];
                gain(node.fragment.id, node.fragment.bytes as f64 * weight);
            }
        }
        // A fragment that leaves subqueries waiting will have to be kept, or fetched again.
        for (node, gain) in &mut gains {
            *gain *= (node.completes as f64 / node.waiting as f64).sqrt();
        }
        Appraisal {
            gains,
            joins,
            residents,
        }
    }
}
