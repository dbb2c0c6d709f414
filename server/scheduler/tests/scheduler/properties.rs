//! Random histories, checked by the driver's model. A failure prints its seed.

use std::collections::BTreeMap;
use std::panic;

use fastrand::Rng;
use hmhybrid_scheduler::{Device, Fragment, Limits, Strategy, Subquery};

use crate::driver::{BOTH, Driver, MB, library, sized};

const QUERIES: u64 = 6;

fn for_seeds(seeds: u64, test: fn(&mut Rng, Strategy)) {
    for seed in 0..seeds {
        for strategy in BOTH {
            let outcome = panic::catch_unwind(|| test(&mut Rng::with_seed(seed), strategy));
            assert!(outcome.is_ok(), "seed {seed}, {strategy:?}");
        }
    }
}

struct World {
    driver: Driver,
    fragments: Vec<Fragment>,
    cache_bytes: u64,
    patience: u64,
}

impl World {
    fn new(rng: &mut Rng, strategy: Strategy, patience: u64) -> World {
        let seconds = [0.0, 0.3, 5.0, 200.0];
        let device = match rng.u8(..5) {
            0 => Device::built_in("s3").unwrap(),
            _ => library(
                rng.usize(1..=4),
                seconds[rng.usize(..4)],
                seconds[rng.usize(..4)],
            ),
        };
        let (largest, platters) = (rng.u64(1..=4), rng.u64(1..=6));
        let fragments = (0..rng.u64(4..40))
            .map(|id| sized(id, rng.u64(..platters), rng.u64(1..=largest)))
            .collect();
        // From just enough for one join.
        let megabytes = 2 * largest + [0, 1, 5, 20][rng.usize(..4)];
        let limits = Limits {
            running_per_query: rng.usize(1..=3),
            patience,
            weighed: [0, 12, 4096][rng.usize(..3)],
            ..Limits::default()
        };
        World {
            driver: Driver::with_limits(device, megabytes, strategy, limits),
            fragments,
            cache_bytes: megabytes * MB,
            patience,
        }
    }

    /// A selection or a join, on runs of the first `among` fragments.
    fn query(&self, among: usize, rng: &mut Rng) -> Vec<Subquery> {
        let is_join = rng.bool();
        let mut side = || {
            let start = rng.usize(..among);
            &self.fragments[start..among.min(start + rng.usize(1..=4))]
        };
        let (outer, inner) = (side(), side());
        let with_inner = |&a: &Fragment| inner.iter().map(move |&b| Subquery::join(a, b));
        match is_join {
            true => outer.iter().flat_map(with_inner).collect(),
            false => outer.iter().copied().map(Subquery::on).collect(),
        }
    }

    fn random_event(&mut self, rng: &mut Rng) {
        let subqueries = self.query(self.fragments.len(), rng);
        let driver = &mut self.driver;
        let query = rng.u64(..QUERIES);
        let drive = rng.choice(driver.in_flight.keys().copied());
        let running = rng.choice(driver.running.keys().copied());
        match (rng.u8(..100), drive, running) {
            (0..10, ..) => drop(driver.submit(query, &subqueries)),
            (10..12, ..) => driver.cancel(query),
            (12..15, ..) => driver.pause(query),
            (15..21, ..) => driver.resume(query),
            (21..23, ..) => drop(driver.forget(rng.choice(&self.fragments).unwrap().id)),
            (23..25, Some(drive), _) => drop(driver.fail(drive)),
            (25..55, Some(drive), _) => driver.land(drive),
            (55.., _, Some(subquery)) => driver.finish(subquery),
            _ => {}
        }
    }

    fn check_snapshot(&self) {
        let driver = &self.driver;
        let snapshot = driver.scheduler.snapshot();
        assert_eq!(snapshot.used_bytes, driver.used_bytes());
        assert_eq!(snapshot.cached_fragments, driver.cached.len());
        assert_eq!(snapshot.counters.fetches, driver.fetches.len() as u64);
        let queries = || snapshot.queries.iter();
        assert_eq!(
            queries().map(|q| q.waiting + q.ready).sum::<usize>(),
            driver.waiting.len()
        );
        assert_eq!(
            queries().map(|q| q.running).sum::<usize>(),
            driver.running.len()
        );
        assert_eq!(queries().filter(|q| q.paused).count(), driver.paused.len());
    }

