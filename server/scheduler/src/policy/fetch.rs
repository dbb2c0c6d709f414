//! The paper's choice of the next fetch: POLICY-2 among platters, and within one POLICY-1 or
//! storage order.

use std::cmp::Reverse;

use rustc_hash::FxHashSet;

use super::{Plan, View};
use crate::PlatterId;
use crate::graph::{Node, Place};
use crate::index::{Wanted, rank};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Among {
    /// Fragments that are all that some subquery lacks.
    Completing,
    All,
}

impl View<'_> {
    pub fn pressure(&self) -> f64 {
        let totals = &self.graph.index.totals;
        (totals.active_bytes + totals.joining_bytes) as f64 / self.cache_bytes.max(1) as f64
    }

    pub(super) fn policy_2(&self) -> Option<Plan> {
        if self.graph.index.wanted.is_empty() {
            return None;
        }
        let has_room = self.pressure() <= self.threshold();
        // Two passes over a tape, one for the joins and one for the rest, would double its seeks.
        if has_room
            && self.seeks_dominate()
            && let Some((node, drive)) = self.on_loaded(Among::All)
            && self.may_start(node)
        {
            return self.with_room(node, drive);
        }
        let unrelated = || {
            let (node, drive) = self
                .on_loaded(Among::All)
                .or_else(|| self.on_unloaded(Among::All))?;
            self.may_start(node).then_some((node, drive))
        };
        let (node, drive) = self
            .on_loaded(Among::Completing)
            .or_else(|| has_room.then(unrelated)?)
            .or_else(|| self.on_unloaded(Among::Completing))?;
        self.with_room(node, drive)
    }

    /// The pressure above which the cache has no room: a switch's time over a transfer's.
    fn threshold(&self) -> f64 {
        self.drives.device.switch_seconds() / self.average_transfer_seconds()
    }

    fn seeks_dominate(&self) -> bool {
        let device = &self.drives.device;
        device.platters.is_some() && device.average_seek_seconds() > self.average_transfer_seconds()
    }

    fn average_transfer_seconds(&self) -> f64 {
        let totals = &self.graph.index.totals;
        let bytes = (totals.needed_bytes / totals.needed.max(1)).max(1);
        self.drives.device.transfer_seconds(bytes as u64)
    }

    /// Half a join never displaces another half: they could go on displacing each other for ever.
    fn may_start(&self, node: &Node) -> bool {
        let active_bytes = self.graph.index.totals.active_bytes;
        node.completes > 0 || active_bytes + u128::from(node.fragment.bytes) <= self.cache_bytes
    }

    /// The best fetch that needs no switch.
    fn on_loaded(&self, among: Among) -> Option<(&Node, usize)> {
        let choices = self.drives.idle().filter_map(|(number, drive)| {
            let wanted = self.graph.index.wanted.get(&drive.platter?)?;
            Some((self.within(wanted, drive.head, among)?, number))
        });
        choices.min_by_key(|(node, _)| rank(node))
    }

    /// The first fetch from the platter most worth loading.
    fn on_unloaded(&self, among: Among) -> Option<(&Node, usize)> {
        let wanted = &self.graph.index.wanted;
        let merit = |wanted: &Wanted| match among {
            Among::Completing => (wanted.joined_bytes, wanted.waiting),
            Among::All => (0, wanted.waiting),
        };
        let (&platter, best) = (wanted.iter())
            .filter(|(_, wanted)| among == Among::All || !wanted.completing_by_offset.is_empty())
            .filter(|(platter, _)| !self.drives.holds(**platter))
            .min_by_key(|(_, wanted)| Reverse(merit(wanted)))?;
        let worth = |platter: PlatterId| wanted.get(&platter).map_or(0, |wanted| wanted.waiting);
        let drive = self.drives.for_platter(platter, worth)?;
        Some((self.within(best, 0, among)?, drive))
    }

    /// The next fragment of one platter.
    fn within(&self, wanted: &Wanted, head: u64, among: Among) -> Option<&Node> {
        if !self.seeks_dominate() {
            let best = self.graph.node(wanted.by_rank.first()?.id);
            return (among == Among::All || best.completes > 0).then_some(best);
        }
        let by_offset = match among {
            Among::Completing => &wanted.completing_by_offset,
            Among::All => &wanted.by_offset,
        };
        // Forwards only, since a fragment read backwards pays for a seek even beside the last.
        let ahead = by_offset.range((head, crate::FragmentId(0))..).next();
        let (_, id) = ahead.or(by_offset.first())?;
        Some(self.graph.node(*id))
    }

    fn with_room(&self, node: &Node, drive: usize) -> Option<Plan> {
        let fragment = node.fragment.id;
        let partners = self.graph.partners(fragment);
        let resident = partners.filter(|&id| self.graph.node(id).place != Place::Absent);
        let resident: Vec<_> = resident.collect();
        let sparing = |kept: &[_]| {
            let kept: FxHashSet<_> = kept.iter().copied().collect();
            self.victims(self.bytes(fragment), &kept)
        };
        let victims = sparing(&resident).or_else(|| {
            // One partner stays, so that the fetch finishes a subquery.
            let most_work = resident
                .iter()
                .max_by_key(|&&id| self.graph.node(id).waiting)?;
            self.is_stuck().then(|| sparing(&[*most_work]))?
        })?;
        let loses_work = victims.iter().any(|&id| self.graph.node(id).waiting > 0);
        if loses_work && (node.completes == 0 || !self.is_stuck()) {
            return None;
        }
        Some(Plan {
            victims,
            fragment,
            drive,
        })
    }
}
