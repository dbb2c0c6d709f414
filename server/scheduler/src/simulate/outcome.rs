//! What simulated runs measured.

use crate::Cost;

/// One strategy's run, or the mean of several.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Outcome {
    pub switches: f64,
    pub seeks: f64,
    pub transfers: f64,
    pub transferred_bytes: f64,
    /// I/O time: what the drives were busy for, summed over them.
    pub cost: Cost,
    pub elapsed_seconds: f64,
    pub mean_response_seconds: f64,
    pub longest_response_seconds: f64,
}

impl Outcome {
    /// The percentages of I/O time in transfers, switches and seeks.
    pub fn split_percent(&self) -> [f64; 3] {
        let cost = self.cost;
        [
            cost.transfer_seconds,
            cost.switch_seconds,
            cost.seek_seconds,
        ]
        .map(|seconds| 100.0 * seconds / cost.seconds())
    }

    fn mean(all: &[Outcome]) -> Outcome {
        let mean = |of: fn(&Outcome) -> f64| all.iter().map(of).sum::<f64>() / all.len() as f64;
        Outcome {
            switches: mean(|o| o.switches),
            seeks: mean(|o| o.seeks),
            transfers: mean(|o| o.transfers),
            transferred_bytes: mean(|o| o.transferred_bytes),
            cost: Cost {
                switch_seconds: mean(|o| o.cost.switch_seconds),
                seek_seconds: mean(|o| o.cost.seek_seconds),
                transfer_seconds: mean(|o| o.cost.transfer_seconds),
            },
            elapsed_seconds: mean(|o| o.elapsed_seconds),
            mean_response_seconds: mean(|o| o.mean_response_seconds),
            longest_response_seconds: mean(|o| o.longest_response_seconds),
        }
    }
}

/// The strategies on the same data and the same queries.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Trial {
    pub scheduler: Outcome,
    /// First come, first served, and LRU.
    pub fcfs: Outcome,
    /// Sessions that each ask for a block when they need it. Only section 4 compares with these.
    pub on_demand: Option<Outcome>,
}

impl Trial {
    pub fn mean(trials: &[Trial]) -> Trial {
        let each = |of: fn(&Trial) -> Outcome| trials.iter().map(of).collect::<Vec<_>>();
        let on_demand: Option<Vec<_>> = trials.iter().map(|trial| trial.on_demand).collect();
        Trial {
            scheduler: Outcome::mean(&each(|trial| trial.scheduler)),
            fcfs: Outcome::mean(&each(|trial| trial.fcfs)),
            on_demand: on_demand.map(|all| Outcome::mean(&all)),
        }
    }

    /// What the paper compares with on this workload.
    pub fn baseline(&self) -> Outcome {
        self.on_demand.unwrap_or(self.fcfs)
    }

    /// The baseline's I/O time over the scheduler's.
    pub fn ratio(&self) -> f64 {
        self.baseline().cost.seconds() / self.scheduler.cost.seconds()
    }

    /// The share of the baseline's I/O time that the scheduler saves.
    pub fn improvement_percent(&self) -> f64 {
        100.0 * (1.0 - 1.0 / self.ratio())
    }
}
