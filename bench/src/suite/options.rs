//! What to run, its defaults and its limits.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use hmhybrid_buffer::PolicyKind;
use hmhybrid_report::{bytes, grouped};

use super::larger;
use crate::{Result, server};

pub const MAX_CALLERS: usize = 4096;
/// As many calls as the server takes in one transaction.
pub const MAX_BATCH: usize = 10_000;
const MAX_ROWS: u64 = 100_000_000;
const SECONDS: RangeInclusive<f64> = 0.01..=3600.0;
const MAX_RUNS: usize = 99;
const MAX_RATE: u64 = 100_000_000;
const MAX_WAREHOUSES: u32 = 1000;
/// Each is a statement, and the server takes 10,000.
const INDEXES: RangeInclusive<usize> = 3..=9000;
/// The specification's number, which `rows` can lower.
pub const MAX_ITEMS: u64 = 100_000;
const MIN_ITEMS: u64 = 50;
/// The limits that `larger` can work under, and its usual one.
const LARGER_BYTES: RangeInclusive<u64> = 1 << 20..=8 << 30;
const USUAL_LARGER_BYTES: u64 = 32 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    Read,
    Update,
    Monitor,
    Tpcc,
    Indexes,
    Larger,
    Count,
    Load,
    Advisor,
    All,
}

impl Workload {
    pub fn name(self) -> &'static str {
        match self {
            Workload::Read => "read",
            Workload::Update => "update",
            Workload::Monitor => "monitor",
            Workload::Tpcc => "tpcc",
            Workload::Indexes => "indexes",
            Workload::Larger => "larger",
            Workload::Count => "count",
            Workload::Load => "load",
            Workload::Advisor => "advisor",
            Workload::All => "all",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Against {
    Postgres,
    Redis,
    SimpleIndex,
    NoIndex,
}

impl Against {
    pub fn name(self) -> &'static str {
        match self {
            Against::Postgres => "PostgreSQL",
            Against::Redis => "Redis",
            Against::SimpleIndex => "simple-index",
            Against::NoIndex => "no-index",
        }
    }
}

/// A server that is already running, and its database. Not `Debug`: the URL can hold a password.
#[derive(Clone)]
pub struct Running {
    pub server: String,
    pub access: hmhybrid_client::Options,
    pub database_url: String,
}

/// Whatever is `None` or empty takes the workload's default.
#[derive(Clone)]
pub struct Options {
    pub workload: Workload,
    /// The `hmhybrid` program, for a throwaway stack.
    pub server_binary: PathBuf,
    pub running: Option<Running>,
    pub against: Vec<Against>,
    pub callers: Option<usize>,
    pub batch: Option<usize>,
    pub keys: Option<u64>,
    pub rows: Option<u64>,
    pub warehouses: Option<u32>,
    pub indexes: Option<usize>,
    /// Of each run.
    pub seconds: f64,
    /// Of each side.
    pub runs: usize,
    /// Operations a second, started on schedule whether or not earlier ones have ended.
    pub rate: Option<u64>,
    pub forwarded: bool,
    /// The throwaway server's settings of these names. In a series of cases, only `larger`'s.
    pub memory_bytes: Option<u64>,
    pub buffer_policy: Option<PolicyKind>,
}

impl Options {
    pub const DEFAULT_SECONDS: f64 = 2.5;
    pub const DEFAULT_RUNS: usize = 3;

    /// One of the series of cases that `all` or `advisor` runs.
    pub(super) fn case(&self, workload: Workload, adjust: impl Fn(&mut Options)) -> Options {
        let mut case = Options {
            workload,
            callers: None,
            ..self.clone()
        };
        if workload == Workload::Larger {
            // Fewer rows ask for a shorter run, so they lower the limit too.
            let scaled = case.rows.take().map(larger::limit_bytes);
            let scaled = scaled.map(|bytes| bytes.clamp(*LARGER_BYTES.start(), USUAL_LARGER_BYTES));
            case.memory_bytes = self.memory_bytes.or(scaled);
        } else {
            (case.memory_bytes, case.buffer_policy) = (None, None);
        }
        adjust(&mut case);
        case.callers = Some(case.callers().min(self.callers.unwrap_or(usize::MAX)));
        case
    }

