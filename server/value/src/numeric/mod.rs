//! PostgreSQL's `numeric`: exact decimals of any size, NaN and the infinities.
//!
//! Invariant: every value is within PostgreSQL's limits, which also bound the cost of any
//! operation on it.

mod arith;
mod binary;
mod integer;
mod packed;
mod round;
mod sort_key;
mod text;
mod total;

use std::cmp::Ordering;

use crate::float::{self, Decimal};
use crate::short_text::ShortText;
use crate::{Code, Error, Result, Type};
use integer::Integer;
pub(crate) use round::Rounding;
pub(crate) use total::Total;

/// PostgreSQL's limits on the digits before and after the point.
const MAX_WHOLE_DIGITS: u32 = 131_072;
const MAX_SCALE: u32 = 16_383;
/// PostgreSQL works in base 10000, which shows in its binary format and in a quotient's scale.
const GROUP_DIGITS: i32 = 4;

/// A `numeric`. `==` is identity, so 1.5 is not 1.50; [`Numeric::compare`] is SQL's order.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Numeric(Form);

#[derive(Clone, PartialEq, Eq, Hash)]
enum Form {
    NegativeInfinity,
    Finite(Finite),
    Infinity,
    NaN,
}

/// `units` / 10^`scale`, printed with `scale` digits after the point.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Finite {
    units: Integer,
    scale: u32,
}

impl Finite {
    /// `units` × 10^`exponent`, at the least scale that shows every digit of `units`.
    fn from_scientific(units: Integer, exponent: i32) -> Finite {
        Finite {
            units: units.shifted(exponent.max(0).unsigned_abs()),
            scale: exponent.min(0).unsigned_abs(),
        }
    }

    #[inline]
    fn checked(self) -> Result<Numeric> {
        if !self.units.fits_digits(MAX_WHOLE_DIGITS + self.scale) {
            return Err(Error::new(
                Code::OUT_OF_RANGE,
                "value overflows numeric format",
            ));
        }
        Ok(self.into())
    }

    /// The value in units of 10^-`scale`. Halves go away from zero.
    #[inline]
    fn units_at(&self, scale: i32) -> Integer {
        match scale - self.scale as i32 {
            gained @ 0.. => self.units.shifted(gained.unsigned_abs()),
            lost => (self.units).div_rounded(&Integer::power_of_ten(lost.unsigned_abs())),
        }
    }

    /// The units of both values at the larger of their scales, and that scale.
    #[inline]
    fn aligned(&self, other: &Finite) -> (Integer, Integer, u32) {
        let scale = self.scale.max(other.scale);
        let units = |finite: &Finite| finite.units.shifted(scale - finite.scale);
        (units(self), units(other), scale)
    }
}

impl From<Finite> for Numeric {
    #[inline]
    fn from(finite: Finite) -> Numeric {
        Numeric(Form::Finite(finite))
    }
}

impl From<i64> for Numeric {
    #[inline]
    fn from(int: i64) -> Numeric {
        Numeric::from_units(int.into(), 0)
    }
}

impl Numeric {
    /// `units` / 10^`scale`.
    #[inline]
    pub(crate) fn from_units(units: i128, scale: u32) -> Numeric {
        let units = units.into();
        Finite { units, scale }.into()
    }

    /// SQL's order: the scale does not count, and NaN equals itself and is greatest.
    pub fn compare(&self, other: &Numeric) -> Ordering {
        let rank = |form: &Form| match form {
            Form::NegativeInfinity => 0,
            Form::Finite(_) => 1,
            Form::Infinity => 2,
            Form::NaN => 3,
        };
        match (&self.0, &other.0) {
            (Form::Finite(a), Form::Finite(b)) => {
                let (a, b, _) = a.aligned(b);
                a.compare(&b)
            }
            (a, b) => rank(a).cmp(&rank(b)),
        }
    }

