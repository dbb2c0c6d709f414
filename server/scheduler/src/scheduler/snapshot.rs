//! The scheduler's state, for status.

use super::Scheduler;
use crate::queue::Stage;
use crate::{Cost, FragmentId, PlatterId, QueryId};

/// Totals since the scheduler was made.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counters {
    /// Fetches started.
    pub fetches: u64,
    pub fetched_bytes: u64,
    pub failed_fetches: u64,
    pub switches: u64,
    pub seeks: u64,
    pub evictions: u64,
    /// Evictions of fragments that subqueries were waiting on, which must be fetched again.
    pub active_evictions: u64,
    /// Fetches made out of the policy's order, for a query that had waited too long.
    pub overdue_fetches: u64,
    pub finished_subqueries: u64,
    pub failed_subqueries: u64,
    /// The time of all fetches according to the device's profile, summed over drives.
    pub cost: Cost,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Snapshot {
    pub cache_bytes: u64,
    /// Of fragments cached or in flight.
    pub used_bytes: u64,
    pub cached_fragments: usize,
    /// The cache that started joins will need, as a share of the cache there is.
    pub pressure: f64,
    pub drives: Vec<DriveStatus>,
    /// Those with unfinished subqueries, by id.
    pub queries: Vec<QueryStatus>,
    pub counters: Counters,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DriveStatus {
    pub platter: Option<PlatterId>,
    pub fetching: Option<FragmentId>,
}

/// A query's unfinished subqueries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueryStatus {
    pub query: QueryId,
    pub paused: bool,
    pub waiting: usize,
    /// With their fragments cached, behind the query's running ones.
    pub ready: usize,
    pub running: usize,
}

impl Scheduler {
    pub fn counters(&self) -> Counters {
        self.counters
    }

    pub fn snapshot(&self) -> Snapshot {
        let totals = &self.graph.index.totals;
        let in_flight = self.drives.all.len() - self.drives.idle().count();
        let drives = self.drives.all.iter().map(|drive| DriveStatus {
            platter: self.device().platters.and(drive.platter),
            fetching: drive.fetching,
        });
        let queue = &self.graph.queue;
        let queries = queue.queries.iter().map(|(&id, query)| {
            let count = |stage| query.at(stage).len();
            QueryStatus {
                query: id,
                paused: queue.paused.contains(&id),
                waiting: count(Stage::Aside) + count(Stage::Waiting) + count(Stage::Arriving),
                ready: count(Stage::Ready),
                running: count(Stage::Running),
            }
        });
        Snapshot {
            cache_bytes: self.cache_bytes,
            used_bytes: totals.resident_bytes as u64,
            cached_fragments: totals.resident as usize - in_flight,
            pressure: self.view().pressure(),
            drives: drives.collect(),
            queries: queries.collect(),
            counters: self.counters,
        }
    }
}