    pub(super) fn memory(&self) -> Option<u64> {
        let usual = (self.workload == Workload::Larger).then_some(USUAL_LARGER_BYTES);
        self.memory_bytes.or(usual)
    }

    pub(super) fn server_flags(&self) -> Vec<String> {
        match self.workload {
            Workload::All | Workload::Advisor => Vec::new(),
            _ => server::memory_flags(self.memory(), self.buffer_policy),
        }
    }

    pub(super) fn rivals(&self) -> Vec<Against> {
        match self.against.is_empty() {
            true => vec![Against::Postgres],
            false => self.against.clone(),
        }
    }

    pub(super) fn callers(&self) -> usize {
        self.callers.unwrap_or(match self.workload {
            Workload::Monitor => 256,
            // The specification's terminals.
            Workload::Tpcc => (10 * self.warehouses() as usize).min(MAX_CALLERS),
            _ => 32,
        })
    }

    pub(super) fn batch(&self) -> usize {
        // One statement at a time would hide the cost in question behind that of the round trip.
        self.batch.unwrap_or(match self.workload {
            Workload::Indexes | Workload::Count => 64,
            _ => 1,
        })
    }

    pub(super) fn rows(&self) -> u64 {
        let usual = match self.workload {
            Workload::Indexes => 10_000,
            Workload::Tpcc => MAX_ITEMS,
            Workload::Larger => larger::rows(self.memory().unwrap_or_default()),
            _ => 1_000_000,
        };
        self.rows.unwrap_or(usual.max(self.keys.unwrap_or(0)))
    }

    pub(super) fn keys(&self) -> u64 {
        self.keys.unwrap_or(self.rows())
    }

    pub(super) fn warehouses(&self) -> u32 {
        self.warehouses.unwrap_or(4)
    }

    pub(super) fn indexes(&self) -> usize {
        self.indexes.unwrap_or(1800)
    }

    pub(super) fn needs_redis(&self) -> bool {
        self.workload == Workload::All || self.against.contains(&Against::Redis)
    }

    /// Such as "update, 32 callers, batch 64".
    pub(super) fn title(&self) -> String {
        let counted = |count: u64, noun: &str| {
            let ending = if count == 1 { "" } else { "s" };
            format!("{} {noun}{ending}", grouped(count as f64))
        };
        let mut parts = vec![self.workload.name().to_owned()];
        match self.workload {
            Workload::Tpcc => {
                parts = vec!["TPC-C-derived".into()];
                parts.push(counted(self.warehouses().into(), "warehouse"));
            }
            Workload::Indexes => {
                parts = vec![format!(
                    "update 2 of {} indexes",
                    grouped(self.indexes() as f64)
                )];
            }
            Workload::Larger | Workload::Count => parts.push(counted(self.rows(), "row")),
            _ => {}
        }
        parts.push(counted(self.callers() as u64, "caller"));
        parts.extend((self.batch() > 1).then(|| format!("batch {}", self.batch())));
        parts.extend(self.keys.map(|keys| counted(keys, "key")));
        parts.extend(self.rate.map(|rate| format!("{}/s", grouped(rate as f64))));
        parts.extend(self.forwarded.then(|| "forwarded".into()));
        parts.extend(
            self.memory()
                .map(|limit| format!("in {}", bytes(limit as f64))),
        );
        parts.extend(self.buffer_policy.map(|policy| policy.to_string()));
        parts.join(", ")
    }

