//! What a storage device costs to use.

use std::ops::AddAssign;

/// A device's profile. Built by [`Device::built_in`] or [`Device::parse`], which check its figures.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Device {
    pub name: String,
    /// Fetches that can be in flight at once.
    pub drives: usize,
    pub transfer_bytes_per_second: f64,
    /// The fixed part of a seek, or an object store's time to the first byte.
    pub seek_start_seconds: f64,
    /// `None` where a seek's time does not depend on its distance.
    pub seek_bytes_per_second: Option<f64>,
    /// `None` for an object store, where any drive reads any fragment at any time.
    pub platters: Option<Platters>,
}

/// Removable media, each in at most one drive at a time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Platters {
    pub count: u64,
    pub capacity_bytes: u64,
    /// To rewind and shelve one platter, and load another.
    pub switch_seconds: f64,
}

/// Time that a drive is busy.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Cost {
    pub switch_seconds: f64,
    pub seek_seconds: f64,
    pub transfer_seconds: f64,
}

impl Cost {
    pub fn seconds(&self) -> f64 {
        self.switch_seconds + self.seek_seconds + self.transfer_seconds
    }
}

impl AddAssign for Cost {
    fn add_assign(&mut self, other: Cost) {
        self.switch_seconds += other.switch_seconds;
        self.seek_seconds += other.seek_seconds;
        self.transfer_seconds += other.transfer_seconds;
    }
}

/// The share of a platter between two random places on it.
const AVERAGE_SEEK_SHARE: f64 = 1.0 / 3.0;

/// Each fragment size tried is this much below the last.
const SIZE_STEP: f64 = 1.02;

impl Device {
    pub fn switch_seconds(&self) -> f64 {
        self.platters.map_or(0.0, |p| p.switch_seconds)
    }

    /// A drive that is already in place streams on. An object store's every request waits.
    pub fn seek_seconds(&self, distance_bytes: u64) -> f64 {
        if distance_bytes == 0 && self.platters.is_some() {
            return 0.0;
        }
        let winding = |rate| distance_bytes as f64 / rate;
        self.seek_start_seconds + self.seek_bytes_per_second.map_or(0.0, winding)
    }

    pub fn transfer_seconds(&self, bytes: u64) -> f64 {
        bytes as f64 / self.transfer_bytes_per_second
    }

    pub fn average_seek_seconds(&self) -> f64 {
        let capacity_bytes = self.platters.map_or(0, |p| p.capacity_bytes);
        self.seek_seconds((capacity_bytes as f64 * AVERAGE_SEEK_SHARE).ceil() as u64)
    }

    /// The paper's A(F): the mean time to read a request in whole fragments of this size, when
    /// each of `request_bytes` is as likely as the others.
    pub fn access_seconds(&self, fragment_bytes: u64, request_bytes: &[u64]) -> f64 {
        let fragment_bytes = fragment_bytes.max(1);
        let latency_seconds = self.switch_seconds() + self.average_seek_seconds();
        let fragments = |bytes: &u64| bytes.div_ceil(fragment_bytes) as f64;
        let mean_fragments =
            request_bytes.iter().map(fragments).sum::<f64>() / request_bytes.len().max(1) as f64;
        mean_fragments * (latency_seconds + self.transfer_seconds(fragment_bytes))
    }

    /// The fragment size with the least A(F) for a table of this size, under the paper's mix of
    /// requests: 60% read all of it, and 40% read a run of 10% to 20%.
    ///
    /// It is at least 1 and at most a platter. The caller caps it, so that two fit in its cache.
    pub fn fragment_bytes(&self, table_bytes: u64) -> u64 {
        // Sizes spread around the table's. One exact size would favour its own divisors.
        let mut requests = Vec::new();
        for step in 0..40 {
            let whole = table_bytes as f64 * (0.5 + f64::from(step) / 40.0);
            let shares = [1.0, 1.0, 1.0, 0.125, 0.175];
            requests.extend(shares.map(|share| (whole * share).ceil() as u64));
        }
        let capacity_bytes = self.platters.map_or(u64::MAX, |p| p.capacity_bytes);
        let largest = table_bytes.min(capacity_bytes).max(1);
        let smaller = |&bytes: &u64| (bytes > 1).then_some((bytes as f64 / SIZE_STEP) as u64);
        std::iter::successors(Some(largest), smaller)
            .map(|bytes| (self.access_seconds(bytes, &requests), bytes))
            .min_by(|a, b| a.0.total_cmp(&b.0))
            .map_or(largest, |(_, bytes)| bytes)
    }
}
