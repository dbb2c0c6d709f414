//! Chooses what to evict: LEAST-WORK, then LEAST-OVERLAP, then WEIGHTED-LRU. The baseline's is LRU.

use std::cmp::Reverse;

use rustc_hash::FxHashSet;

use super::View;
use crate::index::Victim;
use crate::{FragmentId, Strategy};

/// Of the fragments tied for least work, this many of the least recently used are compared.
const MAX_TIED: usize = 16;

/// A fragment's overlap is summed over at most this many of its joins.
const MAX_OVERLAP_JOINS: usize = 64;

impl View<'_> {
    /// What to evict to have this many bytes free, or `None` if that cannot be done now.
    pub(super) fn victims(
        &self,
        bytes: u128,
        kept: &FxHashSet<FragmentId>,
    ) -> Option<Vec<FragmentId>> {
        let index = &self.graph.index;
        let mut free_bytes = self.cache_bytes - index.totals.resident_bytes;
        if free_bytes + index.totals.evictable_bytes < bytes {
            return None;
        }
        let most_tied = match self.strategy {
            Strategy::Paper => MAX_TIED,
            Strategy::Fcfs => 1,
        };
        let candidates = index.evictable.iter().filter(|v| !kept.contains(&v.id));
        let mut candidates = candidates.peekable();
        let mut tied = Vec::new();
        let mut work = 0;
        let mut victims = Vec::new();
        while free_bytes < bytes {
            if tied.is_empty() {
                work = candidates.peek()?.work;
            }
            while tied.len() < most_tied
                && let Some(victim) = candidates.next_if(|victim| victim.work == work)
            {
                tied.push((
                    self.overlap(victim),
                    Reverse(self.staleness(victim)),
                    victim.id,
                ));
            }
            let best = (0..tied.len()).min_by_key(|&at| tied[at])?;
            let (_, _, id) = tied.swap_remove(best);
            free_bytes += self.bytes(id);
            victims.push(id);
        }
        Some(victims)
    }

    /// How many other resident fragments join with the fragments that this one joins with.
    fn overlap(&self, victim: &Victim) -> u64 {
        if victim.work == 0 {
            return 0;
        }
        let partners = self.graph.partners(victim.id).take(MAX_OVERLAP_JOINS);
        partners.map(|id| self.graph.node(id).completes - 1).sum()
    }

    /// WEIGHTED-LRU: size times the time since the last use.
    fn staleness(&self, victim: &Victim) -> u128 {
        self.bytes(victim.id) * u128::from(self.graph.clock - victim.last_used + 1)
    }
}
