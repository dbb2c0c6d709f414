//! One small case for each rule of fetching and eviction.

use hmhybrid_scheduler::{Device, Fragment, Limits, Strategy, Subquery};

use crate::driver::{Driver, fragment, library, select, sized};

fn join(first: Fragment, second: Fragment) -> Subquery {
    Subquery::join(first, second)
}

/// The paper's rules as it states them.
fn unweighted(device: Device, megabytes: u64) -> Driver {
    let limits = Limits {
        weighed: 0,
        ..Limits::default()
    };
    Driver::with_limits(device, megabytes, Strategy::Paper, limits)
}

#[test]
fn queries_are_interleaved_so_that_each_platter_loads_once() {
    let switches = |strategy| {
        let mut driver = Driver::new(library(1, 100.0, 0.0), 2, strategy);
        for query in 0..2 {
            driver.submit(
                query,
                &[0, 1, 2].map(|platter| select(query * 3 + platter, platter)),
            );
        }
        driver.settle();
        driver.scheduler.counters().switches
    };
    assert_eq!(
        (switches(Strategy::Paper), switches(Strategy::Fcfs)),
        (3, 6)
    );
}

#[test]
fn policy_1_fetches_what_joins_with_most_cached_bytes_and_then_what_has_most_queries() {
    let mut driver = unweighted(library(1, 100.0, 0.0), 20);
    let (small, large) = (sized(0, 0, 1), sized(1, 0, 5));
    driver.warm(&[small, large]);
    let [a, b, c] = [2, 3, 4].map(|id| fragment(id, 0));
    driver.submit(1, &[join(small, a), join(small, b), join(large, c)]);
    driver.submit(2, &[Subquery::on(b)]);
    assert_eq!(driver.settle(), [4, 3, 2]);
}

#[test]
fn pressure_over_the_threshold_switches_before_fetching_unrelated_fragments() {
    // A transfer takes a second, so the threshold is the switch's seconds. The pressure is 0.5.
    let order = |switch_seconds| {
        let mut driver = unweighted(library(1, switch_seconds, 0.0), 4);
        driver.warm(&[fragment(0, 0)]);
        driver.submit(1, &[join(fragment(0, 0), fragment(1, 1))]);
        driver.submit(2, &[join(fragment(2, 0), fragment(3, 1))]);
        assert_eq!(driver.scheduler.snapshot().pressure, 0.5);
        driver.settle()
    };
    assert_eq!(order(0.6), [2, 1, 3]);
    assert_eq!(order(0.4), [1, 3, 2]);
}

#[test]
fn the_platter_with_most_queries_is_loaded_first() {
    let mut driver = unweighted(library(1, 100.0, 0.0), 9);
    driver.submit(1, &[select(0, 0), select(1, 1), select(2, 1)]);
    assert_eq!(driver.settle(), [1, 2, 0]);
}

#[test]
fn storage_order_rules_only_when_seeks_outweigh_transfers() {
    let order = |seek_seconds| {
        let mut driver = unweighted(library(1, 100.0, seek_seconds), 9);
        driver.submit(1, &[3, 1, 2].map(|id| select(id, 0)));
        driver.submit(2, &[select(3, 0)]);
        driver.settle()
    };
    assert_eq!(order(1.1), [1, 2, 3]);
    assert_eq!(order(0.9), [3, 1, 2]);
}

#[test]
fn a_latecomer_behind_the_head_waits_for_a_fuller_tape() {
    let mut driver = unweighted(library(1, 10.0, 10.0), 9);
    driver.warm(&[fragment(5, 0)]);
    driver.submit(1, &[select(1, 0), select(6, 0)]);
    driver.submit(2, &[10, 11, 12, 13].map(|id| select(id, 1)));
    assert_eq!(driver.settle(), [6, 10, 11, 12, 13, 1]);
}

