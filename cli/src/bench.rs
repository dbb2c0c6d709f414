//! `hmhybrid bench`. Doc comments on the arguments are the help text.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::{env, fs};

use clap::Args;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use hmhybrid_bench::suite::{self, Against, Grid, Options, Report, Running, Workload};
use hmhybrid_buffer::PolicyKind;
use hmhybrid_value::{Code, Error};

use crate::args::Credentials;
use crate::failure::Outcome;
use crate::output::Output;
use crate::settings::size;
use crate::table::{Align, Table};

type Choice<T> = (T, &'static str, &'static str);

const WORKLOADS: &[Choice<Workload>] = &[
    (Workload::Read, "read", "Read rows by key"),
    (Workload::Update, "update", "Update rows by key"),
    (Workload::Monitor, "monitor", "Events of 36 statements"),
    (Workload::Tpcc, "tpcc", "Transactions derived from TPC-C"),
    (Workload::Indexes, "indexes", "Update 2 of many indexes"),
    (Workload::Larger, "larger", "A table ten times --memory"),
    (Workload::Count, "count", "Count a key with many rows"),
    (Workload::Load, "load", "A table's load time and memory"),
    (Workload::Advisor, "advisor", "Check what advise predicts"),
    (Workload::All, "all", "Every figure beside its target"),
];

const RIVALS: &[Choice<Against>] = &[
    (Against::Postgres, "postgres", "PostgreSQL direct"),
    (Against::Redis, "redis", "Redis with appendfsync always"),
    (
        Against::SimpleIndex,
        "simple-index",
        "Row and result caches",
    ),
    (Against::NoIndex, "no-index", "A row cache alone"),
];

fn one_of<T: Copy + Send + Sync>(
    choices: &'static [Choice<T>],
) -> impl TypedValueParser<Value = T> {
    let values = choices.iter();
    let values = values.map(|(_, name, help)| PossibleValue::new(name).help(help));
    PossibleValuesParser::new(values).map(|given| {
        let choice = choices.iter().find(|(_, name, _)| *name == given);
        choice.expect("clap has checked it").0
    })
}

#[derive(Args)]
pub struct Bench {
    /// What to run
    #[arg(value_parser = one_of(WORKLOADS))]
    workload: Workload,
    /// What to compare with; several may be given, with commas [default: postgres]
    #[arg(long, value_name = "RIVAL", value_delimiter = ',', value_parser = one_of(RIVALS))]
    against: Vec<Against>,
    /// Concurrent callers; for all, the most [default: 32; monitor 256; tpcc 10 a warehouse]
    #[arg(long, value_name = "N")]
    callers: Option<usize>,
    /// Statements in each transaction, which is one round trip [default: 1; indexes, count 64]
    #[arg(long, value_name = "N")]
    batch: Option<usize>,
    /// How many of the rows are used [default: all]
    #[arg(long, value_name = "N")]
    keys: Option<u64>,
    /// Rows in the table; for tpcc, items [default: 1000000; indexes 10000; tpcc 100000]
    #[arg(long, value_name = "N")]
    rows: Option<u64>,
    /// Warehouses of tpcc [default: 4]
    #[arg(long, value_name = "N")]
    warehouses: Option<u32>,
    /// Indexes, of which the update touches 2 [default: 1800]
    #[arg(long, value_name = "N")]
    indexes: Option<usize>,
    /// The length of each run
    #[arg(long, value_name = "N", default_value_t = Options::DEFAULT_SECONDS)]
    seconds: f64,
    /// Runs of each side, in turn; medians are reported
    #[arg(long, value_name = "N", default_value_t = Options::DEFAULT_RUNS)]
    runs: usize,
    /// Start this many operations a second, and count latency from when each was due
    #[arg(long, value_name = "N")]
    rate: Option<u64>,
    /// Use statements that the server must forward to PostgreSQL
    #[arg(long)]
    forwarded: bool,
    /// The throwaway server's memory limit; for all and advisor, larger's [default: none; larger 32MiB]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    memory: Option<u64>,
    /// Its buffer policy: adaptive, lru, lru-k, 2q or s3-fifo
    #[arg(long, value_name = "NAME")]
    buffer_policy: Option<PolicyKind>,
    /// Also write a self-contained report with plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Also write the headline plot
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    // No variables for these two: load must reach a real server only when that is spelled out.
    /// Use the running server at this gRPC address, not a throwaway stack
    #[arg(long, value_name = "HOST:PORT", requires = "database_url")]
    server: Option<String>,
    /// That server's database, where scratch schemas are made and then dropped
    #[arg(long, value_name = "URL", requires = "server")]
    database_url: Option<String>,
    #[command(flatten)]
    credentials: Credentials,
}

pub async fn run(args: Bench, out: &mut Output) -> Outcome {
    for file in [&args.html, &args.svg].into_iter().flatten() {
        check_writable(file)?;
    }
    let access = args.credentials.options()?;
    let running = args.server.zip(args.database_url);
    let options = Options {
        workload: args.workload,
        server_binary: env::current_exe().map_err(failed)?,
        running: running.map(|(server, database_url)| Running {
            server,
            access,
            database_url,
        }),
        against: args.against,
        callers: args.callers,
        batch: args.batch,
        keys: args.keys,
        rows: args.rows,
        warehouses: args.warehouses,
        indexes: args.indexes,
        seconds: args.seconds,
        runs: args.runs,
        rate: args.rate,
        forwarded: args.forwarded,
        memory_bytes: args.memory,
        buffer_policy: args.buffer_policy,
    };
    let report = suite::run(options).await.map_err(failed)?;
    match out.is_json() {
        true => out.object(&serde_json::to_value(&report).map_err(failed)?)?,
        false => print(&report, out)?,
    }
    for (file, text) in [(args.html, report.html()), (args.svg, report.headline())] {
        if let Some(file) = file {
            fs::write(&file, text).map_err(|cause| unwritable(&file, cause))?;
        }
    }
    match report.failures.is_empty() {
        true => Ok(()),
        false => Err(failed(report.failures.join("\n")).into()),
    }
}

fn print(report: &Report, out: &mut Output) -> Outcome {
    print_grids(&report.grids(), out)?;
    Ok(report.notes().iter().try_for_each(|note| out.line(note))?)
}

pub fn print_grids(grids: &[Grid], out: &mut Output) -> Outcome {
    for grid in grids {
        out.line(&grid.title)?;
        let align = |at| match at < grid.word_columns {
            true => Align::Left,
            false => Align::Right,
        };
        let headings = grid.headings.iter().enumerate();
        let mut table = Table::new(headings.map(|(at, name)| (name.as_str(), align(at))));
        for row in &grid.rows {
            table.row(row, out)?;
        }
        table.finish(out)?;
        out.line("")?;
    }
    Ok(())
}

/// Better found out now than after minutes of measuring. An old report stays until then.
pub fn check_writable(file: &Path) -> Result<(), Error> {
    let existed = fs::symlink_metadata(file).is_ok();
    let opened = fs::File::options().append(true).create(true).open(file);
    opened.map_err(|cause| unwritable(file, cause))?;
    if !existed {
        let _ = fs::remove_file(file);
    }
    Ok(())
}

pub fn unwritable(file: &Path, cause: impl Display) -> Error {
    let message = format!("could not write {}: {cause}", file.display());
    Error::new(Code::IO_ERROR, message)
}

fn failed(cause: impl Display) -> Error {
    Error::new(Code::IO_ERROR, format!("the benchmark failed: {cause}"))
}
