//! One table's miss-ratio curve, from a bounded sample of its keys, after "Efficient MRC
//! Construction with SHARDS" by Waldspurger, Park, Garthwaite and Ahmad.
//!
//! A key is in the sample if its hash is below a threshold, so all of its references are seen or
//! none. A full sample lowers the threshold, unless it already reaches deeper than memory could:
//! then it drops its oldest key, so an ever-growing table does not thin it for ever.

use crate::histogram::Histogram;
use crate::limits::{BUDGET_BYTES_PER_SAMPLE_KEY, MAX_SAMPLE_KEYS, MIN_SAMPLE_KEYS};
use crate::period::{Gaps, Visit};
use crate::stack::Stack;

const EVERY_KEY: u64 = 1 << 32;

#[derive(Default)]
struct Depths {
    finite: Histogram,
    /// With the references to keys that the stack did not hold.
    total: f64,
}

impl Depths {
    fn add(&mut self, depth: Option<u64>, weight: f64) {
        self.total += weight;
        if let Some(depth) = depth {
            self.finite.add(depth, weight);
        }
    }

    fn misses(&self) -> impl Iterator<Item = (u64, f64)> {
        self.finite
            .cumulative()
            .map(|(rows, hits)| (rows, self.total - hits))
    }

    fn fade(&mut self, factor: f64) {
        self.total *= factor;
        self.finite.scale(factor);
    }
}

/// Estimates how many references would miss in an LRU buffer of each size.
pub struct Sampler {
    stack: Stack<Visit>,
    threshold: u64,
    max_keys: usize,
    max_depth: u64,
    now: u32,
    references: f64,
    sampled: Depths,
    /// The same, weighted so that a key counts as the square of its references.
    hot: Depths,
    gaps: Gaps,
}

impl Sampler {
    /// Sized for one of so many tables that share a budget.
    pub fn within(budget_bytes: u64, tables: usize, row_bytes: f64) -> Sampler {
        let (max_keys, max_depth) = size(budget_bytes, tables, row_bytes);
        Sampler {
            stack: Stack::default(),
            threshold: EVERY_KEY,
            max_keys,
            max_depth,
            now: 0,
            references: 0.0,
            sampled: Depths::default(),
            hot: Depths::default(),
            gaps: Gaps::new(),
        }
    }

    pub fn reference(&mut self, key: u32, client: u32) {
        self.now = self.now.wrapping_add(1);
        self.references += 1.0;
        if hash(key) >= self.threshold {
            return;
        }
        let (weight, time) = (self.weight(), self.now);
        let visit = self.gaps.visit(self.stack.note(key), time, client);
        let depth = self.stack.touch(key, visit).map(|(depth, last)| {
            // It lies somewhere among the rows that this one stands for, and within the gap.
            let depth = (depth - 1) as f64 * weight + (weight + 1.0) / 2.0;
            (depth as u64).min(time.wrapping_sub(last.time).into())
        });
        self.sampled.add(depth, weight);
        self.hot
            .add(depth, weight * (2.0 * f64::from(visit.count) - 1.0));
        self.trim();
    }

    /// Rows and miss ratio, by rising rows and from (0, 1). Empty before the first reference.
    pub fn curve(&self) -> Vec<(u64, f64)> {
        if self.references <= 0.0 {
            return Vec::new();
        }
        // The sample has more or fewer references than its due, as hot keys happen to fall in or
        // out of it. So the difference is taken to miss as often as hot keys do.
        let lacking = self.references - self.sampled.total;
        let hot_total = self.hot.total.max(f64::MIN_POSITIVE);
        let points = self.sampled.misses().zip(self.hot.misses());
        let points = points.scan(1.0, |ratio: &mut f64, ((rows, misses), (_, hot))| {
            let misses = misses + lacking * (hot / hot_total);
            *ratio = ratio.min(misses / self.references).max(0.0);
            Some((rows, *ratio))
        });
        [(0, 1.0)].into_iter().chain(points).collect()
    }

    /// Tells how many rows the table has in memory, which bounds the correlated period.
    pub(crate) fn set_rows(&mut self, rows: u64) {
        self.gaps.set_rows(rows);
    }

    /// The correlated-reference period, in references.
    pub(crate) fn correlated_period(&self) -> u64 {
        self.gaps.period()
    }

    pub(crate) fn depths(&self) -> &Histogram {
        &self.sampled.finite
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
        self.sampled.fade(factor);
        self.hot.fade(factor);
        self.gaps.fade(factor);
    }

    pub(crate) fn resize(&mut self, budget_bytes: u64, tables: usize, row_bytes: f64) {
        let before = self.stack.len();
        (self.max_keys, self.max_depth) = size(budget_bytes, tables, row_bytes);
        self.trim();
        if self.stack.len() < before - before / 8 {
            self.stack.retain(|_| true);
        }
        // Keys that join look new for a while, so the sample widens only when it is far too thin.
        let reach = self.max_keys as f64 * self.weight();
        if self.stack.len() < self.max_keys / 4 || reach > 4.0 * self.max_depth as f64 {
            self.threshold = (self.threshold * 2).min(EVERY_KEY);
        }
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        let depths = self.sampled.finite.heap_bytes() + self.hot.finite.heap_bytes();
        self.stack.heap_bytes() + depths + self.gaps.heap_bytes()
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

/// The keys that a sample may follow, and the depth to reach: twice what the budget could hold.
fn size(budget_bytes: u64, tables: usize, row_bytes: f64) -> (usize, u64) {
    let keys = (budget_bytes / BUDGET_BYTES_PER_SAMPLE_KEY) as usize / tables.max(1);
    let depth = 2.0 * budget_bytes as f64 / row_bytes;
    (keys.clamp(MIN_SAMPLE_KEYS, MAX_SAMPLE_KEYS), depth as u64)
}

/// Multiples of the golden ratio spread evenly, so every run of slots has its due in the sample.
pub(crate) fn hash(key: u32) -> u64 {
    u64::from(key.wrapping_add(1).wrapping_mul(0x9E37_79B9))
}
