//! `all`: every target, and the two cases that hmhybrid loses, with each data set loaded once.

use super::options::MAX_ITEMS;
use super::report::{Comparison, Load, Report, Row, grouped};
use super::stack::Stack;
use super::{Against, Options, Workload, compare_all, load};
use crate::Result;

const HOT_KEYS: u64 = 10_000;
const MAX_RESIDENT_MB_PER_MILLION_ROWS: f64 = 160.0;
const MAX_LOAD_OVER_COPY: f64 = 2.0;
const GROWTH: u64 = 10;
const MAX_COST_OF_GROWTH: f64 = 11.0;
const MAX_PEAK_OVER_LIMIT: f64 = 1.2;

#[derive(Clone, Copy)]
pub enum Goal {
    AtLeast(f64),
    AtMost(f64),
    /// To pass the rival is hoped for, not promised.
    Aim,
    None,
}

struct Case {
    options: Options,
    /// One for each rival.
    goals: Vec<Goal>,
}

/// The cases of each data set.
fn cases(all: &Options) -> Vec<Vec<Case>> {
    use Against::{NoIndex, Postgres, Redis, SimpleIndex};
    use Goal::{Aim, AtLeast};
    use Workload::{Count, Indexes, Larger, Monitor, Read, Tpcc, Update};
    let case = |workload, rivals: &[(Against, Goal)], adjust: &dyn Fn(&mut Options)| {
        let (against, goals) = rivals.iter().copied().unzip();
        let options = Options {
            against,
            ..all.case(workload, adjust)
        };
        Case { options, goals }
    };
    let batched = [(Postgres, AtLeast(4.0)), (Redis, Aim)];
    let lost = [(Postgres, Goal::None)];
    let monitors = [
        (Postgres, AtLeast(4.0)),
        (SimpleIndex, AtLeast(6.0)),
        (NoIndex, Goal::None),
    ];
    let mut sets = vec![
        vec![
            case(Read, &[(Postgres, AtLeast(2.0))], &|_| {}),
            case(Read, &batched, &|o| o.batch = Some(64)),
            case(Update, &[(Postgres, AtLeast(2.5))], &|_| {}),
            case(Update, &[(Postgres, AtLeast(5.0))], &|o| {
                o.callers = Some(256)
            }),
            case(Update, &batched, &|o| {
                (o.batch, o.keys) = (Some(64), Some(HOT_KEYS.min(o.rows())))
            }),
            case(Update, &lost, &|o| o.callers = Some(1)),
            case(Read, &lost, &|o| o.forwarded = true),
        ],
        vec![case(Monitor, &monitors, &|_| {})],
        vec![case(Tpcc, &[(Postgres, AtLeast(3.0))], &|o| {
            o.rows = o.rows.map(|rows| rows.min(MAX_ITEMS))
        })],
        vec![case(Indexes, &[(Postgres, AtLeast(0.8))], &|o| {
            o.rows = o.rows.map(|rows| rows.min(HOT_KEYS))
        })],
        vec![case(Count, &[(Postgres, AtLeast(0.8))], &|_| {})],
    ];
    // A running server keeps the limit that it has.
    if all.running.is_none() {
        sets.push(vec![case(Larger, &[(Postgres, Goal::None)], &|_| {})]);
    }
    sets
}

/// A data set that fails is noted in the report, and the others still run.
pub async fn run(stack: &mut Stack, all: &Options, report: &mut Report) -> Result<()> {
    for cases in cases(all) {
        let options: Vec<_> = cases.iter().map(|case| case.options.clone()).collect();
        match compare_all(stack, &options).await {
            Ok(results) => {
                for (case, result) in cases.iter().zip(results) {
                    report.targets.extend(rate_rows(case, &result));
                    report.targets.extend(memory_row(&result));
                    report.results.push(result);
                }
            }
            Err(error) => note(report, options[0].workload, stack.with_log(error)),
        }
        if let Err(error) = stack.clear().await {
            note(report, options[0].workload, error.to_string());
            return Ok(());
        }
    }
    match loads(stack, all).await {
        Ok([small, large]) => {
            report.targets.extend(load_rows(&small, &large));
            report.loads = vec![small, large];
        }
        Err(error) => note(report, Workload::Load, stack.with_log(error)),
    }
    Ok(())
}

fn note(report: &mut Report, workload: Workload, error: String) {
    let failure = format!("{}: {error}", workload.name());
    eprintln!("  {} failed", workload.name());
    report.failures.push(failure);
}

async fn loads(stack: &mut Stack, all: &Options) -> Result<[Load; 2]> {
    let small = load::run(stack, all).await?;
    stack.clear().await?;
    // One run of this takes longer than all runs of the other.
    let larger = Options {
        rows: Some(all.rows() * GROWTH),
        runs: 1,
        ..all.clone()
    };
    Ok([small, load::run(stack, &larger).await?])
}

pub fn row(work: String, measure: &str, figure: f64, unit: &'static str, goal: Goal) -> Row {
    let (target, met) = match goal {
        Goal::AtLeast(least) => (format!("at least {least}{unit}"), Some(figure >= least)),
        Goal::AtMost(most) => (format!("at most {most}{unit}"), Some(figure <= most)),
        Goal::Aim => (format!("aim: over 1{unit}"), Some(figure > 1.0)),
        Goal::None => (String::new(), None),
    };
    Row {
        work,
        measure: measure.into(),
        figure,
        unit,
        target,
        met,
    }
}

fn rate_rows(case: &Case, result: &Comparison) -> Vec<Row> {
    let ours = &result.sides[0];
    let mut rows = Vec::new();
    for (rival, &goal) in result.sides[1..].iter().zip(&case.goals) {
        // One caller's rate is only its latency in disguise.
        let (measure, figure) = match result.callers {
            1 => ("p50 latency", ours.latency.p50_ms / rival.latency.p50_ms),
            _ => ("rate", ours.per_second / rival.per_second),
        };
        let measure = format!("{measure} over {}", rival.name);
        rows.push(row(result.title.clone(), &measure, figure, "x", goal));
    }
    rows
}

pub fn memory_row(result: &Comparison) -> Option<Row> {
    let figure = result.memory.as_ref()?.over_limit()?;
    let (work, goal) = (result.title.clone(), Goal::AtMost(MAX_PEAK_OVER_LIMIT));
    Some(row(
        work,
        "peak less idle, over the limit",
        figure,
        "x",
        goal,
    ))
}

fn load_rows(small: &Load, large: &Load) -> Vec<Row> {
    let work = |load: &Load| format!("load, {} rows", grouped(load.rows as f64));
    let (copy, growth) = (MAX_LOAD_OVER_COPY, Goal::AtMost(MAX_COST_OF_GROWTH));
    let (over_copy, slower) = (1.0 / small.ratio, large.load_seconds / small.load_seconds);
    let mut rows = vec![
        row(
            work(small),
            "time over COPY",
            over_copy,
            "x",
            Goal::AtMost(copy),
        ),
        row(work(large), "time over a tenth", slower, "x", growth),
    ];
    if let (Some(less), Some(more)) = (small.resident_bytes, large.resident_bytes) {
        let goal = match small.rows {
            1_000_000 => Goal::AtMost(MAX_RESIDENT_MB_PER_MILLION_ROWS),
            _ => Goal::None,
        };
        let (less, more) = (less as f64, more as f64);
        rows.insert(0, row(work(small), "resident", less / 1e6, " MB", goal));
        rows.push(row(
            work(large),
            "memory over a tenth",
            more / less,
            "x",
            growth,
        ));
    }
    rows
}
