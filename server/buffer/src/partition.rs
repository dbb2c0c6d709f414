//! One table's part of the buffer.
//!
//! Invariant: a resident row is either cold or in the policy, never both.

use crate::Config;
use crate::cold::ColdRows;
use crate::limits::MAX_ORDERED_ROWS;
use crate::policy::Policy;
use crate::sampler::Sampler;

/// The size of a row until the engine has told us one.
const GUESSED_ROW_BYTES: f64 = 64.0;

pub struct Partition {
    policy: Box<dyn Policy>,
    cold: ColdRows,
    pub sampler: Sampler,
    pub pinned_share: Option<f64>,
    /// The fraction of the memory for rows that this table may keep.
    pub share: f64,
    pub resident_bytes: f64,
    pub row_bytes: f64,
    pub period: u64,
}

impl Partition {
    pub fn new(config: &Config, pinned_share: Option<f64>) -> Partition {
        let mut partition = Partition {
            policy: config.policy.build(),
            cold: ColdRows::default(),
            sampler: Sampler::new(0, u64::MAX),
            pinned_share,
            share: 0.0,
            resident_bytes: 0.0,
            row_bytes: GUESSED_ROW_BYTES,
            period: 0,
        };
        partition.set_period(config.correlated_period.unwrap_or(0));
        partition
    }

    pub fn rows(&self) -> u64 {
        (self.cold.len() + self.policy.resident_rows()) as u64
    }

    pub fn set_period(&mut self, references: u64) {
        self.period = references;
        self.policy.set_correlated_period(references);
    }

    pub fn reference(&mut self, key: u32, client: u32) -> bool {
        self.sampler.reference(key, client);
        let hit = self.cold.remove(key) | self.policy.reference(key);
        if self.policy.resident_rows() > MAX_ORDERED_ROWS
            && let Some(last) = self.policy.evict()
        {
            self.cold.insert(last);
        }
        hit
    }

    pub fn admit_cold(&mut self, key: u32) {
        if !self.policy.is_resident(key) {
            self.cold.insert(key);
        }
    }

    pub fn forget(&mut self, key: u32) {
        self.cold.remove(key);
        self.policy.forget(key);
        self.sampler.forget(key);
    }

    pub fn evict(&mut self) -> Option<u32> {
        let key = self.cold.pop().or_else(|| self.policy.evict())?;
        self.resident_bytes = (self.resident_bytes - self.row_bytes).max(0.0);
        Some(key)
    }

    pub fn heap_bytes(&self) -> usize {
        let policy = size_of_val(&*self.policy) + self.policy.heap_bytes();
        policy + self.cold.heap_bytes() + self.sampler.heap_bytes()
    }
}
