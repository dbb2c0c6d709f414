//! `hmhybrid advise`. Doc comments on the arguments are the help text.

use std::path::PathBuf;
use std::{env, fs};

use hmhybrid_bench::advisor::{self, Options, Skew};
use hmhybrid_buffer::PolicyKind;
use hmhybrid_files::read_patterns;
use hmhybrid_value::{Code, Error};

use crate::bench::{check_writable, print_grids, unwritable};
use crate::failure::Outcome;
use crate::output::Output;
use crate::settings::size;

#[derive(clap::Args)]
pub struct Advise {
    /// The database. Scratch schemas are made there, put under load, and dropped
    #[arg(
        long,
        value_name = "URL",
        env = "HMHYBRID_DATABASE_URL",
        hide_env_values = true
    )]
    database_url: String,
    /// The application's statements; may be given more than once
    #[arg(long, value_name = "FILE", required = true)]
    patterns: Vec<PathBuf>,
    /// The updates a second that it needs; reads, if no statement writes
    #[arg(long, value_name = "N")]
    rate: u64,
    /// The reads that go with each update [default: 1; 0 if no statement reads]
    #[arg(long, value_name = "N")]
    reads_per_update: Option<f64>,
    /// Its concurrent callers
    #[arg(long, value_name = "N", default_value_t = Options::DEFAULT_CALLERS)]
    callers: usize,
    /// Statements in each transaction, which is one round trip
    #[arg(long, value_name = "N", default_value_t = 1)]
    batch: usize,
    /// Percent of references / percent of rows that get them, as in 80/20 [default: uniform]
    #[arg(long, value_name = "N/N", value_parser = skew)]
    skew: Option<Skew>,
    /// The share of this machine's CPU that is left to the server, from 0.01 to 1
    #[arg(long, value_name = "SHARE", default_value_t = 1.0)]
    cpu_share: f64,
    /// The server's memory limit [default: none]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    memory: Option<u64>,
    /// Its buffer policy: adaptive, lru, lru-k, 2q or s3-fifo
    #[arg(long, value_name = "NAME")]
    buffer_policy: Option<PolicyKind>,
    /// A table that it is never to own; may be given more than once
    #[arg(long, value_name = "TABLE", value_delimiter = ',')]
    write_through: Vec<String>,
    /// About how long to measure, in all
    #[arg(long, value_name = "N", default_value_t = Options::DEFAULT_SECONDS)]
    seconds: f64,
    /// Also write a self-contained report with plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

fn skew(text: &str) -> Result<Skew, &'static str> {
    let share = |percent: &str| Some(percent.trim().parse::<f64>().ok()? / 100.0);
    let shares = text
        .split_once('/')
        .and_then(|(a, b)| share(a).zip(share(b)));
    let (references, rows) = shares.ok_or("give two percentages, as in 80/20")?;
    Ok(Skew { references, rows })
}

pub async fn run(args: Advise, out: &mut Output) -> Outcome {
    args.html.as_deref().map_or(Ok(()), check_writable)?;
    let mut patterns = Vec::new();
    for file in &args.patterns {
        patterns.extend(read_patterns(file)?);
    }
    let options = Options {
        database_url: args.database_url,
        server_binary: env::current_exe().map_err(failed)?,
        patterns,
        write_through: args.write_through,
        rate: args.rate,
        reads_per_update: args.reads_per_update,
        cpu_share: args.cpu_share,
        memory_bytes: args.memory,
        buffer_policy: args.buffer_policy,
        skew: args.skew.unwrap_or(Skew::NONE),
        callers: args.callers,
        batch: args.batch,
        seconds: args.seconds,
    };
    let advice = advisor::run(options).await;
    let advice = advice.map_err(|error| error.downcast().map_or_else(failed, |error| *error))?;
    if out.is_json() {
        out.object(&serde_json::to_value(&advice).map_err(failed)?)?;
    } else {
        print_grids(&advice.grids(), out)?;
        let lines = [advice.notes(), vec![String::new()], advice.summary().into()];
        lines.concat().iter().try_for_each(|line| out.line(line))?;
    }
    if let Some(file) = args.html {
        fs::write(&file, advice.html()).map_err(|cause| unwritable(&file, cause))?;
    }
    Ok(())
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::new(Code::IO_ERROR, format!("the advisor failed: {cause}"))
}
