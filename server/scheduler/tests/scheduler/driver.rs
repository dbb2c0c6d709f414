//! A driver that keeps its own model of the cache and the drives, and checks every action by it.

use std::collections::{BTreeMap, BTreeSet};

use hmhybrid_scheduler::{
    Action, Device, Failed, Fragment, FragmentId, Limits, PlatterId, QueryId, Scheduler, Strategy,
    Subquery, SubqueryId,
};

pub const MB: u64 = 1_000_000;
pub const BOTH: [Strategy; 2] = [Strategy::Paper, Strategy::Fcfs];

/// A library that moves 1 MB a second.
pub fn library(drives: usize, switch_seconds: f64, seek_start_seconds: f64) -> Device {
    let text = format!(
        "name = 'test'\ndrives = {drives}\ntransfer_mb_per_second = 1\nplatters = 9\n\
         platter_gb = 1\nswitch_seconds = {switch_seconds}\n\
         seek_start_seconds = {seek_start_seconds}"
    );
    Device::parse("test", &text).unwrap()
}

/// Fragments lie in the order of their ids.
pub fn sized(id: u64, platter: u64, megabytes: u64) -> Fragment {
    Fragment {
        id: FragmentId(id),
        platter: PlatterId(platter),
        offset: id * 10 * MB,
        bytes: megabytes * MB,
    }
}

pub fn fragment(id: u64, platter: u64) -> Fragment {
    sized(id, platter, 1)
}

pub fn select(id: u64, platter: u64) -> Subquery {
    Subquery::on(fragment(id, platter))
}

pub struct Driver {
    pub scheduler: Scheduler,
    cache_bytes: u64,
    limits: Limits,
    pub cached: BTreeMap<FragmentId, u64>,
    /// By drive.
    pub in_flight: BTreeMap<usize, Fragment>,
    loaded: BTreeMap<usize, PlatterId>,
    pub waiting: BTreeMap<SubqueryId, (QueryId, Subquery)>,
    pub running: BTreeMap<SubqueryId, (QueryId, Subquery)>,
    pub paused: BTreeSet<QueryId>,
    pub fetches: Vec<u64>,
    pub evictions: Vec<u64>,
}

impl Driver {
    pub fn new(device: Device, megabytes: u64, strategy: Strategy) -> Driver {
        Driver::with_limits(device, megabytes, strategy, Limits::default())
    }

    pub fn with_limits(device: Device, megabytes: u64, strategy: Strategy, limits: Limits) -> Self {
        Driver {
            scheduler: Scheduler::with_limits(device, megabytes * MB, strategy, limits),
            cache_bytes: megabytes * MB,
            limits,
            cached: BTreeMap::new(),
            in_flight: BTreeMap::new(),
            loaded: BTreeMap::new(),
            waiting: BTreeMap::new(),
            running: BTreeMap::new(),
            paused: BTreeSet::new(),
            fetches: Vec::new(),
            evictions: Vec::new(),
        }
    }

    pub fn submit(&mut self, query: u64, subqueries: &[Subquery]) -> Vec<SubqueryId> {
        let ids = self.scheduler.submit(QueryId(query), subqueries).unwrap();
        assert_eq!(ids.len(), subqueries.len());
        for (&id, &subquery) in ids.iter().zip(subqueries) {
            assert!(
                self.waiting
                    .insert(id, (QueryId(query), subquery))
                    .is_none()
            );
        }
        ids
    }

    pub fn poll(&mut self) {
        while let Some(action) = self.scheduler.poll() {
            match action {
                Action::Evict { fragment } => {
                    let mut running = self.running.values();
                    assert!(!running.any(|(_, s)| needs(s, fragment)), "evicted in use");
                    assert!(self.cached.remove(&fragment).is_some(), "evicted uncached");
                    self.evictions.push(fragment.0);
                }
                Action::Fetch {
                    fragment, drive, ..
                } => self.start(fragment, drive),
                Action::Run { query, subquery } => {
                    let (owner, work) = self.waiting.remove(&subquery).expect("ran unasked");
                    assert_eq!(owner, query);
                    assert!(!self.paused.contains(&query), "ran while paused");
                    assert!(work.fragments().all(|f| self.cached.contains_key(&f.id)));
                    self.running.insert(subquery, (query, work));
                    let running = self.running.values().filter(|(q, _)| *q == query);
                    assert!(running.count() <= self.limits.running_per_query);
                }
            }
        }
    }

