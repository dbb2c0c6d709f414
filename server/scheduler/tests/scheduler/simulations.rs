//! The simulator. Its clock is virtual, so these figures are the same on any machine.

use hmhybrid_scheduler::Device;
use hmhybrid_scheduler::simulate::{Dataset, Experiment, MAX_QUERIES, MAX_USERS, Overrides, Trial};

use crate::driver::MB;

fn experiment(device: &str, dataset: Dataset, overrides: Overrides) -> Experiment {
    Experiment::new(Device::built_in(device).unwrap(), dataset, overrides).unwrap()
}

fn queries(count: usize) -> Overrides {
    Overrides {
        queries: Some(count),
        ..Overrides::default()
    }
}

#[test]
fn the_quick_rows_of_table_6_are_reached() {
    for (device, dataset) in [
        ("exabyte", Dataset::Small),
        ("dms", Dataset::Small),
        ("dms", Dataset::Medium),
    ] {
        let experiment = experiment(device, dataset, Overrides::default());
        let saved = experiment.run(1).unwrap().improvement_percent();
        let published = experiment.published().unwrap().improvement_percent;
        assert!(saved >= published - 5.0, "{device} {dataset:?}: {saved}");
    }
}

#[test]
fn weighing_saves_transfers_when_tables_rival_the_cache() {
    let seconds = |unweighted| {
        let overrides = Overrides {
            unweighted,
            ..queries(120)
        };
        let trial = experiment("dms", Dataset::Large, overrides).run(1).unwrap();
        trial.scheduler.cost.seconds()
    };
    assert!(seconds(false) < 0.9 * seconds(true));
}

#[test]
fn the_sequoia_run_is_four_times_as_fast_as_sessions_on_demand() {
    let trial = experiment("dat", Dataset::Sequoia, Overrides::default())
        .run(1)
        .unwrap();
    assert!(trial.ratio() >= 4.0, "{trial:?}");
    assert!(trial.scheduler.cost.seconds() < trial.fcfs.cost.seconds());
}

#[test]
fn a_seed_fixes_the_run_and_the_mean_lies_between_runs() {
    let experiment = experiment("lto", Dataset::Small, queries(40));
    let [one, again, other] = [1, 1, 2].map(|seed| experiment.run(seed).unwrap());
    assert_eq!(one, again);
    assert_ne!(one, other);
    let mean = Trial::mean(&[one, other]);
    assert_eq!(2.0 * mean.fcfs.seeks, one.fcfs.seeks + other.fcfs.seeks);
    assert_eq!(experiment.published(), None);
}

#[test]
fn with_room_for_everything_both_strategies_move_the_same_bytes() {
    let overrides = Overrides {
        cache_bytes: Some(u64::MAX),
        ..queries(60)
    };
    for device in ["exabyte", "s3"] {
        let trial = experiment(device, Dataset::Medium, overrides)
            .run(3)
            .unwrap();
        assert_eq!(
            trial.fcfs.transferred_bytes,
            trial.scheduler.transferred_bytes
        );
    }
}

#[test]
fn impossible_experiments_are_refused() {
    let refusal = |device: &Device, dataset, change: fn(&mut Overrides)| {
        let mut overrides = Overrides::default();
        change(&mut overrides);
        let ran = Experiment::new(device.clone(), dataset, overrides).and_then(|e| e.run(1));
        ran.unwrap_err().to_string()
    };
    let dms = Device::built_in("dms").unwrap();
    let mut many = dms.clone();
    let platters = many.platters.as_mut().unwrap();
    (platters.count, platters.capacity_bytes) = (1_000_000, MB);
    let sony = Device::built_in("sony").unwrap();
    for (error, words) in [
        (
            refusal(&sony, Dataset::Medium, |_| ()),
            "the device has 100",
        ),
        (refusal(&many, Dataset::Small, |_| ()), "limit is 5000"),
        (
            refusal(&dms, Dataset::Small, |o| o.users = Some(MAX_USERS + 1)),
            "users must",
        ),
        (
            refusal(&dms, Dataset::Small, |o| o.queries = Some(MAX_QUERIES + 1)),
            "queries must",
        ),
        (
            refusal(&dms, Dataset::Small, |o| o.cache_bytes = Some(99 * MB)),
            "cache is too small",
        ),
        (
            refusal(&dms, Dataset::Small, |o| o.fragment_bytes = Some(0)),
            "are too small",
        ),
        (
            refusal(&dms, Dataset::Large, |o| o.fragment_bytes = Some(200 * MB)),
            "too many subq",
        ),
    ] {
        assert!(error.contains(words), "{error}");
    }
}
