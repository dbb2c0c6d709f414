//! Sets the curve that the server would sample beside the exact one.

use hmhybrid_buffer::Sampler;
use serde::Serialize;

use crate::curve::{Curve, value_at};
use crate::replay::percent;
use crate::trace::Trace;

/// The curves are compared from one part in this many of the buffer, up to all of it. No sample
/// resolves a few rows, and no share is decided by them.
pub const SMALLEST_PART: u64 = 100;

/// Rows in memory and the miss percentage, over all of a table's references.
#[derive(Serialize)]
pub struct Sampling {
    pub exact: Vec<(u64, f64)>,
    pub sampled: Vec<(u64, f64)>,
    /// The largest gap between them, in points.
    pub error_points: f64,
    pub mean_error_points: f64,
}

/// A sampler of the size that the server would give each table. It does not age, since the exact
/// curve covers the whole trace too.
pub fn sampler(trace: &Trace, entries: u64) -> Sampler {
    let budget_bytes = entries.saturating_mul(trace.mean_row_bytes() as u64);
    Sampler::within(budget_bytes, trace.tables().count(), trace.mean_row_bytes())
}

impl Sampling {
    pub fn new(curve: &Curve, sampler: &Sampler, entries: u64) -> Sampling {
        let kept = percent(curve.references, curve.all_references()) / 100.0;
        let exact = curve
            .points
            .iter()
            .map(|&(rows, hits)| (rows, (100.0 - hits) * kept));
        let exact: Vec<_> = [(1, 100.0 * kept)]
            .into_iter()
            .chain(exact.skip(1))
            .collect();
        let sampled = sampler.curve().into_iter();
        let sampled: Vec<_> = sampled.map(|(rows, ratio)| (rows, 100.0 * ratio)).collect();
        let range = entries.div_ceil(SMALLEST_PART)..=entries;
        let sizes = exact.iter().chain(&sampled).map(|point| point.0);
        let sizes = sizes.filter(|rows| range.contains(rows)).chain([entries]);
        let gap = |rows| Some((value_at(&exact, rows)? - value_at(&sampled, rows)?).abs());
        let steps =
            (1..=SMALLEST_PART).map(|step| entries.div_ceil(SMALLEST_PART).saturating_mul(step));
        Sampling {
            mean_error_points: steps.filter_map(gap).sum::<f64>() / SMALLEST_PART as f64,
            error_points: sizes.filter_map(gap).fold(0.0, f64::max),
            exact,
            sampled,
        }
    }
}
