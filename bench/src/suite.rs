//! `hmhybrid bench`: runs a workload through hmhybrid and on its rivals, in turn, and compares.
//!
//! Every side gets the same statements, round trips, transaction boundaries and load generator,
//! which runs on one thread. A figure is reported only once the tables have been checked.

mod compare;
mod drive;
mod html;
mod keyed;
mod link;
mod load;
mod monitor;
mod options;
mod redis;
mod report;
mod schedule;
mod schema;
mod stack;
mod targets;
mod wholesale;

use tokio::signal::unix::{SignalKind, signal};
use tokio::task::LocalSet;

pub use self::options::{Against, Options, Running, Workload};
pub use self::report::{Grid, Report};
use self::stack::Stack;
use crate::Result;

const SEED: u64 = 2007;

/// Prints progress on standard error. Leaves nothing behind, even after a failure or a signal.
#[inline(never)]
pub fn run(options: Options) -> crate::Work<Report> {
    Box::pin(carry_out(options))
}

async fn carry_out(options: Options) -> Result<Report> {
    options.check()?;
    if options.needs_redis() {
        redis::check_installed().await?;
    }
    let mut interrupts = signal(SignalKind::interrupt())?;
    let mut terminations = signal(SignalKind::terminate())?;
    let mut stack = Stack::open(&options).await?;
    let callers = LocalSet::new();
    let outcome = tokio::select! {
        outcome = callers.run_until(measure(&mut stack, &options)) => Some(outcome),
        _ = interrupts.recv() => None,
        _ = terminations.recv() => None,
    };
    // Their open transactions would keep the tables from being dropped.
    drop(callers);
    let outcome = match outcome {
        Some(outcome) => outcome.map_err(|error| stack.with_log(error)),
        None => Err("interrupted".into()),
    };
    match (outcome, stack.close().await) {
        (Ok(report), Ok(())) => Ok(report),
        (Ok(mut report), Err(error)) => {
            report.failures.push(error.to_string());
            Ok(report)
        }
        (Err(error), Ok(())) => Err(error.into()),
        (Err(error), Err(second)) => Err(format!("{error}\n{second}").into()),
    }
}

async fn measure(stack: &mut Stack, options: &Options) -> Result<Report> {
    let mut report = Report::new(stack.setting.clone());
    match options.workload {
        Workload::All => targets::run(stack, options, &mut report).await?,
        Workload::Load => report.loads.push(load::run(stack, options).await?),
        _ => report.results = compare_all(stack, std::slice::from_ref(options)).await?,
    }
    let first = report.results.first().map(|result| result.ratio());
    report.ratio = first.or(report.loads.first().map(|load| load.ratio));
    Ok(report)
}

/// The cases share one data set, which the first describes.
async fn compare_all(stack: &mut Stack, cases: &[Options]) -> Result<Vec<report::Comparison>> {
    let first = &cases[0];
    match first.workload {
        Workload::Read | Workload::Update => keyed::run(stack, cases).await,
        Workload::Indexes => Ok(vec![keyed::run_indexes(stack, first).await?]),
        Workload::Monitor => Ok(vec![monitor::run(stack, first).await?]),
        Workload::Tpcc => Ok(vec![wholesale::run(stack, first).await?]),
        Workload::Load | Workload::All => unreachable!("these are not comparisons of rates"),
    }
}
