//! Exact stack-depth curves, as in "Reference Behaviour of the TPC-C Benchmark" by Wang and Bunt.

use hmhybrid_buffer::{Histogram, Stack};
use serde::Serialize;

use crate::replay::percent;

/// A curve that rises less than this above its chord has no knee.
const MIN_KNEE_HEIGHT: f64 = 0.1;

/// Gathers the depths of one stream of references.
#[derive(Default)]
pub struct Meter {
    stack: Stack<()>,
    depths: Histogram,
    references: u64,
    immediate: u64,
}

#[derive(Serialize)]
pub struct Curve {
    /// Without the immediate ones, which every policy hits.
    pub references: u64,
    pub immediate_references: u64,
    /// Each has one reference of infinite depth.
    pub distinct_keys: u64,
    /// The depth, up to the buffer's size, at which the curve is furthest above its chord.
    pub knee: Option<u64>,
    /// Depths, and the percentage of references at that depth or less.
    pub points: Vec<(u64, f64)>,
}

impl Meter {
    pub fn add(&mut self, key: u32) {
        match self.stack.touch(key, ()) {
            Some((1, ())) => return self.immediate += 1,
            Some((depth, ())) => self.depths.add(depth, 1.0),
            None => {}
        }
        self.references += 1;
    }

    pub fn depths(&self) -> &Histogram {
        &self.depths
    }

    pub fn curve(&self, entries: u64) -> Curve {
        let distinct_keys = self.stack.len() as u64;
        let knee = self.depths.knee(entries.min(distinct_keys));
        let points = self.depths.cumulative();
        let points = points.map(|(depth, hits)| (depth, percent(hits as u64, self.references)));
        Curve {
            references: self.references,
            immediate_references: self.immediate,
            distinct_keys,
            knee: knee
                .filter(|knee| knee.1 >= MIN_KNEE_HEIGHT)
                .map(|knee| knee.0),
            points: points.collect(),
        }
    }
}

impl Curve {
    pub fn hit_percent(&self, entries: u64) -> f64 {
        value_at(&self.points, entries).unwrap_or(0.0)
    }

    pub fn all_references(&self) -> u64 {
        self.references + self.immediate_references
    }
}

/// The value of the last point that is not beyond `at`.
pub fn value_at(points: &[(u64, f64)], at: u64) -> Option<f64> {
    let within = points.partition_point(|point| point.0 <= at);
    Some(points[..within].last()?.1)
}
