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
        self.in_order(possible.take(MAX_LOOKAHEAD))
    }

    /// The first fetch that a drive is free for. It takes no room that an earlier subquery needs.
    pub(super) fn in_order(&self, subqueries: impl Iterator<Item = SubqueryId>) -> Option<Plan> {
        let mut kept = FxHashSet::default();
        let mut absent_bytes = 0;
        let worth = |platter| {
            self.graph
                .index
                .wanted
                .get(&platter)
                .map_or(0, |w| w.waiting)
        };
        for subquery in subqueries {
            let mut choice = None;
            for node in self.graph.needs(subquery) {
                if kept.insert(node.fragment.id) && node.place == Place::Absent && choice.is_none()
                {
                    absent_bytes += u128::from(node.fragment.bytes);
                    let drive = self.drives.for_platter(node.platter, worth);
                    choice = drive.map(|drive| (node.fragment.id, drive));
                }
            }
            if let Some((fragment, drive)) = choice {
                // Room for the fetches passed over must exist, but they will make it themselves.
                self.victims(absent_bytes, &kept)?;
                return Some(Plan {
                    victims: self.victims(self.bytes(fragment), &kept)?,
                    fragment,
                    drive,
                });
            }
        }
        None
    }
}
