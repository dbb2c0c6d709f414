//! The bound on starvation.
//!
//! Whoever is at the front of the line is overtaken at most `limit` times: by a fetch, or by a
//! newcomer that finds its fragments resident. Then it is overdue, and only its own fetches start.

use super::View;
use crate::{Strategy, SubqueryId};

/// Identifies one stay at the front, and the subquery that would end it.
type Front = (u64, SubqueryId);

pub struct Patience {
    limit: u64,
    stay: Option<u64>,
    overtaken: u64,
}

impl Patience {
    pub fn new(limit: u64) -> Patience {
        Patience {
            limit: limit.max(1),
            stay: None,
            overtaken: 0,
        }
    }

    pub fn overtake(&mut self) {
        self.overtaken += 1;
    }

    pub fn overdue(&mut self, front: Option<Front>) -> Option<SubqueryId> {
        let stay = front.map(|(stay, _)| stay);
        if stay != self.stay {
            (self.stay, self.overtaken) = (stay, 0);
        }
        let (_, subquery) = front?;
        (self.overtaken >= self.limit).then_some(subquery)
    }
}

impl View<'_> {
    /// The query that has gone unserved for longest or, for the baseline, the oldest subquery.
    pub fn front(&self) -> Option<Front> {
        let queue = &self.graph.queue;
        let fits = |&(_, subquery): &Front| self.fits(subquery);
        match self.strategy {
            Strategy::Paper => (queue.line())
                .flat_map(|(turn, waiting)| waiting.iter().map(move |&id| (turn, id)))
                .find(fits),
            Strategy::Fcfs => queue.waiting.iter().map(|&id| (id.0, id)).find(fits),
        }
    }
}
