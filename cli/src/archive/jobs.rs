//! The commands that show progress as they work.

use std::io::Write;

use hmhybrid_client::proto::ArchiveProgress;
use hmhybrid_client::{ArchiveJob, ArchiveUpdate, Call};
use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::json;

use super::{Move, Query, Restore, Tables};
use crate::failure::{Failure, Outcome, error_json};
use crate::output::{Output, count};
use crate::query::formats::{self, Printer, Summary};

pub async fn move_rows(args: Move, out: &mut Output) -> Outcome {
    let (client, order_by) = (args.server.connect().await?, args.order_by.as_deref());
    let job = client
        .archive()
        .move_rows(&args.table, &args.condition, order_by);
    let done = follow(job.await?, "fragments", |_| Ok(())).await?;
    report(&done, "Moved", "to", out)?;
    if done.rows_left > 0 && !out.is_json() {
        let rows = count(done.rows_left, "row");
        out.line(&format!(
            "Left {rows} in the table: they kept changing, or were locked."
        ))?;
    }
    Ok(())
}

pub async fn restore(args: Restore, out: &mut Output) -> Outcome {
    let client = args.server.connect().await?;
    let job = client.archive().restore(&args.table, &args.fragments);
    let done = follow(job.await?, "fragments", |_| Ok(())).await?;
    report(&done, "Restored", "from", out)
}

pub async fn verify(args: Tables, out: &mut Output) -> Outcome {
    let client = args.server.connect().await?;
    let job = client.archive().verify(args.table.as_deref()).await?;
    let mut faults = Vec::new();
    let outcome = follow(job, "objects", |update| {
        if let ArchiveUpdate::Fault(fault) = update {
            faults.push(json!({ "sqlstate": fault.sqlstate(), "message": fault.message() }));
            if !out.is_json() {
                out.line(fault.message())?;
            }
        }
        Ok(out.flush()?)
    });
    match outcome.await {
        Ok(done) => report(&done, "Verified", "in", out),
        Err(Failure::Error(error)) if out.is_json() => {
            out.object(&json!({ "error": error_json(&error), "faults": faults }))?;
            Err(error.into())
        }
        Err(failure) => Err(failure),
    }
}

pub async fn query(args: Query, out: &mut Output) -> Outcome {
    let bind = |call: Call, word: &String| call.bind((*word != args.null).then_some(word));
    let call = args.params.iter().fold(Call::sql(&args.sql), bind);
    let client = args.server.connect().await?;
    let job = client.archive().query(call).await?;
    let mut printer: Option<Box<dyn Printer>> = None;
    let outcome = follow(job, "subqueries", |update| {
        if let ArchiveUpdate::Rows(part) = update {
            let printer = match &mut printer {
                Some(printer) => printer,
                none => none.insert(formats::start(args.format, part.columns(), out)?),
            };
            (part.iter()).try_for_each(|row| printer.row(row.values(), out))?;
        }
        Ok(out.flush()?)
    });
    match (outcome.await, printer) {
        (Ok(done), Some(mut printer)) => {
            let summary = Summary {
                rows: done.rows,
                archive: Some(done),
                ..Summary::default()
            };
            Ok(printer.finish(&summary, out)?)
        }
        (Err(Failure::Error(error)), Some(mut printer)) => {
            let _ = printer.fail(&error, out);
            Err(error.into())
        }
        (outcome, _) => outcome.map(drop),
    }
}

/// Draws a bar, if standard error is a terminal, and passes on all but progress.
async fn follow(
    mut job: ArchiveJob,
    steps: &'static str,
    mut take: impl FnMut(ArchiveUpdate) -> Outcome,
) -> Outcome<ArchiveProgress> {
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len} {prefix}, {msg} ({elapsed})");
    let bar = ProgressBar::new(0)
        .with_style(style.expect("a valid template"))
        .with_prefix(steps)
        .with_finish(ProgressFinish::AndClear);
    while let Some(update) = job.next().await? {
        match update {
            ArchiveUpdate::Progress(progress) => {
                bar.set_length(progress.steps);
                bar.set_position(progress.steps_done);
                bar.set_message(count(progress.rows, "row"));
            }
            update => bar.suspend(|| take(update))?,
        }
    }
    Ok(job.progress())
}

fn report(done: &ArchiveProgress, verb: &str, preposition: &str, out: &mut Output) -> Outcome {
    if out.is_json() {
        let totals = json!({
            "rows": done.rows,
            "rows_left": done.rows_left,
            "fragments": done.fragments,
            "large_values": done.large_values,
            "bytes": done.bytes,
        });
        return Ok(out.object(&totals)?);
    }
    let (rows, mut objects) = (count(done.rows, "row"), count(done.fragments, "fragment"));
    if done.large_values > 0 {
        objects += &format!(" and {}", count(done.large_values, "large value"));
    }
    let bytes = HumanBytes(done.bytes);
    Ok(out.line(&format!("{verb} {rows} {preposition} {objects} ({bytes})."))?)
}
