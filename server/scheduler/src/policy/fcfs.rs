//! Fetching in order of arrival: the baseline, and the way an overdue subquery is served.

use rustc_hash::FxHashSet;

use super::{Plan, View};
use crate::SubqueryId;
use crate::graph::Place;

/// How many waiting subqueries the baseline looks through to find work for an idle drive.
const MAX_LOOKAHEAD: usize = 256;

impl View<'_> {
    pub(super) fn first_come(&self) -> Option<Plan> {
        let waiting = self.graph.queue.waiting.iter().copied();
        let possible = waiting.filter(|&id| self.stalled.is_empty() || self.fits(id));
        let plan = self.in_order(possible.take(MAX_LOOKAHEAD))?;
        // A fetch that ran ahead of the subqueries would find the stalest fragments still claimed,
        // and thrash by evicting the ones that it is about to be joined with.
        let mut partners = self.graph.partners(plan.fragment);
        let is_hasty = partners.any(|partner| plan.victims.contains(&partner));
        (!is_hasty || self.is_stuck()).then_some(plan)
    }

    /// The first fetch that a drive is free for. It takes no room that an earlier subquery needs.
    pub(super) fn in_order(&self, subqueries: impl Iterator<Item = SubqueryId>) -> Option<Plan> {
        let mut kept = FxHashSet::default();
        let mut absent_bytes = 0;
        for subquery in subqueries {
            let mut choice = None;
            for node in self.graph.needs(subquery) {
                if kept.insert(node.fragment.id) && node.place == Place::Absent && choice.is_none()
                {
                    absent_bytes += u128::from(node.fragment.bytes);
                    let drive = self.drive_for(node.platter);
                    choice = drive.map(|drive| (node.fragment.id, drive));
                }
            }
            if let Some((fragment, drive)) = choice {
                // Room for the fetches passed over must exist, but they will make it themselves.
                self.victims(absent_bytes, &kept, None)?;
                return Some(Plan {
                    victims: self.victims(self.bytes(fragment), &kept, None)?,
                    fragment,
                    drive,
                });
            }
        }
        None
    }
}
