//! Arithmetic on `numeric`, with PostgreSQL's choice of scale for each result.

use super::{Finite, Form, GROUP_DIGITS, Integer, MAX_SCALE, Numeric, leading_group, read_group};
use crate::arith::division_by_zero;
use crate::{Arith, Result};

/// A quotient gets about this many significant digits, unless its scale would pass the limit.
const QUOTIENT_DIGITS: i32 = 16;
const MAX_QUOTIENT_SCALE: i32 = 1000;

impl Numeric {
    pub(crate) fn negate(&self) -> Numeric {
        match &self.0 {
            Form::Finite(Finite { units, scale }) => {
                let (units, scale) = (&Integer::ZERO - units, *scale);
                Finite { units, scale }.into()
            }
            _ => Numeric::from_special(-self.stand_in()),
        }
    }

    pub(crate) fn apply(&self, op: Arith, other: &Numeric) -> Result<Numeric> {
        if matches!(op, Arith::Div | Arith::Rem) && other.stand_in() == 0.0 && self.0 != Form::NaN {
            return Err(division_by_zero());
        }
        let (Form::Finite(a), Form::Finite(b)) = (&self.0, &other.0) else {
            return Ok(self.apply_special(op, other));
        };
        let result = match op {
            Arith::Add => at_common_scale(a, b, |a, b| a + b),
            Arith::Sub => at_common_scale(a, b, |a, b| a - b),
            Arith::Rem => at_common_scale(a, b, |a, b| a % b),
            Arith::Mul => product(a, b),
            Arith::Div => quotient(a, b),
        };
        result.checked()
    }

    /// With NaN or an infinity on either side, the rules are those of floats.
    fn apply_special(&self, op: Arith, other: &Numeric) -> Numeric {
        let (a, b) = (self.stand_in(), other.stand_in());
        let is_over_infinity = a.is_finite() && b.is_infinite();
        Numeric::from_special(match op {
            Arith::Div if is_over_infinity => return 0.into(),
            Arith::Rem if is_over_infinity => return self.clone(),
            Arith::Add => a + b,
            Arith::Sub => a - b,
            Arith::Mul => a * b,
            Arith::Div => a / b,
            Arith::Rem => f64::NAN,
        })
    }
}

fn at_common_scale(a: &Finite, b: &Finite, op: impl Fn(&Integer, &Integer) -> Integer) -> Finite {
    let (a, b, scale) = a.aligned(b);
    let units = op(&a, &b);
    Finite { units, scale }
}

fn product(a: &Finite, b: &Finite) -> Finite {
    let exact = Finite {
        units: &a.units * &b.units,
        scale: a.scale + b.scale,
    };
    if exact.scale <= MAX_SCALE {
        return exact;
    }
    Finite {
        units: exact.units_at(MAX_SCALE as i32),
        scale: MAX_SCALE,
    }
}

fn quotient(a: &Finite, b: &Finite) -> Finite {
    let ((a_place, a_group), (b_place, b_group)) = (first_group(a), first_group(b));
    let place = a_place - b_place - i32::from(a_group <= b_group);
    let wanted = (QUOTIENT_DIGITS - place * GROUP_DIGITS).max(a.scale.max(b.scale) as i32);
    let scale = wanted.min(MAX_QUOTIENT_SCALE).unsigned_abs();
    let dividend = a.units.shifted((scale + b.scale).saturating_sub(a.scale));
    let divisor = b.units.shifted(a.scale.saturating_sub(scale + b.scale));
    let units = dividend.div_rounded(&divisor);
    Finite { units, scale }
}

/// The place and value of the first base-10000 digit, from which the quotient's size is guessed.
fn first_group(finite: &Finite) -> (i32, u16) {
    if finite.units == Integer::ZERO {
        return (0, 0);
    }
    finite.units.with_digits(|digits| {
        let (place, width) = leading_group(digits, finite.scale);
        (place, read_group(&mut digits.bytes(), width))
    })
}