    fn start(&mut self, fragment: Fragment, drive: usize) {
        let device = self.scheduler.device();
        assert!(drive < device.drives);
        assert!(
            !self.cached.contains_key(&fragment.id),
            "fetched a cached fragment"
        );
        assert!(
            self.in_flight.values().all(|f| f.id != fragment.id),
            "fetched twice at once"
        );
        assert!(
            self.in_flight.insert(drive, fragment).is_none(),
            "the drive is busy"
        );
        self.loaded.insert(drive, fragment.platter);
        let holders = self.loaded.values().filter(|&&p| p == fragment.platter);
        assert!(
            device.platters.is_none() || holders.count() == 1,
            "a platter in two drives"
        );
        assert!(
            self.used_bytes() <= self.cache_bytes,
            "the cache overflowed"
        );
        self.fetches.push(fragment.id.0);
    }

    pub fn used_bytes(&self) -> u64 {
        self.cached.values().sum::<u64>() + self.in_flight.values().map(|f| f.bytes).sum::<u64>()
    }

    pub fn land(&mut self, drive: usize) {
        let fragment = self.in_flight.remove(&drive).unwrap();
        self.cached.insert(fragment.id, fragment.bytes);
        self.scheduler.fetched(fragment.id);
    }

    pub fn fail(&mut self, drive: usize) -> Vec<Failed> {
        let fragment = self.in_flight.remove(&drive).unwrap();
        let failed = self.scheduler.fetch_failed(fragment.id);
        self.expect_failed(fragment.id, failed)
    }

    pub fn forget(&mut self, fragment: FragmentId) -> Vec<Failed> {
        let failed = self.scheduler.forget(fragment);
        self.expect_failed(fragment, failed)
    }

    fn expect_failed(&mut self, fragment: FragmentId, failed: Vec<Failed>) -> Vec<Failed> {
        let expected = self.waiting.extract_if(.., |_, (_, s)| needs(s, fragment));
        let expected = expected.map(|(subquery, (query, _))| Failed { query, subquery });
        assert_eq!(failed, expected.collect::<Vec<_>>());
        self.forget_pauses();
        failed
    }

    pub fn finish(&mut self, subquery: SubqueryId) {
        self.running.remove(&subquery).unwrap();
        self.scheduler.finished(subquery);
        self.forget_pauses();
    }

    pub fn cancel(&mut self, query: u64) {
        self.waiting.retain(|_, (owner, _)| owner.0 != query);
        self.scheduler.cancel(QueryId(query));
        self.forget_pauses();
    }

    pub fn pause(&mut self, query: u64) {
        self.paused.insert(QueryId(query));
        self.scheduler.pause(QueryId(query));
        self.forget_pauses();
    }

    pub fn resume(&mut self, query: u64) {
        self.paused.remove(&QueryId(query));
        self.scheduler.resume(QueryId(query));
    }

    /// A pause ends with its query.
    fn forget_pauses(&mut self) {
        let all = || self.waiting.values().chain(self.running.values());
        self.paused.retain(|id| all().any(|(query, _)| query == id));
    }

    /// Finishes one subquery of an unpaused query or else one fetch. False if there is neither.
    pub fn step(&mut self) -> bool {
        self.poll();
        let mut running = self.running.iter();
        if let Some((&id, _)) = running.find(|(_, (query, _))| !self.paused.contains(query)) {
            self.finish(id);
        } else if let Some(&drive) = self.in_flight.keys().next() {
            self.land(drive);
        } else {
            return false;
        }
        true
    }

    /// Steps until nothing is left to do, and returns the fragments fetched meanwhile.
    pub fn settle(&mut self) -> Vec<u64> {
        let start = self.fetches.len();
        // A subquery takes its own finish and a few fetches. More is going round in circles.
        let most = 10 * (self.waiting.len() + self.running.len() + self.in_flight.len());
        assert!((0..=most).any(|_| !self.step()), "it never settles");
        self.fetches[start..].to_vec()
    }

    /// Brings fragments into the cache, each more recently used than the last.
    pub fn warm(&mut self, fragments: &[Fragment]) {
        for &fragment in fragments {
            self.submit(999, &[Subquery::on(fragment)]);
            self.settle();
        }
    }
}

fn needs(subquery: &Subquery, fragment: FragmentId) -> bool {
    subquery.fragments().any(|f| f.id == fragment)
}
