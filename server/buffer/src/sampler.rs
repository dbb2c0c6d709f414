//! One table's miss-ratio curve, from a bounded sample of its keys, after "Efficient MRC
//! Construction with SHARDS" by Waldspurger, Park, Garthwaite and Ahmad.
//!
//! A key is in the sample if its hash is below a threshold, so all of its references are seen or
//! none. A full sample lowers the threshold, unless it already reaches deeper than memory could:
//! then it drops its oldest key, so an ever-growing table does not thin it for ever.

use crate::histogram::Histogram;
use crate::limits::{MAX_SAMPLE_KEYS, MIN_SAMPLE_KEYS};
use crate::period::Gaps;
use crate::stack::Stack;

const EVERY_KEY: u64 = 1 << 32;

#[derive(Clone, Copy, Default)]
struct Visit {
    time: u32,
    client: u32,
}

/// Estimates how many references would miss in an LRU buffer of each size.
pub struct Sampler {
    stack: Stack<Visit>,
    threshold: u64,
    max_keys: usize,
    max_depth: u64,
    now: u32,
    references: f64,
    /// References to keys that the stack did not hold.
    unseen: f64,
    depths: Histogram,
    gaps: Gaps,
}

impl Sampler {
    /// Follows at most `max_keys` keys, to estimate buffers of up to `max_depth` rows.
    pub fn new(max_keys: usize, max_depth: u64) -> Sampler {
        Sampler {
            stack: Stack::default(),
            threshold: EVERY_KEY,
            max_keys: max_keys.clamp(MIN_SAMPLE_KEYS, MAX_SAMPLE_KEYS),
            max_depth,
            now: 0,
            references: 0.0,
            unseen: 0.0,
            depths: Histogram::default(),
            gaps: Gaps::default(),
        }
    }

    pub fn reference(&mut self, key: u32, client: u32) {
        self.now = self.now.wrapping_add(1);
        self.references += 1.0;
        if hash(key) >= self.threshold {
            return;
        }
        let (weight, time) = (self.weight(), self.now);
        let Some((depth, last)) = self.stack.touch(key, Visit { time, client }) else {
            self.unseen += weight;
            return self.trim();
        };
        let gap = u64::from(time.wrapping_sub(last.time));
        // The depth lies somewhere among the rows that this one stands for, and within the gap.
        let depth = ((depth - 1) as f64 * weight + (weight + 1.0) / 2.0) as u64;
        self.depths.add(depth.min(gap), weight);
        if last.client == client {
            self.gaps.add(gap, weight);
        }
    }

    /// Rows and miss ratio, by rising rows and from (0, 1). Empty before the first reference.
    pub fn curve(&self) -> Vec<(u64, f64)> {
        if self.references <= 0.0 {
            return Vec::new();
        }
        // Misses are set against all references rather than the sampled ones, whose number depends
        // on whether a few hot keys happen to be in the sample.
        let sampled = self.unseen + self.depths.total();
        let ratio = |hits: f64| ((sampled - hits) / self.references).clamp(0.0, 1.0);
        let points = self
            .depths
            .cumulative()
            .map(|(rows, hits)| (rows, ratio(hits)));
        [(0, 1.0)].into_iter().chain(points).collect()
    }

    /// The correlated-reference period for a buffer of so many rows, in references.
    pub fn correlated_period(&self, rows: u64) -> u64 {
        self.gaps.period(rows)
    }

    pub(crate) fn depths(&self) -> &Histogram {
        &self.depths
    }

    pub(crate) fn references(&self) -> f64 {
        self.references
    }

    pub(crate) fn forget(&mut self, key: u32) {
        if hash(key) < self.threshold {
            self.stack.remove(key);
        }
    }

    /// Lets the past count for less.
    pub(crate) fn fade(&mut self, factor: f64) {
        self.references *= factor;
        self.unseen *= factor;
        self.depths.scale(factor);
        self.gaps.fade(factor);
    }

    pub(crate) fn resize(&mut self, max_keys: usize, max_depth: u64) {
        let before = self.stack.len();
        self.max_keys = max_keys.clamp(MIN_SAMPLE_KEYS, MAX_SAMPLE_KEYS);
        self.max_depth = max_depth;
        self.trim();
        if self.stack.len() < before - before / 8 {
            self.stack.retain(|_| true);
        }
        // Keys that join look new for a while, so the sample widens only when it is far too thin.
        let reach = self.max_keys as f64 * self.weight();
        if self.stack.len() < self.max_keys / 4 || reach > 4.0 * max_depth as f64 {
            self.threshold = (self.threshold * 2).min(EVERY_KEY);
        }
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.stack.heap_bytes() + self.depths.heap_bytes() + self.gaps.heap_bytes()
    }

    /// How many keys a sampled one stands for.
    fn weight(&self) -> f64 {
        EVERY_KEY as f64 / self.threshold as f64
    }

    fn trim(&mut self) {
        while self.stack.len() > self.max_keys {
            if self.max_keys as f64 * self.weight() >= self.max_depth as f64 {
                self.stack.remove_oldest();
            } else {
                let threshold = self.threshold - self.threshold.div_ceil(8);
                self.stack.retain(|key| hash(key) < threshold);
                self.threshold = threshold;
            }
        }
    }
}

/// Multiples of the golden ratio spread evenly, so every run of slots has its due in the sample.
fn hash(key: u32) -> u64 {
    u64::from(key.wrapping_add(1).wrapping_mul(0x9E37_79B9))
}
