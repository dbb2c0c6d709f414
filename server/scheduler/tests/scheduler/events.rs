//! What a driver can report, and what it may rely on in return.

use hmhybrid_scheduler::{
    Device, Failed, FragmentId, Limits, QueryId, Strategy, Subquery, SubqueryId,
};

use crate::driver::{BOTH, Driver, fragment, library, select, sized};

fn driver(drives: usize, megabytes: u64, strategy: Strategy) -> Driver {
    Driver::new(library(drives, 10.0, 0.0), megabytes, strategy)
}

#[test]
fn drives_work_in_parallel_but_never_on_one_platter() {
    for strategy in BOTH {
        let mut tape = driver(3, 9, strategy);
        let mut store = Driver::new(Device::built_in("s3").unwrap(), 9, strategy);
        for driver in [&mut tape, &mut store] {
            driver.submit(1, &[select(0, 0), select(1, 0), select(2, 1)]);
            driver.poll();
        }
        assert_eq!((tape.in_flight.len(), store.in_flight.len()), (2, 3));
        assert_eq!(store.scheduler.counters().switches, 0);
    }
}

#[test]
fn one_fetch_serves_every_query_that_wants_it() {
    for strategy in BOTH {
        let mut driver = driver(2, 1, strategy);
        driver.submit(1, &[select(0, 0), select(1, 1)]);
        driver.poll();
        driver.submit(2, &[select(1, 1), select(0, 0)]);
        assert_eq!(driver.settle(), [1]);
        assert_eq!(driver.scheduler.counters().finished_subqueries, 4);
    }
}

#[test]
fn a_failed_fetch_fails_its_own_subqueries_and_may_be_tried_again() {
    let mut driver = driver(1, 4, Strategy::Fcfs);
    let ids = driver.submit(1, &[select(0, 0), select(1, 0)]);
    driver.poll();
    let failed = Failed {
        query: QueryId(1),
        subquery: ids[0],
    };
    assert_eq!(driver.fail(0), [failed]);
    driver.submit(2, &[select(0, 0)]);
    assert_eq!(driver.settle(), [1, 0]);
}

#[test]
fn a_forgotten_fragment_is_evicted_once_it_is_out_of_use() {
    let mut driver = driver(1, 4, Strategy::Paper);
    driver.warm(&[fragment(0, 0)]);
    let ids = driver.submit(1, &[select(0, 0), select(0, 0)]);
    driver.poll();
    assert_eq!(driver.forget(FragmentId(0))[0].subquery, ids[1]);
    driver.poll();
    assert!(driver.evictions.is_empty());
    driver.settle();
    assert_eq!(driver.evictions, [0]);
}

#[test]
fn a_cancelled_query_fetches_no_more() {
    let mut driver = driver(1, 4, Strategy::Paper);
    driver.submit(1, &[select(0, 0), select(1, 0)]);
    driver.poll();
    driver.cancel(1);
    assert!(driver.settle().is_empty());
    assert_eq!(driver.scheduler.counters().finished_subqueries, 0);
}

#[test]
fn a_paused_query_keeps_only_what_it_is_running() {
    for strategy in BOTH {
        let mut driver = driver(1, 3, strategy);
        driver.warm(&[0, 1, 2].map(|id| fragment(id, 0)));
        driver.submit(1, &[0, 1, 2, 3].map(|id| select(id, 0)));
        driver.submit(2, &[Subquery::join(fragment(7, 1), fragment(8, 2))]);
        driver.poll();
        assert!(driver.in_flight.is_empty());
        driver.pause(1);
        assert_eq!(driver.settle(), [7, 8]);
        driver.resume(1);
        assert_eq!(driver.settle(), [1, 2, 3]);
    }
}

#[test]
fn subqueries_that_cannot_run_are_refused_and_none_is_added() {
    let limits = Limits {
        subqueries: 3,
        ..Limits::default()
    };
    let mut driver = Driver::with_limits(library(1, 1.0, 0.0), 3, Strategy::Paper, limits);
    driver.submit(1, &[Subquery::join(sized(0, 0, 3), sized(0, 0, 3))]);
    let mut huge = fragment(5, 0);
    huge.bytes = u64::MAX;
    let fine = select(9, 0);
    let refused: [(&[Subquery], &str); 4] = [
        (
            &[fine, Subquery::on(sized(1, 0, 4))],
            "fragment 1 does not fit",
        ),
        (
            &[Subquery::join(fragment(2, 0), huge)],
            "fragments 2 and 5 do not fit",
        ),
        (&[fine, select(0, 0)], "fragment 0 has two places or sizes"),
        (&[fine; 3], "too many archive subqueries"),
    ];
    for (subqueries, words) in refused {
        let error = driver.scheduler.submit(QueryId(2), subqueries).unwrap_err();
        assert!(error.message.contains(words), "{error}");
    }
    assert_eq!(driver.settle(), [0]);
}

#[test]
fn reports_about_the_unknown_change_nothing() {
    let mut driver = driver(1, 4, Strategy::Paper);
    let ids = driver.submit(1, &[select(0, 0), select(1, 0)]);
    driver.poll();
    let scheduler = &mut driver.scheduler;
    let before = scheduler.snapshot();
    scheduler.fetched(FragmentId(1));
    scheduler.finished(ids[0]);
    scheduler.finished(SubqueryId(77));
    scheduler.cancel(QueryId(77));
    scheduler.pause(QueryId(77));
    scheduler.resume(QueryId(1));
    assert_eq!(scheduler.fetch_failed(FragmentId(1)), []);
    assert_eq!(scheduler.forget(FragmentId(77)), []);
    assert_eq!(scheduler.submit(QueryId(2), &[]).unwrap(), []);
    assert_eq!((scheduler.poll(), scheduler.snapshot()), (None, before));
}

#[test]
fn empty_fragments_need_no_room() {
    for strategy in BOTH {
        let mut driver = driver(2, 0, strategy);
        driver.submit(1, &[Subquery::join(sized(0, 0, 0), sized(1, 1, 0))]);
        assert_eq!(driver.settle(), [0, 1]);
        assert!(driver.waiting.is_empty());
    }
}
