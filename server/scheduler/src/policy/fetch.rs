//! The paper's choice of the next fetch: POLICY-2 among platters, and within one POLICY-1 or
//! storage order.

use std::cmp::Reverse;

use super::appraisal::Appraisal;
use super::{Decision, Lack, View};
use crate::FragmentId;
use crate::graph::Node;
use crate::index::{Wanted, rank};

/// A fragment, and the drive to fetch it on.
type Choice<'a> = (&'a Node, usize);

/// A switch or a seek also leaves a place that the drive will have to come back to, so a weighed
/// choice counts it at this multiple of its time.
const DETOUR_FACTOR: f64 = 3.0;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Among {
    /// Fragments that are all that some subquery lacks.
    Completing,
    All,
}

impl<'a> View<'a> {
    pub fn pressure(&self) -> f64 {
        let totals = &self.graph.index.totals;
        (totals.active_bytes + totals.joining_bytes) as f64 / self.cache_bytes.max(1) as f64
    }

    pub(super) fn policy_2(&self) -> Decision {
        let has_room = self.pressure() <= self.threshold();
        let is_weighed = !has_room && self.pressure() > 1.0 && self.can_appraise();
        if is_weighed && self.is_crowded() {
            return Decision::Wait(Lack::Relief);
        }
        let appraisal = is_weighed.then(|| self.appraise());
        let choice = match &appraisal {
            Some(appraisal) => self.most_gainful(appraisal),
            None if has_room => self.with_room(),
            None => self.completing(),
        };
        choice.map_or(Decision::Wait(Lack::Choice), |(node, drive)| {
            self.make_room(node, drive, appraisal.as_ref())
        })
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
        self.drives.device.transfer_seconds(self.average_bytes())
    }

    /// Of the fragments that subqueries are waiting on.
    pub(super) fn average_bytes(&self) -> u64 {
        let totals = &self.graph.index.totals;
        (totals.needed_bytes / totals.needed.max(1)).max(1) as u64
    }

    /// With room in the cache, fragments that join with nothing in it may be fetched too.
    fn with_room(&self) -> Option<Choice<'a>> {
        // Two passes over a tape, one for the joins and one for the rest, would double its seeks.
        let choice = match self.seeks_dominate() {
            true => self.sweep(),
            false => (self.on_loaded(Among::All)).or_else(|| self.on_unloaded(Among::All)),
        };
        choice
            .filter(|(node, _)| self.may_start(node))
            .or_else(|| self.completing())
    }

    fn completing(&self) -> Option<Choice<'a>> {
        (self.on_loaded(Among::Completing)).or_else(|| self.on_unloaded(Among::Completing))
    }

    /// Half a join never displaces another half: they could go on displacing each other for ever.
    fn may_start(&self, node: &Node) -> bool {
        let active_bytes = self.graph.index.totals.active_bytes;
        node.completes > 0 || active_bytes + u128::from(node.fragment.bytes) <= self.cache_bytes
    }

    /// The best fetch that needs no switch.
    fn on_loaded(&self, among: Among) -> Option<Choice<'a>> {
        let choices = self
            .loaded()
            .filter_map(|(wanted, head, drive)| Some((self.within(wanted, head, among)?, drive)));
        choices.min_by_key(|(node, _)| rank(node))
    }

    /// What is wanted from each idle drive's platter, with the drive's head and its number.
    fn loaded(&self) -> impl Iterator<Item = (&'a Wanted, u64, usize)> {
        let wanted = &self.graph.index.wanted;
        (self.drives.idle())
            .filter_map(|(number, drive)| Some((wanted.get(&drive.platter?)?, drive.head, number)))
    }

    /// The first fetch from the platter most worth loading.
    fn on_unloaded(&self, among: Among) -> Option<Choice<'a>> {
        let merit = |wanted: &Wanted| match among {
            Among::Completing => (wanted.joined_bytes, wanted.waiting),
            Among::All => (0, wanted.waiting),
        };
        let (&platter, best) = (self.graph.index.wanted.iter())
            .filter(|(_, wanted)| among == Among::All || !wanted.completing_by_offset.is_empty())
            .filter(|(platter, _)| !self.drives.holds(**platter))
            .min_by_key(|(_, wanted)| Reverse(merit(wanted)))?;
        Some((self.within(best, 0, among)?, self.drive_for(platter)?))
    }

    /// The next fragment of one platter.
    fn within(&self, wanted: &Wanted, head: u64, among: Among) -> Option<&'a Node> {
        if !self.seeks_dominate() {
            let best = self.graph.node(wanted.by_rank.first()?.id);
            return (among == Among::All || best.completes > 0).then_some(best);
        }
        let by_offset = match among {
            Among::Completing => &wanted.completing_by_offset,
            Among::All => &wanted.by_offset,
        };
        // Forwards only, since a fragment read backwards pays for a seek even beside the last.
        let ahead = by_offset.range((head, FragmentId(0))..).next();
        let (_, id) = ahead.or(by_offset.first())?;
        Some(self.graph.node(*id))
    }

    /// Carries on along a loaded tape. At its end, starts the pass that serves the most subqueries
    /// for its winding and switching: going back for a few latecomers can cost more than a switch.
    fn sweep(&self) -> Option<Choice<'a>> {
        let onward = self.loaded().find_map(|(wanted, head, drive)| {
            let (_, id) = wanted.by_offset.range((head, FragmentId(0))..).next()?;
            Some((self.graph.node(*id), drive))
        });
        onward.or_else(|| {
            let passes = self
                .graph
                .index
                .wanted
                .iter()
                .filter_map(|(&platter, wanted)| {
                    let drive = self.drive_for(platter)?;
                    let (&(start, id), &(end, _)) =
                        (wanted.by_offset.first()?, wanted.by_offset.last()?);
                    let node = self.graph.node(id);
                    let cost = self.drives.cost(drive, platter, node.fragment);
                    let winding_seconds = self.drives.device.seek_seconds(end - start);
                    let seconds = cost.switch_seconds + cost.seek_seconds + winding_seconds;
                    Some((seconds / wanted.waiting as f64, (node, drive)))
                });
            passes
                .min_by(|a, b| a.0.total_cmp(&b.0))
                .map(|(_, choice)| choice)
        })
    }

    /// The fetch that gains the most for each second of a drive's time.
    fn most_gainful(&self, appraisal: &Appraisal<'a>) -> Option<Choice<'a>> {
        let offers = appraisal.gains.iter().filter_map(|&(node, gain)| {
            let drive = self.drive_for(node.platter)?;
            let cost = self.drives.cost(drive, node.platter, node.fragment);
            let seconds =
                cost.transfer_seconds + DETOUR_FACTOR * (cost.switch_seconds + cost.seek_seconds);
            let share = cost.transfer_seconds / seconds.max(f64::MIN_POSITIVE);
            Some((gain * share, (node, drive)))
        });
        let by_rank = |choice: &Choice| Reverse(rank(choice.0));
        let best =
            offers.max_by(|a, b| a.0.total_cmp(&b.0).then(by_rank(&a.1).cmp(&by_rank(&b.1))));
        best.map(|(_, choice)| choice)
    }
}
