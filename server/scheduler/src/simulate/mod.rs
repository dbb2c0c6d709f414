//! Runs the scheduler and its baseline against a modelled device, on the paper's workloads.
//!
//! A seed fixes the data, its layout and the queries, and every strategy gets the same ones.

mod engine;
mod job;
mod layout;
mod outcome;
mod published;
mod sequoia;
mod workload;

use fastrand::Rng;
use hmhybrid_value::{Code, Error, Result};

use crate::{Device, Limits, Scheduler, Strategy};
use job::Job;
use workload::Tables;

pub use outcome::{Outcome, Trial};
pub use published::{Published, TABLE_6};

pub const MAX_USERS: usize = 1000;
pub const MAX_QUERIES: usize = 10_000;
/// In a dataset.
pub const MAX_FRAGMENTS: u64 = 200_000;
/// In one run.
pub const MAX_SUBQUERIES: u64 = 10_000_000;
/// That a dataset fills.
pub const MAX_PLATTERS: u64 = 5000;

/// Where fragments are ours to size, the cache holds at least this many.
const MIN_CACHED_FRAGMENTS: u64 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dataset {
    Small,
    Medium,
    Large,
    Sequoia,
}

impl Dataset {
    pub const ALL: [Dataset; 4] = [Self::Small, Self::Medium, Self::Large, Self::Sequoia];

    pub fn name(self) -> &'static str {
        match self {
            Dataset::Small => "small",
            Dataset::Medium => "medium",
            Dataset::Large => "large",
            Dataset::Sequoia => "sequoia",
        }
    }

    pub fn bytes(self) -> u64 {
        self.tables()
            .map_or(sequoia::TOTAL_BYTES, Tables::total_bytes)
    }

    fn tables(self) -> Option<&'static Tables> {
        match self {
            Dataset::Small => Some(&workload::SMALL),
            Dataset::Medium => Some(&workload::MEDIUM),
            Dataset::Large => Some(&workload::LARGE),
            Dataset::Sequoia => None,
        }
    }
}

/// Departures from the paper's settings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Overrides {
    pub cache_bytes: Option<u64>,
    pub fragment_bytes: Option<u64>,
    pub users: Option<usize>,
    pub queries: Option<usize>,
    /// Count every subquery alike, as POLICY-1 and LEAST-WORK do in the paper.
    pub unweighted: bool,
}

/// Settings that have been checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub dataset: Dataset,
    pub cache_bytes: u64,
    pub fragment_bytes: u64,
    pub users: usize,
    pub queries: usize,
    pub unweighted: bool,
}

pub struct Experiment {
    device: Device,
    settings: Settings,
}

impl Experiment {
    pub fn new(device: Device, dataset: Dataset, overrides: Overrides) -> Result<Experiment> {
        let settings = settings(&device, dataset, overrides);
        check_device(&device, dataset)?;
        check_settings(&settings)?;
        Ok(Experiment { device, settings })
    }

    pub fn device(&self) -> &Device {
        &self.device
    }

    pub fn settings(&self) -> Settings {
        self.settings
    }

    /// The paper's figures, if it ran exactly this.
    pub fn published(&self) -> Option<Published> {
        let dataset = self.settings.dataset;
        let papers = Overrides {
            unweighted: self.settings.unweighted,
            ..Overrides::default()
        };
        let is_default = self.settings == settings(&self.device, dataset, papers);
        let mut rows = TABLE_6.into_iter().filter(|_| is_default);
        rows.find(|row| row.dataset == dataset && self.device.is_built_in(row.device))
    }

    pub fn run(&self, seed: u64) -> Result<Trial> {
        let Settings {
            dataset,
            fragment_bytes,
            queries,
            ..
        } = self.settings;
        let mut rng = Rng::with_seed(seed);
        let (jobs, on_demand) = if let Some(tables) = dataset.tables() {
            let partitions = layout::scatter(&self.device, &tables.sizes(&mut rng), &mut rng);
            let tables = layout::cut(&partitions, fragment_bytes);
            (workload::jobs(&tables, queries, &mut rng), None)
        } else {
            let partitions = sequoia::layout(&self.device, &mut rng);
            let jobs = |unit_bytes| {
                sequoia::jobs(
                    &layout::cut(&partitions, unit_bytes),
                    queries,
                    &mut rng.clone(),
                )
            };
            let blocks = jobs(sequoia::BLOCK_BYTES).into_iter();
            let on_demand: Vec<_> = blocks.map(sequoia::on_demand).collect();
            (jobs(fragment_bytes), Some(on_demand))
        };
        Ok(Trial {
            scheduler: self.drive(Strategy::Paper, &jobs)?,
            fcfs: self.drive(Strategy::Fcfs, &jobs)?,
            on_demand: (on_demand.map(|jobs| self.drive(Strategy::Fcfs, &jobs))).transpose()?,
        })
    }