/// With a cache of 0, 1 and 2, used in that order, what goes to make room for 9? It joins with 2.
fn victim(joins: &[(u64, u64)]) -> u64 {
    let mut driver = unweighted(library(1, 100.0, 0.0), 3);
    driver.warm(&[0, 1, 2].map(|id| fragment(id, 0)));
    driver.submit(1, &[join(fragment(2, 0), fragment(9, 0))]);
    let joins = joins
        .iter()
        .map(|&(a, b)| join(fragment(a, 0), fragment(b, 1)));
    driver.submit(2, &joins.collect::<Vec<_>>());
    driver.poll();
    assert_eq!((driver.fetches[3], driver.evictions.len()), (9, 1));
    driver.evictions[0]
}

#[test]
fn eviction_goes_by_least_work_then_least_overlap_then_age() {
    assert_eq!(victim(&[(0, 5)]), 1, "no work");
    assert_eq!(victim(&[(0, 5), (0, 6), (1, 7)]), 1, "less work");
    assert_eq!(victim(&[(0, 5), (2, 5), (1, 7)]), 1, "less overlap");
    assert_eq!(victim(&[(0, 5), (1, 7)]), 0, "older");
}

#[test]
fn weighted_lru_prefers_a_large_fragment_and_the_baseline_the_oldest() {
    for (strategy, victim) in [(Strategy::Paper, 1), (Strategy::Fcfs, 0)] {
        let mut driver = Driver::new(library(1, 100.0, 0.0), 10, strategy);
        driver.warm(&[
            sized(0, 0, 1),
            sized(1, 0, 8),
            sized(2, 0, 1),
            sized(3, 0, 1),
        ]);
        assert_eq!(driver.evictions, [victim]);
    }
}

#[test]
fn the_baseline_keeps_arrival_order_and_a_hit_renews_a_fragment() {
    let mut driver = Driver::new(library(1, 100.0, 9.0), 2, Strategy::Fcfs);
    driver.warm(&[0, 1, 0, 2].map(|id| fragment(id, 0)));
    assert_eq!(
        (&driver.fetches[..], &driver.evictions[..]),
        (&[0, 1, 2][..], &[1][..])
    );
    driver.submit(1, &[select(7, 1), select(5, 0), select(6, 1)]);
    assert_eq!(driver.settle(), [7, 5, 6]);
}

#[test]
fn the_baseline_waits_for_slow_subqueries_rather_than_thrash() {
    let mut driver = Driver::new(library(1, 1.0, 0.0), 6, Strategy::Fcfs);
    let row = |outer| (10..13).map(move |inner| join(fragment(outer, 0), fragment(inner, 1)));
    driver.submit(1, &(0..9).flat_map(row).collect::<Vec<_>>());
    while !driver.waiting.is_empty() {
        driver.poll();
        // The drive is always quicker than the subqueries.
        match driver.in_flight.is_empty() {
            true => assert!(driver.step()),
            false => driver.land(0),
        }
    }
    assert_eq!(driver.fetches.len(), 9 + 3);
}

#[test]
fn under_contention_a_query_that_is_nearly_done_goes_first() {
    let first_fetch = |weighed| {
        let limits = Limits {
            weighed,
            ..Limits::default()
        };
        let mut driver = Driver::with_limits(library(1, 0.1, 0.0), 4, Strategy::Paper, limits);
        let (small, large) = (sized(0, 0, 1), sized(1, 0, 2));
        driver.warm(&[small, large]);
        let long: Vec<_> = (10..20).map(|id| join(large, fragment(id, 0))).collect();
        driver.submit(1, &long);
        driver.submit(2, &[join(small, fragment(30, 0))]);
        driver.settle()[0]
    };
    // There are 11 joins and 2 queries to weigh.
    assert_eq!((first_fetch(13), first_fetch(12)), (30, 10));
}

#[test]
fn a_join_of_forty_thousand_subqueries_reads_in_blocks() {
    let mut driver = Driver::new(library(2, 0.5, 0.0), 101, Strategy::Paper);
    let row = |outer| (200..400).map(move |inner| join(fragment(outer, 0), fragment(inner, 1)));
    driver.submit(1, &(0..200).flat_map(row).collect::<Vec<_>>());
    let fetches = driver.settle().len();
    assert!(driver.waiting.is_empty());
    // The best is 600, with half of one side held at a time. LRU fetches for every subquery.
    assert!(fetches < 1200, "{fetches}");
}
