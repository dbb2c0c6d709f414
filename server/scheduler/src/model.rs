//! What a driver and the scheduler say to each other.

use crate::Cost;

/// Chosen by the driver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FragmentId(pub u64);

/// A tape or a disc. Ignored on a device without platters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PlatterId(pub u64);

/// Chosen by the driver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct QueryId(pub u64);

/// Given out by the scheduler in order of arrival, and never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SubqueryId(pub u64);

/// The unit of fetching and caching: a run of bytes on one platter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment {
    pub id: FragmentId,
    pub platter: PlatterId,
    /// Bytes from the start of the platter.
    pub offset: u64,
    pub bytes: u64,
}

/// Work that needs one fragment, or two at once, in the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Subquery {
    pub(crate) first: Fragment,
    pub(crate) second: Option<Fragment>,
}

impl Subquery {
    pub fn on(fragment: Fragment) -> Subquery {
        Subquery {
            first: fragment,
            second: None,
        }
    }

    /// A fragment may be joined with itself.
    pub fn join(first: Fragment, second: Fragment) -> Subquery {
        Subquery {
            first,
            second: (second != first).then_some(second),
        }
    }

    /// Its distinct fragments.
    pub fn fragments(&self) -> impl Iterator<Item = Fragment> + use<> {
        [Some(self.first), self.second].into_iter().flatten()
    }

    /// The cache that it needs.
    pub fn bytes(&self) -> u64 {
        self.fragments()
            .fold(0, |sum, fragment| sum.saturating_add(fragment.bytes))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strategy {
    /// Orders all queries' fetches and evictions together, to save device time.
    Paper,
    /// The baseline: fetches first come, first served, and evicts the least recently used.
    Fcfs,
}

/// What the driver must do next. An eviction takes effect before any fetch that follows it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// Drop this fragment from the cache. Nothing is using it, and no answer is expected.
    Evict { fragment: FragmentId },
    /// Bring this fragment into the cache. Answer with `fetched` or `fetch_failed`.
    Fetch {
        fragment: Fragment,
        /// Counted from 0. It gets no other fetch until this one is answered.
        drive: usize,
        /// What the device's profile says that this takes, from where the drive stands.
        cost: Cost,
    },
    /// Its fragments are cached, and stay so until the driver answers with `finished`.
    Run {
        query: QueryId,
        subquery: SubqueryId,
    },
}

/// A subquery that will never run, and that the scheduler has dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Failed {
    pub query: QueryId,
    pub subquery: SubqueryId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Unfinished subqueries, of all queries together.
    pub subqueries: usize,
    /// Subqueries of one query that run at once. At least one does.
    pub running_per_query: usize,
    /// How often the query at the front of the line may be overtaken before it is served.
    pub patience: u64,
    /// The most subqueries that one decision weighs. With more to weigh, and so always at 0, the
    /// paper's rules decide unweighted.
    pub weighed: usize,
}

impl Default for Limits {
    fn default() -> Limits {
        Limits {
            subqueries: 1_000_000,
            running_per_query: 1,
            patience: 256,
            weighed: 4096,
        }
    }
}
