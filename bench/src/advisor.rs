//! `hmhybrid advise`: would hmhybrid pay for these statements, on this machine and database?
//!
//! The method is that of Koyanagi and Ozawa's Fig. 14. The user's statements are planned and their
//! tables sampled, read-only. All load goes to a stand-in table of the same size and width.
//!
//! | module | job |
//! |---|---|
//! | `workload` | from the survey of the user's tables to the stand-in |
//! | `scratch`, `relay` | a schema and a server of our own, on the user's database |
//! | `direct`, `session`, `measure` | the rates, without the server and through it |
//! | `model` | from rates to a verdict; no I/O |
//! | `text`, `html` | the report |

mod direct;
mod html;
mod measure;
mod model;
mod relay;
mod scratch;
mod session;
mod text;
mod workload;

use std::path::PathBuf;

use hmhybrid_buffer::PolicyKind;
use hmhybrid_files::Pattern;
use hmhybrid_server::limits::MIN_MEMORY_BYTES;
use hmhybrid_server::{Settings, survey};
use hmhybrid_wire::{Code, Config, Error};
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::LocalSet;

pub use self::model::{Advice, Bottleneck, Verdict};
use self::scratch::Scratch;
use self::workload::Workload;
use crate::Result;
pub use crate::suite::mixed::Skew;
use crate::suite::options::{MAX_BATCH, MAX_CALLERS, within};

pub const MIN_SECONDS: f64 = 0.01;
pub const MAX_SECONDS: f64 = 3600.0;
const MAX_READS_PER_UPDATE: f64 = 10_000.0;
const MIN_CPU_SHARE: f64 = 0.01;
/// Callers times batch. Each measurement takes at least two rounds of so many statements.
const MAX_IN_FLIGHT: usize = 100_000;

/// Not `Debug`: the URL can hold a password.
pub struct Options {
    pub database_url: String,
    /// The `hmhybrid` program.
    pub server_binary: PathBuf,
    pub patterns: Vec<Pattern>,
    pub write_through: Vec<String>,
    /// Updates a second; or reads, if no statement writes.
    pub rate: u64,
    /// If not given, 1, or 0 if no statement reads.
    pub reads_per_update: Option<f64>,
    /// Of this machine's processor time, what the application leaves to the server.
    pub cpu_share: f64,
    pub memory_bytes: Option<u64>,
    pub buffer_policy: Option<PolicyKind>,
    pub skew: Skew,
    pub callers: usize,
    pub batch: usize,
    /// Of all measurements together, about. Making and loading tables comes on top.
    pub seconds: f64,
}

impl Options {
    pub const DEFAULT_CALLERS: usize = 32;
    pub const DEFAULT_SECONDS: f64 = 20.0;

    pub fn new(database_url: String, server_binary: PathBuf, rate: u64) -> Options {
        Options {
            database_url,
            server_binary,
            patterns: Vec::new(),
            write_through: Vec::new(),
            rate,
            reads_per_update: None,
            cpu_share: 1.0,
            memory_bytes: None,
            buffer_policy: None,
            skew: Skew::NONE,
            callers: Options::DEFAULT_CALLERS,
            batch: 1,
            seconds: Options::DEFAULT_SECONDS,
        }
    }

    fn check(&self) -> Result<()> {
        let reads = self.reads_per_update.unwrap_or_default();
        within("rate", self.rate, 1..=u64::MAX)?;
        within("reads-per-update", reads, 0.0..=MAX_READS_PER_UPDATE)?;
        within("cpu-share", self.cpu_share, MIN_CPU_SHARE..=1.0)?;
        within(
            "memory",
            self.memory_bytes.unwrap_or(u64::MAX),
            MIN_MEMORY_BYTES..=u64::MAX,
        )?;
        within("callers", self.callers, 1..=MAX_CALLERS)?;
        within("batch", self.batch, 1..=MAX_BATCH)?;
        within(
            "callers times --batch",
            self.callers * self.batch,
            1..=MAX_IN_FLIGHT,
        )?;
        within("seconds", self.seconds, MIN_SECONDS..=MAX_SECONDS)?;
        let Skew { references, rows } = self.skew;
        if !(0.0 < rows && rows <= references && references <= 1.0) {
            return Err("--skew must be two percentages above 0, the first no smaller".into());
        }
        match self.patterns.is_empty() {
            true => Err("the patterns hold no statements".into()),
            false => Ok(()),
        }
    }
}

/// Prints progress on standard error. Leaves nothing behind, even after a failure or a signal.
/// An error that has a code and a hint is a [`hmhybrid_wire::Error`].
#[inline(never)]
pub fn run(options: Options) -> crate::Work<Advice> {
    Box::pin(carry_out(options))
}

async fn carry_out(options: Options) -> Result<Advice> {
    let invalid = |error| Error::new(Code::INVALID_PARAMETER, format!("{error}"));
    options.check().map_err(invalid)?;
    let config = Config::parse(&options.database_url)?;
    let mut interrupts = signal(SignalKind::interrupt())?;
    let mut terminations = signal(SignalKind::terminate())?;
    let mut interrupted = async || {
        tokio::select! {
            _ = interrupts.recv() => {}
            _ = terminations.recv() => {}
        }
        Error::new(Code::CANCELED, "interrupted")
    };

    eprintln!("Planning the statements, and sampling their tables");
    let settings = Settings {
        patterns: options.patterns.clone(),
        write_through: options.write_through.clone(),
        ..Settings::new(&options.database_url)
    };
    let survey = tokio::select! {
        survey = survey::run(&settings) => survey?,
        error = interrupted() => return Err(error.into()),
    };
    let workload = Workload::new(&options, &survey).map_err(invalid)?;

    let mut scratch = Scratch::claim(config).await?;
    let callers = LocalSet::new();
    let measured = tokio::select! {
        measured = callers.run_until(measure::all(&mut scratch, &options, &workload)) => measured,
        error = interrupted() => Err(error.into()),
    };
    drop(callers);
    match (measured, scratch.close().await) {
        (Ok(measured), Ok(())) => Ok(Advice::new(survey, workload, measured)),
        (Err(error), Ok(())) | (Ok(_), Err(error)) => Err(error),
        (Err(error), Err(second)) => Err(format!("{error}\n{second}").into()),
    }
}
