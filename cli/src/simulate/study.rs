//! Runs experiments over their seeds, and gives the results as JSON.

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{panic, thread};

use hmhybrid_scheduler::simulate::{Experiment, Outcome, Trial};
use hmhybrid_value::Result;
use indicatif::ProgressBar;
use serde_json::{Value, json};

/// Each holds a whole run in memory.
const MAX_THREADS: usize = 8;

pub struct Study {
    pub experiment: Experiment,
    pub seeds: Range<u64>,
    /// One for each seed.
    pub trials: Vec<Trial>,
    pub mean: Trial,
}

impl Study {
    pub fn run_all(experiments: Vec<Experiment>, seeds: Range<u64>) -> Result<Vec<Study>> {
        let runs: Vec<_> = (experiments.iter())
            .flat_map(|experiment| seeds.clone().map(move |seed| (experiment, seed)))
            .collect();
        let trials = in_parallel(&runs)?;
        let each = trials.chunks(seeds.clone().count());
        let study = |(experiment, trials): (_, &[Trial])| Study {
            experiment,
            seeds: seeds.clone(),
            trials: trials.to_vec(),
            mean: Trial::mean(trials),
        };
        Ok(experiments.into_iter().zip(each).map(study).collect())
    }

    /// The least and the most that one seed saved.
    pub fn spread_percent(&self) -> (f64, f64) {
        let each = || self.trials.iter().map(Trial::improvement_percent);
        (
            each().fold(f64::MAX, f64::min),
            each().fold(f64::MIN, f64::max),
        )
    }

    pub fn json(&self) -> Value {
        let settings = self.experiment.settings();
        let by_seed: Vec<_> = self.trials.iter().map(Trial::improvement_percent).collect();
        let published = self.experiment.published().map(|row| {
            let [transfer, switch, seek] = row.split_percent;
            json!({
                "improvement_percent": row.improvement_percent,
                "transfer_percent": transfer,
                "switch_percent": switch,
                "seek_percent": seek,
            })
        });
        json!({
            "device": self.experiment.device().name,
            "dataset": settings.dataset.name(),
            "cache_bytes": settings.cache_bytes,
            "fragment_bytes": settings.fragment_bytes,
            "users": settings.users,
            "queries": settings.queries,
            "unweighted": settings.unweighted,
            "seed": self.seeds.start,
            "seeds": self.trials.len(),
            "improvement_percent": self.mean.improvement_percent(),
            "improvement_percent_by_seed": by_seed,
            "ratio": self.mean.ratio(),
            "baseline": if self.mean.on_demand.is_some() { "on_demand" } else { "fcfs" },
            "scheduler": outcome_json(self.mean.scheduler),
            "fcfs": outcome_json(self.mean.fcfs),
            "on_demand": self.mean.on_demand.map(outcome_json),
            "paper": published,
        })
    }
}

fn outcome_json(outcome: Outcome) -> Value {
    let [transfer, switch, seek] = outcome.split_percent();
    json!({
        "switches": outcome.switches,
        "seeks": outcome.seeks,
        "transfers": outcome.transfers,
        "transferred_bytes": outcome.transferred_bytes,
        "io_seconds": outcome.cost.seconds(),
        "transfer_percent": transfer,
        "switch_percent": switch,
        "seek_percent": seek,
        "elapsed_seconds": outcome.elapsed_seconds,
        "mean_response_seconds": outcome.mean_response_seconds,
        "longest_response_seconds": outcome.longest_response_seconds,
    })
}

/// The trials in the order of `runs`, or the earliest error.
fn in_parallel(runs: &[(&Experiment, u64)]) -> Result<Vec<Trial>> {
    let next = AtomicUsize::new(0);
    let progress = ProgressBar::new(runs.len() as u64);
    progress.tick();
    let work = || {
        let mut done = Vec::new();
        loop {
            let at = next.fetch_add(1, Ordering::Relaxed);
            let Some((experiment, seed)) = runs.get(at) else {
                return done;
            };
            let trial = experiment.run(*seed);
            if trial.is_err() {
                next.fetch_max(runs.len(), Ordering::Relaxed);
            }
            done.push((at, trial));
            progress.inc(1);
        }
    };
    let threads = thread::available_parallelism().map_or(1, usize::from);
    let mut done = thread::scope(|scope| {
        // One that cannot be started leaves its share to the rest.
        let others: Vec<_> = (1..threads.min(MAX_THREADS).min(runs.len()))
            .filter_map(|_| thread::Builder::new().spawn_scoped(scope, work).ok())
            .collect();
        let mut done = work();
        for other in others {
            done.extend(other.join().unwrap_or_else(|p| panic::resume_unwind(p)));
        }
        done
    });
    progress.finish_and_clear();
    done.sort_by_key(|(at, _)| *at);
    done.into_iter().map(|(_, trial)| trial).collect()
}
