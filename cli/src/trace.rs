//! `hmhybrid trace`. Doc comments on the arguments are the help text.

mod record;

use std::fs;
use std::path::PathBuf;

use clap::{Args, Subcommand, value_parser};
use hmhybrid_buffer::{Config, PolicyKind};

use crate::bench::{check_writable, print_grids, unwritable};
use crate::failure::Outcome;
use crate::output::Output;

#[derive(Subcommand)]
pub enum Trace {
    /// Write a running server's references to a file
    Record(record::Record),
    /// Study a trace: stack depths, knees, skew and suggested partitions
    Analyze(Analyze),
    /// Run buffer policies over a trace, and compare them with the optimum
    Replay(Replay),
}

#[derive(Args)]
pub struct Input {
    /// A file from `trace record`, or one key a line; plain or gzip
    file: PathBuf,
    /// Rows that the buffer holds [default: a tenth of the rows]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    entries: Option<u64>,
}

#[derive(Args)]
pub struct Analyze {
    #[command(flatten)]
    input: Input,
    /// Also write a self-contained report with plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

#[derive(Args)]
pub struct Replay {
    #[command(flatten)]
    input: Input,
    /// Run only this one of lru, lru-k, 2q, s3-fifo and adaptive [default: compare all]
    #[arg(long)]
    policy: Option<PolicyKind>,
    /// For lru-k and 2q, in references [default: estimated from the trace]
    #[arg(long, value_name = "N")]
    correlated_period: Option<u64>,
}

pub async fn run(command: Trace, out: &mut Output) -> Outcome {
    match command {
        Trace::Record(args) => record::run(args, out).await,
        Trace::Analyze(args) => analyze(args, out),
        Trace::Replay(args) => replay(args, out),
    }
}

impl Input {
    fn read(&self) -> Outcome<(hmhybrid_trace::Trace, u64)> {
        let trace = hmhybrid_trace::Trace::read(&self.file)?;
        let entries = self.entries.unwrap_or_else(|| trace.default_entries());
        Ok((trace, entries))
    }
}

fn replay(args: Replay, out: &mut Output) -> Outcome {
    let (trace, entries) = args.input.read()?;
    let correlated_period = args.correlated_period;
    let replay = match args.policy {
        Some(policy) => hmhybrid_trace::Replay::of(
            &trace,
            entries,
            Config {
                policy,
                correlated_period,
            },
        ),
        None => hmhybrid_trace::Replay::compared(&trace, entries, correlated_period),
    };
    match out.is_json() {
        true => Ok(out.object(&serde_json::json!(replay))?),
        false => print(&replay.summary(), &replay.grids(), out),
    }
}

fn analyze(args: Analyze, out: &mut Output) -> Outcome {
    let file = &args.input.file;
    let (trace, entries) = args.input.read()?;
    if let Some(html) = &args.html {
        if fs::canonicalize(html).is_ok_and(|html| fs::canonicalize(file).is_ok_and(|f| f == html))
        {
            return Err(unwritable(html, "it is the trace itself").into());
        }
        // Better found out now than after the study.
        check_writable(html)?;
    }
    let study = hmhybrid_trace::Study::of(&trace, entries);
    if let Some(html) = &args.html {
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        fs::write(html, study.html(&name)).map_err(|cause| unwritable(html, cause))?;
    }
    match out.is_json() {
        true => Ok(out.object(&serde_json::json!(study))?),
        false => print(&study.summary(), &study.grids(), out),
    }
}

fn print(summary: &[String], grids: &[hmhybrid_report::Table], out: &mut Output) -> Outcome {
    summary.iter().try_for_each(|line| out.line(line))?;
    out.line("")?;
    print_grids(grids, out)
}
