//! The model on the paper's machine, where it must reach the paper's conclusions.

use super::*;
use crate::advisor::Options;

const T_MIN: f64 = 1500.0;
const T_MAX: f64 = 11_000.0;
/// 246 indexes bring maintenance down to T_max.
const INDEX_SECONDS: f64 = 1.0 / (246.0 * T_MAX);
/// Reads a second from the database.
const K: f64 = 5000.0;
/// What the paper takes to be free.
const TRIFLE: f64 = 1e-9;

struct Case {
    options: Options,
    indexes: usize,
    hit_ratio: f64,
}

fn case(rate: u64, indexes: usize, hit_ratio: f64) -> Case {
    Case {
        options: Options::new(String::new(), "".into(), rate),
        indexes,
        hit_ratio,
    }
}

impl Case {
    fn advice(&self) -> Advice {
        let write = StatementSurvey {
            writes: true,
            indexes_touched: self.indexes,
            ..StatementSurvey::default()
        };
        let survey = Survey {
            statements: vec![write, StatementSurvey::default()],
            tables: vec![TableSurvey {
                name: "t".into(),
                owned: true,
                rows: 1000,
                row_bytes: 64_000,
                indexes: self.indexes,
                index_bytes: 32_000,
                stub_bytes: 0,
            }],
        };
        let workload = Workload::new(&self.options, &survey).unwrap();
        let misses = workload.statements() * (1.0 - self.hit_ratio) / K;
        let measured = Measured {
            direct_updates: T_MIN,
            direct_reads: 1.0 / TRIFLE,
            batches: vec![(10.0, T_MIN), (6000.0, T_MAX), (14_000.0, 10_900.0)],
            maintenance: [0.0, 64.0, 256.0]
                .map(|n| (n, 1.0 / (TRIFLE + n * INDEX_SECONDS)))
                .into(),
            reads: [0.0, 0.6, 1.0]
                .map(|r| (r, 1.0 / (TRIFLE + (1.0 - r) / K)))
                .into(),
            rehearsal: Rehearsal {
                reads: TRIFLE,
                commits: TRIFLE,
                in_memory: 1.0 / T_MAX,
                forwarding: None,
                limited: Some((1.0 / T_MAX + misses, self.hit_ratio)),
            },
            durability: "sync".into(),
            debug_build: false,
        };
        Advice::new(survey, workload, measured)
    }

    fn outcome(&self) -> (&'static str, &'static str) {
        let advice = self.advice();
        (advice.verdict.name(), advice.bottleneck.name())
    }
}

#[test]
fn the_required_rate_is_judged_first() {
    assert_eq!(case(1400, 5000, 1.0).outcome().0, "unnecessary");
    assert_eq!(case(11_100, 1, 1.0).outcome(), ("beyond-reach", "flush"));
    assert_eq!(case(11_100, 1, 1.0).advice().range, Verdict::A);
}

#[test]
fn the_number_of_indexes_gives_the_ranges_of_fig_11() {
    assert_eq!(case(2000, 240, 1.0).outcome(), ("A", "flush"));
    assert_eq!(case(2000, 250, 1.0).outcome(), ("B", "maintenance"));
    assert_eq!(case(2000, 1850, 1.0).outcome(), ("C", "maintenance"));
    assert!(case(2000, 250, 1.0).advice().meets_rate);
    assert!(!case(9000, 250, 1.0).advice().meets_rate);

    let mut busy = case(2000, 130, 1.0);
    busy.options.cpu_share = 0.5;
    assert_eq!(busy.outcome().0, "B");
    assert!(busy.advice().predicted_rate < case(2000, 130, 1.0).advice().predicted_rate);
}

#[test]
fn more_reads_need_a_higher_hit_ratio() {
    assert_eq!(case(2000, 1, 0.8).outcome().0, "A");
    assert_eq!(case(2000, 1, 0.1).outcome(), ("B", "misses"));
    let mut reading = case(2000, 1, 0.1);
    reading.options.reads_per_update = Some(4.0);
    assert_eq!(reading.outcome(), ("C", "misses"));
}

#[test]
fn indexes_that_do_not_fit_put_it_in_range_c() {
    let mut cramped = case(2000, 1, 1.0);
    cramped.options.memory_bytes = Some(39_000);
    assert_eq!(cramped.outcome(), ("C", "memory"));
    assert_eq!(cramped.advice().statements[0].route, "forwarded");
    cramped.options.memory_bytes = Some(51_200);
    assert_eq!(cramped.advice().workload.rows_fit, 0.25);
}

#[test]
fn costs_add_up_to_the_last_rehearsal_however_noisy_the_steps() {
    let mut random = fastrand::Rng::with_seed(14);
    let Advice {
        workload,
        mut measured,
        ..
    } = case(2000, 0, 1.0).advice();
    for round in 0..500 {
        let [reads, commits, in_memory, forwarding, last] = [(); 5].map(|()| 0.01 + random.f64());
        measured.rehearsal = Rehearsal {
            reads,
            commits,
            in_memory,
            forwarding: random.bool().then_some(forwarding),
            limited: Some((last, 0.5)),
        };
        let total: f64 = costs(&workload, &measured)
            .iter()
            .map(|cost| cost.seconds)
            .sum();
        assert!((total - last).abs() < 1e-9, "round {round}");
    }
}
