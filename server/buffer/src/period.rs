//! Estimates the correlated-reference period: how long a client goes on using a row it has touched.
//!
//! Such references are far more frequent at short gaps than popularity explains, so the
//! distribution of the gaps has a knee where they end. Other clients' references lengthen the gaps,
//! and the knee moves with them.

use crate::histogram::Histogram;

/// A knee lower than this is noise.
const MIN_KNEE_HEIGHT: f64 = 0.1;

#[derive(Default)]
pub struct Gaps(Histogram);

impl Gaps {
    /// Notes that a client came back to a row after `gap` references to its table.
    pub fn add(&mut self, gap: u64, weight: f64) {
        self.0.add(gap, weight);
    }

    /// The period in references, at most `horizon`; 0 if references are not correlated.
    pub fn period(&self, horizon: u64) -> u64 {
        let knee = self.0.knee(horizon);
        knee.filter(|&(_, height)| height >= MIN_KNEE_HEIGHT)
            .map_or(0, |(gap, _)| gap)
    }

    pub fn fade(&mut self, factor: f64) {
        self.0.scale(factor);
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }
}
