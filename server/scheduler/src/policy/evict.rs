//! Chooses what to evict: LEAST-WORK, then LEAST-OVERLAP, then WEIGHTED-LRU. The baseline's is LRU.

use std::cmp::Reverse;

use rustc_hash::FxHashSet;

use super::appraisal::Appraisal;
use super::{Decision, Lack, Plan, View};
use crate::graph::{Node, Place};
use crate::index::Victim;
use crate::{FragmentId, Strategy};

/// Of the fragments tied for least work, this many of the least recently used are compared.
const MAX_TIED: usize = 16;

/// A fragment's overlap is summed over at most this many of its joins.
const MAX_OVERLAP_JOINS: usize = 64;

impl View<'_> {
    /// Plans a chosen fetch, sparing the fragments that it joins with.
    pub(super) fn make_room(
        &self,
        node: &Node,
        drive: usize,
        appraisal: Option<&Appraisal>,
    ) -> Decision {
        let fragment = node.fragment.id;
        let mut kept = self.resident_partners(fragment);
        let work = |id: FragmentId| self.graph.node(id).waiting;
        let victims = self
            .victims(self.bytes(fragment), &kept, appraisal)
            .or_else(|| {
                // With nothing to wait for, partners go too. One stays, so that a subquery completes.
                let best = kept.iter().copied().max_by_key(|&id| (work(id), id));
                kept.retain(|&id| Some(id) == best);
                self.is_stuck()
                    .then(|| self.victims(self.bytes(fragment), &kept, appraisal))?
            });
        let may_lose_work = node.completes > 0 && !self.is_mostly_busy();
        match victims.filter(|victims| may_lose_work || victims.iter().all(|&id| work(id) == 0)) {
            Some(victims) => Decision::Start(Plan {
                victims,
                fragment,
                drive,
            }),
            None => Decision::Wait(Lack::RoomFor(fragment)),
        }
    }

    /// Whether a fetch that found no room is worth planning again.
    pub(super) fn may_have_room(&self, fragment: FragmentId) -> bool {
        let totals = &self.graph.index.totals;
        let free_bytes = self.cache_bytes - totals.resident_bytes;
        let bytes = self.bytes(fragment);
        let spared_bytes = || -> u128 {
            let partners = self.resident_partners(fragment).into_iter();
            let spared = partners.filter(|&id| self.graph.node(id).is_evictable());
            spared.map(|id| self.bytes(id)).sum()
        };
        free_bytes + totals.spare_bytes >= bytes
            || !self.is_mostly_busy()
                && free_bytes + totals.evictable_bytes - spared_bytes() >= bytes
    }

    /// Whether a fragment of the usual size has to wait for room, whichever it is.
    pub(super) fn is_crowded(&self) -> bool {
        let totals = &self.graph.index.totals;
        let spare_bytes = self.cache_bytes - totals.resident_bytes + totals.spare_bytes;
        self.is_mostly_busy() && spare_bytes < self.average_bytes().into()
    }

    /// With this much about to be released, waiting will offer better victims than those at hand.
    fn is_mostly_busy(&self) -> bool {
        self.busy_bytes() > self.cache_bytes / 2
    }

    fn resident_partners(&self, fragment: FragmentId) -> FxHashSet<FragmentId> {
        let partners = self.graph.partners(fragment);
        partners
            .filter(|&id| self.graph.node(id).place != Place::Absent)
            .collect()
    }

    /// What to evict to have this many bytes free, or `None` if that cannot be done now.
    pub(super) fn victims(
        &self,
        bytes: u128,
        kept: &FxHashSet<FragmentId>,
        appraisal: Option<&Appraisal>,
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
        let by_count = index.evictable.iter().copied();
        let by_count = by_count.take_while(|victim| victim.work == 0 || appraisal.is_none());
        let by_worth = appraisal.into_iter().flat_map(|a| self.by_worth(a));
        let candidates = by_count.chain(by_worth).filter(|v| !kept.contains(&v.id));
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
                    self.overlap(&victim),
                    Reverse(self.staleness(&victim)),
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

    /// The evictable fragments that have work, with their worth standing for it.
    fn by_worth(&self, appraisal: &Appraisal) -> Vec<Victim> {
        let mut victims: Vec<_> = (appraisal.worths())
            .map(|(node, worth)| Victim {
                // Bits sort as the numbers do. Without the lowest, rounding does not break ties.
                work: (worth.to_bits() >> 20) + 1,
                last_used: node.last_used,
                id: node.fragment.id,
            })
            .collect();
        victims.sort_unstable();
        victims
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
