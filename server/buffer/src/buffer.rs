//! The buffer: a policy and a curve for each table, and the division of memory among them.
//!
//! Shares only choose the victim. Nothing is evicted until the engine asks, so memory that one
//! table leaves unused is free for the others.

use crate::limits::{
    BUDGET_BYTES_PER_SAMPLE_KEY, HALF_LIFE_PER_ROW, MIN_HALF_LIFE, MIN_REBALANCE_EVENTS,
};
use crate::partition::Partition;
use crate::policy::PolicyKind;
use crate::shares::{self, Demand};

/// The part of memory that tables in use share evenly, for rows too few for a sample to see.
const EVEN_PART: f64 = 1.0 / 64.0;
/// About what a policy spends on a resident row, which makes small rows dearer than they look.
const BOOKKEEPING_BYTES_PER_ROW: f64 = 24.0;

#[derive(Clone, Debug, Default)]
pub struct Config {
    pub policy: PolicyKind,
    /// In references to the table. `None` estimates it from the traffic.
    pub correlated_period: Option<u64>,
}

/// Names a partition. Once that is removed the name is ignored, even if another takes its place.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PartitionId {
    slot: u32,
    generation: u32,
}

#[derive(Default)]
struct Slot {
    generation: u32,
    partition: Option<Partition>,
}

/// Decides which rows stay in memory.
pub struct Buffer {
    config: Config,
    slots: Vec<Slot>,
    budget_bytes: u64,
    /// The budget at the last division, and what of it was left for rows.
    divided_bytes: u64,
    row_budget_bytes: f64,
    references: u64,
    /// References and evictions until the next division.
    countdown: u64,
}

impl Buffer {
    pub fn new(config: Config) -> Buffer {
        Buffer {
            config,
            slots: Vec::new(),
            budget_bytes: 0,
            divided_bytes: 0,
            row_budget_bytes: 0.0,
            references: 0,
            countdown: 0,
        }
    }

    /// Sets what all rows and the buffer's own bookkeeping may take.
    pub fn set_budget(&mut self, bytes: u64) {
        let change = bytes as f64 - self.budget_bytes as f64;
        self.row_budget_bytes += change;
        self.budget_bytes = bytes;
        if bytes.abs_diff(self.divided_bytes) > self.divided_bytes / 16 {
            self.countdown = 0;
        }
    }

    /// Adds a table. Pinned shares are fractions of the budget, scaled down if they exceed it.
    pub fn add_partition(&mut self, pinned_share: Option<f64>) -> PartitionId {
        let pinned_share = pinned_share.filter(|share| !share.is_nan());
        let partition = Partition::new(&self.config, pinned_share.map(|s| s.clamp(0.0, 1.0)));
        let free = self.slots.iter().position(|slot| slot.partition.is_none());
        let slot = free.unwrap_or_else(|| {
            self.slots.reserve_exact(1);
            self.slots.push(Slot::default());
            self.slots.len() - 1
        });
        self.slots[slot].partition = Some(partition);
        self.countdown = 0;
        PartitionId {
            slot: slot as u32,
            generation: self.slots[slot].generation,
        }
    }

    pub fn remove_partition(&mut self, id: PartitionId) {
        if self.get(id).is_some() {
            self.slots[id.slot as usize] = Slot {
                generation: id.generation.wrapping_add(1),
                partition: None,
            };
            self.countdown = 0;
        }
    }

    /// Tells what the table has in memory. Call it before each round of eviction.
    pub fn set_resident(&mut self, id: PartitionId, rows: u64, bytes: u64) {
        if let Some(partition) = self.get_mut(id) {
            partition.resident_bytes = bytes as f64;
            if rows > 0 {
                partition.row_bytes = (bytes as f64 / rows as f64).max(1.0);
            }
        }
    }

    /// Notes a hit, or a row that has just come in.
    pub fn reference(&mut self, id: PartitionId, key: u32, client: u32) {
        self.access(id, key, client);
    }

    /// Does what [`Buffer::reference`] does, and returns whether the row was resident.
    pub fn access(&mut self, id: PartitionId, key: u32, client: u32) -> bool {
        self.references += 1;
        self.countdown = self.countdown.saturating_sub(1);
        self.get_mut(id).is_some_and(|p| p.reference(key, client))
    }

    /// Notes a row that was loaded without being asked for. It is its table's first to go.
    pub fn admit_cold(&mut self, id: PartitionId, key: u32) {
        self.countdown = self.countdown.saturating_sub(1);
        if let Some(partition) = self.get_mut(id) {
            partition.admit_cold(key);
        }
    }

    /// Notes that a row is deleted, so that the next row with its key starts afresh.
    pub fn forget(&mut self, id: PartitionId, key: u32) {
        if let Some(partition) = self.get_mut(id) {
            partition.forget(key);
        }
    }

    /// The next row to evict, from the partition that is most over its share.
    pub fn victim(&mut self) -> Option<(PartitionId, u32)> {
        self.rebalance();
        self.countdown -= 1;
        let row_budget = self.row_budget_bytes.max(0.0);
        let candidates = self.slots.iter_mut().zip(0..).filter_map(|(held, slot)| {
            let partition = held.partition.as_mut().filter(|p| p.rows() > 0)?;
            let excess = partition.resident_bytes - partition.share * row_budget;
            let generation = held.generation;
            Some((excess, PartitionId { slot, generation }, partition))
        });
        let (_, id, partition) = candidates.max_by(|a, b| a.0.total_cmp(&b.0))?;
        Some((id, partition.evict()?))
    }

