//! Divides memory among tables so that it saves the most misses.
//!
//! A curve may be flat and then fall, as for a loop, so the next byte is a poor guide. Memory goes
//! by the slopes of each curve's concave hull instead, which look ahead to the fall.

use crate::histogram::Histogram;

/// What one table would do with memory.
pub struct Demand<'a> {
    /// Its references by stack depth.
    pub depths: &'a Histogram,
    pub row_bytes: f64,
    /// What a row costs besides. It weighs in the choice, but is paid from elsewhere.
    pub overhead_bytes: f64,
}

/// A stretch of one table's hull.
struct Step {
    table: usize,
    bytes: f64,
    hits_per_byte: f64,
}

/// The bytes for each table. What would save no miss is left over.
pub fn divide(demands: &[Demand<'_>], mut bytes: f64) -> Vec<f64> {
    let mut steps = Vec::new();
    for (table, demand) in demands.iter().enumerate() {
        // A fall that lies beyond all the memory there is must not attract any.
        let points = demand.depths.cumulative();
        let points = points.map(|(rows, hits)| (rows as f64 * demand.row_bytes, hits));
        let mut last = 0.0;
        let within = points.take_while(|&(at, _)| std::mem::replace(&mut last, at) < bytes);
        let useful = demand.row_bytes / (demand.row_bytes + demand.overhead_bytes);
        for pair in hull(within).windows(2) {
            steps.push(Step {
                table,
                bytes: pair[1].0 - pair[0].0,
                hits_per_byte: slope(pair[0], pair[1]) * useful,
            });
        }
    }
    steps.retain(|step| step.hits_per_byte > 0.0);
    steps.sort_by(|a, b| b.hits_per_byte.total_cmp(&a.hits_per_byte));
    let mut shares = vec![0.0; demands.len()];
    for step in steps {
        let given = step.bytes.min(bytes);
        shares[step.table] += given;
        bytes -= given;
    }
    shares
}

/// Hands out `spare` evenly, first as far as each table has rows to keep in it.
pub fn spread(shares: &mut [f64], resident: &[f64], mut spare: f64) {
    let wants = resident
        .iter()
        .zip(&*shares)
        .map(|(held, share)| (held - share).max(0.0));
    let mut wants: Vec<(usize, f64)> = wants.enumerate().collect();
    wants.sort_by(|a, b| a.1.total_cmp(&b.1));
    for (served, &(table, want)) in wants.iter().enumerate() {
        let given = want.min(spare / (wants.len() - served) as f64);
        shares[table] += given;
        spare -= given;
    }
    shares
        .iter_mut()
        .for_each(|share| *share += spare / wants.len() as f64);
}

fn hull(points: impl Iterator<Item = (f64, f64)>) -> Vec<(f64, f64)> {
    let mut hull = vec![(0.0, 0.0)];
    for point in points {
        while let [.., a, b] = hull[..]
            && slope(a, b) <= slope(b, point)
        {
            hull.pop();
        }
        hull.push(point);
    }
    hull
}

fn slope(from: (f64, f64), to: (f64, f64)) -> f64 {
    (to.1 - from.1) / (to.0 - from.0)
}
