//! `advisor`: the advisor's predictions, beside what the workloads then do.
//!
//! The advisor is told what a user would tell it: the tables, the statements and the traffic. It
//! works on the stack's database while the stack's server runs there.

use hmhybrid_files::Pattern;

use super::report::{Forecast, Report};
use super::schema::qualify;
use super::stack::Stack;
use super::targets::{Goal, row};
use super::{Options, Workload, compare_all, keyed, larger, monitor};
use crate::{Result, advisor};

const MAX_ERROR_PERCENT: f64 = 30.0;
/// The advisor measures for this many times the length of one run.
const ADVISOR_RUNS: f64 = 5.0;

/// Reading, waiting for commits, flushing, and fetching rows; then one that is unlike the advisor's
/// stand-in, with five tables, searches and inserts.
fn cases(all: &Options) -> [Options; 5] {
    let case = |workload, batch| all.case(workload, |options| options.batch = batch);
    [
        case(Workload::Read, None),
        case(Workload::Update, None),
        case(Workload::Update, Some(64)),
        case(Workload::Larger, None),
        case(Workload::Monitor, None),
    ]
}

pub async fn run(stack: &mut Stack, all: &Options, report: &mut Report) -> Result<()> {
    for case in cases(all) {
        let (advice, updates_each) = ask(stack, &case).await?;
        stack.clear().await?;
        let results = compare_all(stack, std::slice::from_ref(&case)).await?;
        stack.clear().await?;
        for result in results {
            let (predicted, measured) = (advice.predicted_rate, result.sides[0].per_second);
            let predicted = predicted / updates_each;
            let error_percent = (predicted / measured - 1.0) * 100.0;
            let (work, goal) = (result.title.clone(), Goal::AtMost(MAX_ERROR_PERCENT));
            let target = row(
                work.clone(),
                "advisor's error",
                error_percent.abs(),
                "%",
                goal,
            );
            report.targets.push(target);
            report.forecasts.push(Forecast {
                work,
                bottleneck: advice.bottleneck.name(),
                unit: result.unit,
                predicted,
                measured,
                error_percent,
            });
            report.results.push(result);
        }
    }
    Ok(())
}

/// Also returns the updates in each of what the workload counts.
async fn ask(stack: &mut Stack, case: &Options) -> Result<(advisor::Advice, f64)> {
    let schema = stack.schema().await?;
    let mut question = advisor::Options {
        callers: case.callers(),
        batch: case.batch(),
        memory_bytes: case.memory(),
        buffer_policy: case.buffer_policy,
        seconds: (case.seconds * ADVISOR_RUNS).clamp(advisor::MIN_SECONDS, advisor::MAX_SECONDS),
        ..advisor::Options::new(stack.url.clone(), case.server_binary.clone(), 1)
    };
    let (patterns, reads_per_update, updates_each) = match case.workload {
        Workload::Larger => {
            larger::shape(case).create(&schema, larger::TABLE).await?;
            question.skew = larger::SKEW;
            (larger::patterns(case).into(), 1.0, 0.5)
        }
        Workload::Monitor => {
            schema.fill(&monitor::script()).await?;
            question.batch = monitor::WRITES;
            let (all, writes) = (monitor::STATEMENTS as f64, monitor::WRITES as f64);
            (monitor::patterns()?, (all - writes) / writes, writes)
        }
        _ => {
            keyed::create(&schema, case.rows()).await?;
            let mut patterns = keyed::patterns(false);
            patterns.retain(|pattern| {
                case.workload != Workload::Read || pattern.sql.starts_with("SELECT")
            });
            (patterns, 0.0, 1.0)
        }
    };
    stack.checkpoint().await?;
    let tables = schema.tables().await?;
    let place = |pattern: Pattern| Pattern {
        sql: qualify(&pattern.sql, &schema.name, &tables),
        ..pattern
    };
    question.patterns = patterns.into_iter().map(place).collect();
    question.reads_per_update = Some(reads_per_update).filter(|_| case.workload != Workload::Read);
    Ok((advisor::run(question).await?, updates_each))
}
