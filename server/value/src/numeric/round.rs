//! Rounding, and the other functions of `numeric` that are not operators.

use super::{Finite, Form, Integer, Numeric};
use crate::{Arith, Error, Result};

/// Beyond this many places PostgreSQL's versions clamp differently.
const MAX_PLACES: i64 = 2000;

#[derive(Clone, Copy)]
pub(crate) enum Rounding {
    /// Halves go away from zero.
    Nearest,
    TowardZero,
    Up,
    Down,
}

impl Numeric {
    pub(crate) fn abs(&self) -> Numeric {
        if self.stand_in() < 0.0 {
            self.negate()
        } else {
            self.clone()
        }
    }

    pub(crate) fn sign(&self) -> Numeric {
        match self.0 {
            Form::NaN => self.clone(),
            _ => (self.stand_in().clamp(-1.0, 1.0) as i64).into(),
        }
    }

    /// Keeps `places` digits after the point, which may be negative or more than there are.
    pub(crate) fn round(&self, places: i64, rounding: Rounding) -> Result<Numeric> {
        let Form::Finite(finite) = &self.0 else {
            return Ok(self.clone());
        };
        if places.abs() > MAX_PLACES {
            return Err(Error::defer());
        }
        let places = places as i32;
        let lost_digits = finite.scale as i32 - places;
        let units = match rounding {
            _ if lost_digits <= 0 => finite.units_at(places),
            Rounding::Nearest => finite.units_at(places),
            Rounding::TowardZero => cut(&finite.units, lost_digits, 0),
            Rounding::Up => cut(&finite.units, lost_digits, 1),
            Rounding::Down => cut(&finite.units, lost_digits, -1),
        };
        Finite::from_scientific(units, -places).checked()
    }

    /// The quotient without its fraction.
    pub(crate) fn whole_quotient(&self, divisor: &Numeric) -> Result<Numeric> {
        match (&self.0, &divisor.0) {
            (Form::Finite(a), Form::Finite(b)) if b.units != Integer::ZERO => {
                let (a, b, _) = a.aligned(b);
                Finite {
                    units: &a / &b,
                    scale: 0,
                }
                .checked()
            }
            _ => self.apply(Arith::Div, divisor),
        }
    }
}

/// Drops the last digits, and takes one `step` if what they held has the sign of that step.
fn cut(units: &Integer, lost_digits: i32, step: i8) -> Integer {
    let unit = Integer::power_of_ten(lost_digits.unsigned_abs());
    let kept = units / &unit;
    if step != 0 && (units % &unit).signum() == step {
        &kept + &Integer::from(i128::from(step))
    } else {
        kept
    }
}
