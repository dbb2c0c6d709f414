//! `archive simulate`: the scheduler against its baseline, on a virtual clock.

mod report;
mod study;

use std::fs;
use std::path::{Path, PathBuf};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::value_parser;
use hmhybrid_scheduler::Device;
use hmhybrid_scheduler::simulate::{Dataset, Experiment, Overrides, TABLE_6};
use hmhybrid_value::Result;
use serde_json::json;

use self::report::Report;
use self::study::Study;
use crate::failure::Outcome;
use crate::output::Output;
use crate::settings;

const MAX_SEEDS: i64 = 1000;

#[derive(clap::Args)]
pub struct Simulate {
    /// dat, sony, exabyte, metrum, dms, lto, s3, or a profile's file
    #[arg(long, value_name = "NAME|FILE", required_unless_present = "all")]
    device: Option<PathBuf>,
    /// The data and the queries on it
    #[arg(long, value_parser = dataset(), ignore_case = true, default_value = "small")]
    dataset: Dataset,
    /// Run the nine pairs of device and dataset that the paper reports
    #[arg(long, conflicts_with_all = ["device", "dataset"])]
    all: bool,
    /// Runs to average
    #[arg(long, value_name = "N", default_value_t = 5)]
    #[arg(value_parser = value_parser!(u32).range(1..=MAX_SEEDS))]
    seeds: u32,
    /// The first run's seed
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u32,
    /// The cache, such as 2GB [default: 3% of the data; sequoia: 32MB]
    #[arg(long, value_name = "SIZE", value_parser = settings::size)]
    cache: Option<u64>,
    /// The largest fragment [default: the paper's, or the best for the device]
    #[arg(long, value_name = "SIZE", value_parser = settings::size)]
    fragment_size: Option<u64>,
    /// Users asking at once [default: 80; sequoia: 5]
    #[arg(long, value_name = "N")]
    users: Option<usize>,
    /// Queries in a run [default: 800; sequoia: 50]
    #[arg(long, value_name = "N")]
    queries: Option<usize>,
    /// Count every subquery alike, as the paper does, even when the cache is contended
    #[arg(long)]
    unweighted: bool,
    /// Write a page with the tables and plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write the main plot
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

fn dataset() -> impl TypedValueParser<Value = Dataset> {
    PossibleValuesParser::new(Dataset::ALL.map(Dataset::name)).try_map(|name| {
        let mut all = Dataset::ALL.into_iter();
        all.find(|dataset| dataset.name().eq_ignore_ascii_case(&name))
            .ok_or("there is no such dataset")
    })
}

pub fn run(args: Simulate, out: &mut Output) -> Outcome {
    let overrides = Overrides {
        cache_bytes: args.cache,
        fragment_bytes: args.fragment_size,
        users: args.users,
        queries: args.queries,
        unweighted: args.unweighted,
    };
    let experiments = match &args.device {
        Some(device) => vec![Experiment::new(load(device)?, args.dataset, overrides)?],
        None => (TABLE_6.iter())
            .map(|row| Experiment::new(Device::built_in(row.device)?, row.dataset, overrides))
            .collect::<Result<_>>()?,
    };
    let first = u64::from(args.seed);
    let studies = Study::run_all(experiments, first..first + u64::from(args.seeds))?;
    let (object, report) = match &studies[..] {
        [study] => (study.json(), Report::of_one(study)),
        _ => {
            let rows: Vec<_> = studies.iter().map(Study::json).collect();
            (json!({ "rows": rows }), Report::of_many(&studies))
        }
    };
    // Printed first, so that a file that cannot be written does not cost the figures.
    if out.is_json() {
        out.object(&object)?;
    } else {
        report.print(out)?;
    }
    if let Some(file) = &args.html {
        write(file, &report.html())?;
    }
    if let Some(file) = &args.svg {
        write(file, &report.svg())?;
    }
    Ok(())
}

/// A built-in name wins over a file of that name, which `./` reaches.
fn load(device: &Path) -> Result<Device> {
    let name = device.to_string_lossy();
    let is_path = name.contains(['.', '/', '\\']) || device.exists();
    match Device::built_in(&name) {
        Err(_) if is_path => Device::parse(&name, &hmhybrid_files::read_text(device)?),
        built_in => built_in,
    }
}

fn write(file: &Path, text: &str) -> Result<()> {
    fs::write(file, text).map_err(|cause| crate::bench::unwritable(file, cause))
}