    /// Rounds to `numeric(precision, scale)`.
    pub(crate) fn fit(self, precision: i32, scale: i32) -> Result<Numeric> {
        let problem = match &self.0 {
            Form::NaN => return Ok(self),
            Form::Infinity | Form::NegativeInfinity => "cannot hold an infinite value".into(),
            Form::Finite(finite) => {
                let units = finite.units_at(scale);
                if units.fits_digits(precision.unsigned_abs()) {
                    return Ok(Finite::from_scientific(units, -scale).into());
                }
                match precision - scale {
                    0 => "must round to an absolute value less than 1".into(),
                    digits => format!("must round to an absolute value less than 10^{digits}"),
                }
            }
        };
        let detail = format!("A field with precision {precision}, scale {scale} {problem}.");
        Err(Error::new(Code::OUT_OF_RANGE, "numeric field overflow").detail(detail))
    }

    /// The nearest integer, or `None` if that is beyond `bigint`. Errors name the type `to`.
    pub(crate) fn to_integer(&self, to: Type) -> Result<Option<i64>> {
        let what = match &self.0 {
            Form::Finite(finite) => {
                return Ok((finite.units_at(0).small()).and_then(|small| small.try_into().ok()));
            }
            Form::NaN => "NaN",
            Form::Infinity | Form::NegativeInfinity => "infinity",
        };
        let message = format!("cannot convert {what} to {}", to.name());
        Err(Error::new(Code::NOT_SUPPORTED, message))
    }

    /// Keeps only the digits that a float of type `from` can be trusted with.
    pub(crate) fn from_float(float: f64, from: Type) -> Numeric {
        if !float.is_finite() {
            return Numeric::from_special(float);
        }
        let decimal = Decimal::rounded(float.abs(), float::reliable_digits(from));
        let units = Integer::from(i128::from(decimal.digits)).negated_if(float < 0.0);
        Finite::from_scientific(units, decimal.exponent).into()
    }

    pub(crate) fn to_float(&self, to: Type) -> Result<f64> {
        let Form::Finite(Finite { units, scale }) = &self.0 else {
            return Ok(self.stand_in());
        };
        let nearest = match units.small() {
            Some(units) => float::nearest(&ShortText::new(format_args!("{units}e-{scale}")), to),
            None => float::nearest(&self.to_string(), to),
        };
        let is_in_range = |float: &f64| float.is_finite() && (*float != 0.0 || units.signum() == 0);
        nearest.filter(is_in_range).ok_or_else(|| {
            let message = format!("\"{self}\" is out of range for type {}", to.name());
            Error::new(Code::OUT_OF_RANGE, message)
        })
    }

    /// A float that behaves as this value does beside NaN or an infinity: itself, or its sign.
    fn stand_in(&self) -> f64 {
        match &self.0 {
            Form::NegativeInfinity => f64::NEG_INFINITY,
            Form::Finite(finite) => finite.units.signum().into(),
            Form::Infinity => f64::INFINITY,
            Form::NaN => f64::NAN,
        }
    }

    fn from_special(float: f64) -> Numeric {
        Numeric(match float {
            f64::INFINITY => Form::Infinity,
            f64::NEG_INFINITY => Form::NegativeInfinity,
            _ => Form::NaN,
        })
    }
}

/// The base-10000 place of the first of `digits`, and how many of them share that group.
fn leading_group(digits: &str, scale: u32) -> (i32, usize) {
    let exponent = digits.len() as i32 - scale as i32 - 1;
    let width = exponent.rem_euclid(GROUP_DIGITS) + 1;
    (exponent.div_euclid(GROUP_DIGITS), width as usize)
}

/// The number made of the next `width` of `digits`, with zeros once they run out.
fn read_group(digits: &mut impl Iterator<Item = u8>, width: usize) -> u16 {
    (0..width).fold(0, |sum, _| {
        sum * 10 + digits.next().map_or(0, |digit| u16::from(digit - b'0'))
    })
}
