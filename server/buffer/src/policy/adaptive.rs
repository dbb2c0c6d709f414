//! The default: queues like those of 2Q and S3-FIFO, tuned by trying the alternatives in miniature.
//!
//! No constants suit all traffic: steady popularity wants a short queue of new rows, and traffic
//! that follows recent rows wants a long one. So each tuning runs on a sample of the keys, in a
//! buffer scaled down to match, and the real buffer follows the one with the most recent hits. The
//! method is that of "Cache Modeling and Optimization using Miniature Simulations" by Waldspurger,
//! Saemundsson, Ahmad and Park.

mod ghosts;
mod probation;

use self::probation::{Probation, Tuning};
use super::Policy;
use crate::limits::MAX_TRIAL_ROWS;
use crate::sampler::hash;

const fn tuning(new_percent: usize, correlated_percent: usize, max_rounds: u32) -> Tuning {
    Tuning {
        new_percent,
        correlated_percent,
        max_rounds,
        fills_main: new_percent < 5,
    }
}

const TUNINGS: [Tuning; 5] = [
    tuning(3, 0, 3),
    tuning(10, 5, 3),
    tuning(25, 12, 3),
    tuning(45, 12, 1),
    tuning(75, 10, 1),
];
const FIRST_TUNING: usize = 2;
/// The trials see one key in four at most, which bounds their cost.
const MIN_SHIFT: u32 = 2;
/// Time passes only while the trials disagree, so a quiet spell forgets nothing.
const DISPUTES_PER_CHOICE: u32 = 16;
/// Scores fade to a third over this many disputes for each row of a trial.
const MEMORY_PER_ROW: usize = 16;

#[derive(Default)]
struct Trial {
    rows: Probation,
    hits: f64,
}

pub struct Adaptive {
    rows: Probation,
    chosen: usize,
    trials: [Trial; TUNINGS.len()],
    /// The trials see one key in two to this power.
    shift: u32,
    /// References on which the trials disagreed: since the last choice, and faded like the hits.
    fresh_disputes: u32,
    disputes: f64,
}

impl Default for Adaptive {
    fn default() -> Adaptive {
        Adaptive {
            rows: Probation::default(),
            chosen: FIRST_TUNING,
            trials: Default::default(),
            shift: MIN_SHIFT,
            fresh_disputes: 0,
            disputes: 0.0,
        }
    }
}

impl Adaptive {
    fn try_all(&mut self, key: u32) {
        let capacity = self.rows.len() >> self.shift;
        let mut hits = 0;
        for (trial, tuning) in self.trials.iter_mut().zip(TUNINGS) {
            if trial.rows.reference(key, tuning) {
                trial.hits += 1.0;
                hits += 1;
            }
            while trial.rows.len() > capacity {
                trial.rows.evict(tuning);
            }
        }
        self.fresh_disputes += u32::from(hits % TUNINGS.len() != 0);
        if self.fresh_disputes == DISPUTES_PER_CHOICE {
            self.choose(capacity);
        }
    }

    fn choose(&mut self, capacity: usize) {
        self.disputes += f64::from(std::mem::take(&mut self.fresh_disputes));
        let hits = |at: usize| self.trials[at].hits;
        let best = (0..TUNINGS.len()).max_by(|&a, &b| hits(a).total_cmp(&hits(b)));
        // A lead within the noise is no reason to change.
        if let Some(best) = best
            && hits(best) - hits(self.chosen) > self.disputes.sqrt()
        {
            self.chosen = best;
        }
        let fade =
            1.0 - f64::from(DISPUTES_PER_CHOICE) / (MEMORY_PER_ROW * capacity.max(64)) as f64;
        self.disputes *= fade;
        self.trials.iter_mut().for_each(|trial| trial.hits *= fade);
    }

    fn fit_trials(&mut self) {
        let rows = self.rows.len() >> self.shift;
        if rows > MAX_TRIAL_ROWS {
            self.shift += 1;
            let shift = self.shift;
            for trial in &mut self.trials {
                trial.rows.retain(|key| is_sampled(key, shift));
            }
        } else if rows < MAX_TRIAL_ROWS / 4 && self.shift > MIN_SHIFT {
            self.shift -= 1;
        }
    }
}

fn is_sampled(key: u32, shift: u32) -> bool {
    hash(key) >> (32 - shift) == 0
}

impl Policy for Adaptive {
    fn reference(&mut self, key: u32) -> bool {
        let hit = self.rows.reference(key, TUNINGS[self.chosen]);
        if is_sampled(key, self.shift) {
            self.fit_trials();
            self.try_all(key);
        }
        hit
    }

    fn evict(&mut self) -> Option<u32> {
        self.rows.evict(TUNINGS[self.chosen])
    }

    fn forget(&mut self, key: u32) -> bool {
        if is_sampled(key, self.shift) {
            self.trials
                .iter_mut()
                .for_each(|trial| _ = trial.rows.forget(key));
        }
        self.rows.forget(key)
    }

    fn is_resident(&self, key: u32) -> bool {
        self.rows.contains(key)
    }

    fn resident_rows(&self) -> usize {
        self.rows.len()
    }

    fn heap_bytes(&self) -> usize {
        let trials: usize = self.trials.iter().map(|t| t.rows.heap_bytes()).sum();
        self.rows.heap_bytes() + trials
    }
}