    /// If no event is due, whatever still waits is paused or has no room beside what is.
    fn check_liveness(&self) {
        let driver = &self.driver;
        let is_paused = |(query, _): &(_, _)| driver.paused.contains(query);
        if !driver.in_flight.is_empty() || !driver.running.values().all(is_paused) {
            return;
        }
        for (_, subquery) in driver.waiting.values().filter(|entry| !is_paused(entry)) {
            let held = driver.running.values().flat_map(|(_, s)| s.fragments());
            let together = held.chain(subquery.fragments()).map(|f| (f.id, f.bytes));
            let bytes: u64 = together.collect::<BTreeMap<_, _>>().values().sum();
            assert!(bytes > self.cache_bytes, "stopped with work to do");
        }
    }
}

#[test]
fn any_history_keeps_the_invariants_and_every_subquery_ends() {
    for_seeds(120, |rng, strategy| {
        let patience = [1, 5, 256][rng.usize(..3)];
        let mut world = World::new(rng, strategy, patience);
        for _ in 0..400 {
            world.random_event(rng);
            // A driver may take several events before it polls.
            if rng.u8(..4) > 0 {
                world.driver.poll();
                world.check_snapshot();
                world.check_liveness();
            }
        }
        (0..QUERIES).for_each(|query| world.driver.resume(query));
        world.driver.settle();
        assert!(world.driver.waiting.is_empty());
        assert_eq!(world.driver.scheduler.snapshot().queries, []);
    });
}

#[test]
fn the_policies_finish_without_the_bound_on_starvation() {
    for_seeds(150, |rng, strategy| {
        let mut world = World::new(rng, strategy, u64::MAX);
        for query in 0..12 {
            let subqueries = world.query(world.fragments.len(), rng);
            world.driver.submit(query, &subqueries);
        }
        world.driver.settle();
        assert!(world.driver.waiting.is_empty());
    });
}

/// Others keep asking for the fragments that suit the policy best, or for cached ones alone.
#[test]
fn a_query_is_served_within_the_bound_however_busy_the_others_are() {
    for_seeds(150, |rng, strategy| {
        let patience = rng.u64(1..12);
        let mut world = World::new(rng, strategy, patience);
        let count = world.fragments.len();
        let popular = [2, count - 2][rng.usize(..2)];
        let lone = Subquery::join(sized(100, 7, 1), sized(101, 8, 1));
        let mut asked = None;
        for step in 0..20_000 {
            for query in 0..QUERIES {
                if world
                    .driver
                    .waiting
                    .values()
                    .all(|(owner, _)| owner.0 != query)
                {
                    let subqueries = world.query(popular, rng);
                    world.driver.submit(query, &subqueries);
                }
            }
            let driver = &mut world.driver;
            if step == 20 {
                // The baseline's line is of subqueries, and the paper's of queries.
                let places = match strategy {
                    Strategy::Paper => QUERIES + 1,
                    Strategy::Fcfs => driver.waiting.len() as u64 + 1,
                };
                // Two more if it arrives while another is overdue.
                let bound = places * (world.patience + 2) + 2;
                asked = Some(driver.fetches.len() as u64 + bound);
                driver.submit(QUERIES, &[lone]);
            }
            driver.step();
            let resident = |f: Fragment| {
                driver.cached.contains_key(&f.id) || driver.in_flight.values().any(|&g| g == f)
            };
            if lone.fragments().all(resident) {
                let last = driver.fetches.iter().rposition(|&id| id >= 100).unwrap();
                return assert!((last as u64) < asked.unwrap(), "served too late");
            }
        }
        panic!("never served");
    });
}