    fn drive(&self, strategy: Strategy, jobs: &[Job]) -> Result<Outcome> {
        let steps = jobs.iter().flat_map(|job| &job.steps);
        let subqueries: u64 = steps.map(job::Step::count).sum();
        if subqueries > MAX_SUBQUERIES {
            return Err(
                Error::new(Code::LIMIT_EXCEEDED, "the run has too many subqueries")
                    .detail(format!(
                        "It has {subqueries}; the limit is {MAX_SUBQUERIES}."
                    ))
                    .hint("Use larger fragments or fewer queries."),
            );
        }
        let mut limits = Limits::default();
        if self.settings.unweighted {
            limits.weighed = 0;
        }
        let (device, cache_bytes) = (self.device.clone(), self.settings.cache_bytes);
        let scheduler = Scheduler::with_limits(device, cache_bytes, strategy, limits);
        engine::run(scheduler, jobs, self.settings.users)
    }
}

fn settings(device: &Device, dataset: Dataset, overrides: Overrides) -> Settings {
    let tables = dataset.tables();
    let (cache_bytes, users, queries, table_bytes) = match tables {
        Some(tables) => (
            tables.total_bytes() * workload::CACHE_PERCENT / 100,
            workload::USERS,
            workload::QUERIES,
            tables.mean_bytes(),
        ),
        None => (
            sequoia::CACHE_BYTES,
            sequoia::USERS,
            sequoia::QUERIES,
            sequoia::TYPICAL_REQUEST_BYTES,
        ),
    };
    let cache_bytes = overrides.cache_bytes.unwrap_or(cache_bytes);
    let published = tables.and_then(|tables| tables.fragment_bytes(device));
    let derived = || (device.fragment_bytes(table_bytes)).min(cache_bytes / MIN_CACHED_FRAGMENTS);
    Settings {
        dataset,
        cache_bytes,
        fragment_bytes: (overrides.fragment_bytes.or(published)).unwrap_or_else(derived),
        users: overrides.users.unwrap_or(users),
        queries: overrides.queries.unwrap_or(queries),
        unweighted: overrides.unweighted,
    }
}

fn check_device(device: &Device, dataset: Dataset) -> Result<()> {
    let Some(platters) = device.platters else {
        return Ok(());
    };
    let needed = dataset.bytes().div_ceil(platters.capacity_bytes.max(1));
    if needed <= platters.count.min(MAX_PLATTERS) {
        return Ok(());
    }
    let limit = match needed > platters.count {
        true => format!("the device has {}", platters.count),
        false => format!("the simulator's limit is {MAX_PLATTERS}"),
    };
    let message = format!(
        "the {} dataset does not fit on \"{}\"",
        dataset.name(),
        device.name
    );
    let gigabytes = dataset.bytes() as f64 / 1e9;
    Err(Error::new(Code::INVALID_PARAMETER, message)
        .detail(format!(
            "Its {gigabytes:.0} GB fill {needed} platters; {limit}."
        ))
        .hint("Choose a smaller dataset or a larger device."))
}

fn check_settings(settings: &Settings) -> Result<()> {
    let invalid = |message: String| Error::new(Code::INVALID_PARAMETER, message);
    for (what, count, most) in [
        ("users", settings.users, MAX_USERS),
        ("queries", settings.queries, MAX_QUERIES),
    ] {
        if !(1..=most).contains(&count) {
            return Err(invalid(format!(
                "{what} must number from 1 to {most}, not {count}"
            )));
        }
    }
    let (cache_bytes, fragment_bytes) = (settings.cache_bytes, settings.fragment_bytes);
    let least_bytes = settings.dataset.bytes().div_ceil(MAX_FRAGMENTS);
    if fragment_bytes < least_bytes {
        return Err(invalid(format!("fragments of {fragment_bytes} bytes are too small"))
            .detail(format!(
                "The limit of {MAX_FRAGMENTS} fragments needs at least {least_bytes} bytes in each."
            ))
            .hint("Use larger fragments, in a cache that holds two."));
    }
    if cache_bytes / 2 < fragment_bytes {
        return Err(
            invalid("the cache is too small for a join of two fragments".into())
                .detail(format!(
                    "It has {cache_bytes} bytes; a fragment has {fragment_bytes}."
                ))
                .hint("Use a larger cache or smaller fragments."),
        );
    }
    Ok(())
}
