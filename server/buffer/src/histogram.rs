//! Weights by distance, in buckets that are exact up to 32 and then a sixteenth of an octave wide.

const STEP_BITS: u32 = 4;

/// Distances count from 1. Its size grows with the logarithm of the largest.
#[derive(Clone, Debug, Default)]
pub struct Histogram {
    weights: Vec<f64>,
}

impl Histogram {
    pub fn add(&mut self, distance: u64, weight: f64) {
        let offset = distance.clamp(1, 1 << 48) - 1;
        let shift = (offset | 1).ilog2().saturating_sub(STEP_BITS);
        let bucket = (u64::from(shift << STEP_BITS) + (offset >> shift)) as usize;
        if bucket >= self.weights.len() {
            self.weights.reserve_exact(bucket + 1 - self.weights.len());
            self.weights.resize(bucket + 1, 0.0);
        }
        self.weights[bucket] += weight;
    }

    pub fn total(&self) -> f64 {
        self.weights.iter().sum()
    }

    /// The largest distance of each bucket, with the weight at that distance or less.
    pub fn cumulative(&self) -> impl Iterator<Item = (u64, f64)> {
        let buckets = self.weights.iter().zip(0_u64..);
        buckets.scan(0.0, |sum, (weight, bucket)| {
            let shift = (bucket >> STEP_BITS).saturating_sub(1);
            *sum += weight;
            Some(((bucket - (shift << STEP_BITS) + 1) << shift, *sum))
        })
    }

    /// The distance up to `horizon` at which the cumulative weight is furthest above its chord,
    /// with the height there as a share of the weight within the horizon.
    pub fn knee(&self, horizon: u64) -> Option<(u64, f64)> {
        let near = || self.cumulative().take_while(|&(at, _)| at <= horizon);
        let total = near().last().map(|(_, sum)| sum).filter(|&sum| sum > 0.0)?;
        let heights = near().map(|(at, sum)| (at, sum / total - at as f64 / horizon as f64));
        heights.max_by(|a, b| a.1.total_cmp(&b.1))
    }

    pub(crate) fn scale(&mut self, factor: f64) {
        self.weights.iter_mut().for_each(|weight| *weight *= factor);
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.weights.capacity() * size_of::<f64>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn counts_are_exact_at_the_end_of_each_bucket() {
        let mut histogram = Histogram::default();
        (1..=4096).for_each(|distance| histogram.add(distance, 1.0));
        assert!(histogram.cumulative().all(|(at, sum)| sum == at as f64));
        assert_eq!(histogram.cumulative().last(), Some((4096, 4096.0)));
    }

    #[test]
    fn the_knee_is_where_the_steep_part_ends() {
        let mut histogram = Histogram::default();
        assert_eq!(histogram.knee(1000), None);
        (1..=1000).for_each(|at| histogram.add(at, if at <= 20 { 50.0 } else { 1.0 }));
        assert_eq!(histogram.knee(1000).map(|(at, _)| at), Some(20));
    }
}