    /// The next row to evict from one partition.
    pub fn victim_of(&mut self, id: PartitionId) -> Option<u32> {
        self.get_mut(id)?.evict()
    }

    /// Divides memory again, if enough has happened since the last time.
    pub fn rebalance(&mut self) {
        if self.countdown == 0 {
            let rows: u64 = self.partitions().map(Partition::rows).sum();
            self.tune(rows);
            self.divide();
            self.countdown = (rows / 16).max(MIN_REBALANCE_EVENTS);
        }
    }

    /// The memory that the bookkeeping takes.
    pub fn heap_bytes(&self) -> u64 {
        let partitions: usize = self.partitions().map(Partition::heap_bytes).sum();
        (partitions + self.slots.capacity() * size_of::<Slot>()) as u64
    }

    /// What the table's rows may take, as of the last rebalance. Bookkeeping is already deducted.
    pub fn share_bytes(&self, id: PartitionId) -> u64 {
        self.get(id)
            .map_or(0, |p| (p.share * self.row_budget_bytes) as u64)
    }

    /// The table's recent miss ratio under LRU, by rows in memory.
    pub fn curve(&self, id: PartitionId) -> Vec<(u64, f64)> {
        self.get(id).map_or_else(Vec::new, |p| p.sampler.curve())
    }

    /// The table's correlated-reference period, in references to it.
    pub fn correlated_period(&self, id: PartitionId) -> u64 {
        self.get(id).map_or(0, |p| p.period)
    }

    /// Ages the curves, all alike so that they stay comparable, and fits them to the budget.
    fn tune(&mut self, rows: u64) {
        let half_life = (rows * HALF_LIFE_PER_ROW).max(MIN_HALF_LIFE);
        let fade = 0.5_f64.powf(std::mem::take(&mut self.references) as f64 / half_life as f64);
        let tables = self.partitions().count().max(1) as u64;
        let max_keys = (self.budget_bytes / BUDGET_BYTES_PER_SAMPLE_KEY / tables) as usize;
        for partition in self.slots.iter_mut().filter_map(|s| s.partition.as_mut()) {
            let max_depth = 2.0 * self.budget_bytes as f64 / partition.row_bytes;
            partition.sampler.fade(fade);
            partition.sampler.resize(max_keys, max_depth as u64);
            if self.config.correlated_period.is_none() {
                partition.set_period(partition.sampler.correlated_period(partition.rows()));
            }
        }
    }

    fn divide(&mut self) {
        self.divided_bytes = self.budget_bytes;
        self.row_budget_bytes = self.budget_bytes as f64 - self.heap_bytes() as f64;
        let total = self.row_budget_bytes.max(1.0);
        let pinned: f64 = self.partitions().filter_map(|p| p.pinned_share).sum();
        let mut left = total;
        let mut free = Vec::new();
        for partition in self.slots.iter_mut().filter_map(|s| s.partition.as_mut()) {
            if let Some(share) = partition.pinned_share {
                partition.share = share / pinned.max(1.0);
                left = (left - partition.resident_bytes.min(partition.share * total)).max(0.0);
            } else {
                free.push(partition);
            }
        }
        let shares = divide_by_curves(&free, left);
        for (partition, bytes) in free.into_iter().zip(shares) {
            partition.share = bytes / total;
        }
    }

    fn partitions(&self) -> impl Iterator<Item = &Partition> {
        self.slots.iter().filter_map(|slot| slot.partition.as_ref())
    }

    fn get(&self, id: PartitionId) -> Option<&Partition> {
        let slot = self.slots.get(id.slot as usize)?;
        slot.partition
            .as_ref()
            .filter(|_| slot.generation == id.generation)
    }

    fn get_mut(&mut self, id: PartitionId) -> Option<&mut Partition> {
        let slot = self.slots.get_mut(id.slot as usize)?;
        slot.partition
            .as_mut()
            .filter(|_| slot.generation == id.generation)
    }
}

/// The bytes of rows for each partition, which add up to `bytes`.
fn divide_by_curves(partitions: &[&mut Partition], bytes: f64) -> Vec<f64> {
    let demands = partitions.iter().map(|partition| Demand {
        depths: partition.sampler.depths(),
        row_bytes: partition.row_bytes,
        overhead_bytes: BOOKKEEPING_BYTES_PER_ROW,
    });
    let mut shares = shares::divide(&demands.collect::<Vec<_>>(), bytes * (1.0 - EVEN_PART));
    for (share, partition) in shares.iter_mut().zip(partitions) {
        if partition.sampler.references() >= 1.0 {
            *share += bytes * EVEN_PART / partitions.len() as f64;
        }
    }
    let resident: Vec<f64> = partitions.iter().map(|p| p.resident_bytes).collect();
    let spare = bytes - shares.iter().sum::<f64>();
    shares::spread(&mut shares, &resident, spare.max(0.0));
    shares
}