    pub(super) fn check(&self) -> Result<()> {
        self.check_relevance()?;
        self.check_memory()?;
        within("warehouses", self.warehouses(), 1..=MAX_WAREHOUSES)?;
        within("callers", self.callers(), 1..=MAX_CALLERS)?;
        within("batch", self.batch(), 1..=MAX_BATCH)?;
        within("keys", self.keys.unwrap_or(1), 1..=MAX_ROWS)?;
        let rows = match self.workload {
            Workload::Tpcc => MIN_ITEMS..=MAX_ITEMS,
            Workload::All | Workload::Advisor => MIN_ITEMS..=MAX_ROWS / 10,
            _ => 1..=MAX_ROWS,
        };
        within("rows", self.rows(), rows)?;
        within("keys", self.keys(), 1..=self.rows())?;
        within("indexes", self.indexes(), INDEXES)?;
        within("seconds", self.seconds, SECONDS)?;
        within("runs", self.runs, 1..=MAX_RUNS)?;
        within("rate", self.rate.unwrap_or(1), 1..=MAX_RATE)
    }

    fn check_memory(&self) -> Result<()> {
        use Workload::{Advisor, All, Larger};
        let limited = self.memory().is_some() || self.buffer_policy.is_some();
        if self.running.is_some() && (limited || self.workload == Advisor) {
            let error = "larger, advisor, --memory and --buffer-policy need a throwaway server, \
                         whose limit can be set: leave out --server";
            return Err(error.into());
        }
        let sets_larger = matches!(self.workload, Larger | All | Advisor);
        match self.memory() {
            Some(limit) if sets_larger && !LARGER_BYTES.contains(&limit) => {
                let [least, most] = [LARGER_BYTES.start(), LARGER_BYTES.end()].map(|&n| n as f64);
                Err(format!("--memory must be from {} to {}", bytes(least), bytes(most)).into())
            }
            None if limited && !sets_larger => Err("--buffer-policy needs --memory".into()),
            _ => Ok(()),
        }
    }

    /// An option that did nothing would put a false label on the figures.
    fn check_relevance(&self) -> Result<()> {
        use Workload::{Advisor, All, Count, Indexes, Larger, Load, Monitor, Read, Tpcc, Update};
        let has = |rival| self.against.contains(&rival);
        let (keyed, timed) = (
            &[Read, Update, Indexes][..],
            &[Read, Update, Indexes, Monitor, Tpcc, Larger, Count][..],
        );
        let called = &[timed, &[Advisor, All]].concat()[..];
        let batched = &[keyed, &[Larger, Count]].concat()[..];
        let cached = &[Read, Update, Monitor][..];
        let sized = &[Read, Update, Indexes, Tpcc, Count, Load, Advisor, All][..];
        let direct = &[Read, Update, Monitor, Tpcc, Larger, Load, Advisor, All][..];
        for (option, given, fits) in [
            ("against postgres", has(Against::Postgres), direct),
            ("against redis", has(Against::Redis), &[Read, Update]),
            ("against simple-index", has(Against::SimpleIndex), cached),
            ("against no-index", has(Against::NoIndex), cached),
            ("callers", self.callers.is_some(), called),
            ("rate", self.rate.is_some(), timed),
            ("batch", self.batch.is_some(), batched),
            ("keys", self.keys.is_some(), keyed),
            ("rows", self.rows.is_some(), sized),
            ("warehouses", self.warehouses.is_some(), &[Tpcc, All]),
            ("indexes", self.indexes.is_some(), &[Indexes, All]),
            ("memory", self.memory_bytes.is_some(), called),
            ("buffer-policy", self.buffer_policy.is_some(), called),
            ("forwarded", self.forwarded, &[Read, Update]),
        ] {
            if given && !fits.contains(&self.workload) {
                let names: Vec<_> = fits.iter().map(|workload| workload.name()).collect();
                let (name, names) = (self.workload.name(), names.join(", "));
                let error = format!("--{option} does not apply to {name}, only to: {names}");
                return Err(error.into());
            }
        }
        Ok(())
    }
}

pub fn within<T: PartialOrd + Display>(
    name: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<()> {
    match range.contains(&value) {
        true => Ok(()),
        false => Err(format!("--{name} must be from {} to {}", range.start(), range.end()).into()),
    }
}
