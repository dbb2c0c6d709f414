//! A sum of `numeric` values from which any of them can be taken out again.

use smallvec::SmallVec;

use super::{Finite, Form, Integer, Numeric};

#[derive(Clone, Debug)]
pub(crate) struct Total {
    /// Of the finite values, at the largest of their scales. It may be beyond PostgreSQL's limits.
    finite: Finite,
    /// How many values there are of each scale. A column with a modifier has just one.
    scales: SmallVec<[(u32, i64); 1]>,
    nans: i64,
    infinities: i64,
    negative_infinities: i64,
}

impl Total {
    pub(crate) fn new() -> Total {
        Total {
            finite: Finite {
                units: Integer::ZERO,
                scale: 0,
            },
            scales: SmallVec::new(),
            nans: 0,
            infinities: 0,
            negative_infinities: 0,
        }
    }

    /// Adds `value` if `step` is 1, and takes it out if `step` is -1.
    pub(crate) fn count(&mut self, value: &Numeric, step: i64) {
        match &value.0 {
            Form::NaN => self.nans += step,
            Form::Infinity => self.infinities += step,
            Form::NegativeInfinity => self.negative_infinities += step,
            Form::Finite(finite) => {
                let (sum, term, scale) = self.finite.aligned(finite);
                let units = if step < 0 { &sum - &term } else { &sum + &term };
                self.finite = Finite { units, scale };
                self.count_scale(finite.scale, step);
            }
        }
    }

    fn count_scale(&mut self, scale: u32, step: i64) {
        let Some(at) = self.scales.iter().position(|entry| entry.0 == scale) else {
            return self.scales.push((scale, step));
        };
        self.scales[at].1 += step;
        if self.scales[at].1 == 0 {
            self.scales.swap_remove(at);
            let scale = self.scales.iter().map(|entry| entry.0).max().unwrap_or(0);
            let units = self.finite.units_at(scale as i32);
            self.finite = Finite { units, scale };
        }
    }

    /// `None` if the sum is beyond PostgreSQL's limits.
    pub(crate) fn get(&self) -> Option<Numeric> {
        Some(Numeric(
            match (self.nans, self.infinities, self.negative_infinities) {
                (0, 0, 0) => return self.finite.clone().checked().ok(),
                (0, _, 0) => Form::Infinity,
                (0, 0, _) => Form::NegativeInfinity,
                _ => Form::NaN,
            },
        ))
    }
}
