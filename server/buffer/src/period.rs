//! Estimates the correlated-reference period: how long a client goes on using a row it has taken up.
//!
//! Popular rows have short gaps between references too, so gaps in general say little. We measure
//! only the gap to a client's first return to a row. If references are independent, those gaps are
//! spread evenly. If they are correlated, the distribution has a knee where the correlation ends.
//! Other clients' references lengthen the gaps, and the knee moves with them.

use crate::histogram::Histogram;

/// Skewed popularity alone bends the distribution by nearly this much.
const MIN_KNEE_HEIGHT: f64 = 0.1;
/// Noise in the knee's height falls with the root of the number of gaps, from about this.
const NOISE: f64 = 1.5;
const MIN_HORIZON: u64 = 64;

/// The last reference to a sampled row.
#[derive(Clone, Copy, Default)]
pub struct Visit {
    pub time: u32,
    /// References so far.
    pub count: u16,
    /// Hashed: to take one client for another now and then does no harm.
    client: u8,
    is_return: bool,
}

pub struct Gaps {
    gaps: Histogram,
    /// A client that comes back later than this takes the row up anew.
    horizon: u64,
}

impl Gaps {
    pub fn new() -> Gaps {
        Gaps {
            gaps: Histogram::default(),
            horizon: MIN_HORIZON,
        }
    }

    /// Notes a reference to a row, and returns what to remember of it.
    pub fn visit(&mut self, last: Option<Visit>, time: u32, client: u32) -> Visit {
        let client = (client.wrapping_mul(0x9E37_79B9) >> 24) as u8;
        let count = last.map_or(1, |last| last.count.saturating_add(1));
        let gap = |last: Visit| u64::from(time.wrapping_sub(last.time));
        let last = last.filter(|&last| last.client == client && gap(last) <= self.horizon);
        if let Some(first) = last.filter(|last| !last.is_return) {
            self.gaps.add(gap(first), 1.0);
        }
        Visit {
            time,
            count,
            client,
            is_return: last.is_some(),
        }
    }

    /// A period longer than the buffer has rows could not be waited out.
    pub fn set_rows(&mut self, rows: u64) {
        self.horizon = rows.max(MIN_HORIZON);
    }

    /// The period in references; 0 if they are not correlated.
    pub fn period(&self) -> u64 {
        let floor = MIN_KNEE_HEIGHT + NOISE / self.gaps.total().sqrt();
        let knee = self.gaps.knee(self.horizon);
        knee.filter(|&(_, height)| height >= floor)
            .map_or(0, |(gap, _)| gap)
    }

    pub fn fade(&mut self, factor: f64) {
        self.gaps.scale(factor);
    }

    pub fn heap_bytes(&self) -> usize {
        self.gaps.heap_bytes()
    }
}
