//! PostgreSQL's `interval`.
//!
//! The infinities of PostgreSQL 17 can be held, compared and printed. Computing on them, and every
//! overflow, is left to PostgreSQL, whose versions differ there: that is what `None` means here.

mod parse;

use std::fmt;

use crate::Typmod;
use crate::datetime::{self, DAY_MICROS, DAY_SECONDS, HOUR_MICROS, SECOND_MICROS};

pub(crate) const MONTH_DAYS: i32 = 30;
pub(crate) const YEAR_MONTHS: i32 = 12;

/// The upper half of a modifier that names no fields, as that of `interval(3)`.
const ALL_FIELDS: i32 = 0x7fff;

/// An `interval`. `==` is identity, so a day is not 24 hours.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Interval {
    pub micros: i64,
    pub days: i32,
    pub months: i32,
}

impl Interval {
    const INFINITY: Interval = Interval {
        micros: i64::MAX,
        days: i32::MAX,
        months: i32::MAX,
    };
    const NEGATIVE_INFINITY: Interval = Interval {
        micros: i64::MIN,
        days: i32::MIN,
        months: i32::MIN,
    };

    /// From PostgreSQL's binary format.
    #[inline]
    pub fn from_bytes(bytes: [u8; 16]) -> Interval {
        let bits = u128::from_be_bytes(bytes);
        Interval {
            micros: (bits >> 64) as i64,
            days: (bits >> 32) as i32,
            months: bits as i32,
        }
    }

    /// To PostgreSQL's binary format.
    #[inline]
    pub fn to_bytes(self) -> [u8; 16] {
        let mut bytes = [0; 16];
        bytes[..8].copy_from_slice(&self.micros.to_be_bytes());
        bytes[8..12].copy_from_slice(&self.days.to_be_bytes());
        bytes[12..].copy_from_slice(&self.months.to_be_bytes());
        bytes
    }

    /// Whole days and the microseconds left over, by which intervals compare.
    #[inline]
    pub(crate) fn span(self) -> (i64, i64) {
        let days = i64::from(self.months) * i64::from(MONTH_DAYS) + i64::from(self.days);
        (
            days + self.micros.div_euclid(DAY_MICROS),
            self.micros.rem_euclid(DAY_MICROS),
        )
    }

    /// Itself, unless it is infinite or has more hours than PostgreSQL 14 can print.
    #[inline]
    pub(crate) fn ordinary(self) -> Option<Interval> {
        ((self.micros / HOUR_MICROS).abs() <= i32::MAX.into()).then_some(self)
    }

    pub(crate) fn plus(self, other: Interval) -> Option<Interval> {
        self.ordinary()?.checked_add(other.ordinary()?)?.ordinary()
    }

    pub(crate) fn minus(self, other: Interval) -> Option<Interval> {
        self.plus(other.negated()?)
    }

    pub(crate) fn negated(self) -> Option<Interval> {
        Some(Interval {
            micros: -self.ordinary()?.micros,
            days: self.days.checked_neg()?,
            months: self.months.checked_neg()?,
        })
    }

    pub(crate) fn times(self, factor: f64) -> Option<Interval> {
        self.scaled(|field| field * factor)
    }

    pub(crate) fn divided_by(self, divisor: f64) -> Option<Interval> {
        self.scaled(|field| field / divisor)
    }

    fn checked_add(self, other: Interval) -> Option<Interval> {
        Some(Interval {
            micros: self.micros.checked_add(other.micros)?,
            days: self.days.checked_add(other.days)?,
            months: self.months.checked_add(other.months)?,
        })
    }

    /// Scales each field, and hands fractions down: of a month to days, of a day to time.
    /// The order of the steps is PostgreSQL's, as it decides the last microsecond.
    fn scaled(self, scale: impl Fn(f64) -> f64) -> Option<Interval> {
        let whole = |float: f64| (float.abs() < i32::MAX.into()).then_some(float as i32);
        let to_six_places = |float: f64| (float * 1e6).round_ties_even() / 1e6;
        let day_seconds = DAY_SECONDS as f64;

        let (months, days) = (scale(self.months.into()), scale(self.days.into()));
        let month_days = to_six_places(months.fract() * f64::from(MONTH_DAYS));
        let seconds = to_six_places((days.fract() + month_days - month_days.trunc()) * day_seconds);
        let carried_days = (seconds / day_seconds).trunc();
        let seconds = seconds - carried_days * day_seconds;
        let micros = scale(self.ordinary()?.micros as f64) + seconds * SECOND_MICROS as f64;
        let days = whole(days)?.checked_add(carried_days as i32)?;
        Interval {
            micros: micros
                .is_finite()
                .then_some(micros.round_ties_even() as i64)?,
            days: days.checked_add(month_days as i32)?,
            months: whole(months)?,
        }
        .ordinary()
    }

    /// Rounds to `interval(p)`. A modifier with fields also changes how literals are read.
    pub(crate) fn fit(self, typmod: Typmod) -> Option<Interval> {
        let places = (typmod.0 >> 16 == ALL_FIELDS).then_some(typmod.0 as u16)?;
        let micros = datetime::round_fraction(self.ordinary()?.micros, places.into());
        Interval { micros, ..self }.ordinary()
    }
}

/// As under `IntervalStyle` postgres.
impl fmt::Display for Interval {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Interval::INFINITY => return f.write_str("infinity"),
            Interval::NEGATIVE_INFINITY => return f.write_str("-infinity"),
            _ => {}
        }
        // A field after a negative one always shows its sign.
        let lead = |previous: i32, is_negative: bool| match (previous, is_negative) {
            (0, false) => "",
            (0, true) => "-",
            (_, true) => " -",
            (..0, false) => " +",
            (1.., false) => " ",
        };
        let mut previous = 0;
        for (count, unit) in [
            (self.months / YEAR_MONTHS, "year"),
            (self.months % YEAR_MONTHS, "mon"),
            (self.days, "day"),
        ] {
            if count != 0 {
                let (lead, plural) = (lead(previous, count < 0), if count == 1 { "" } else { "s" });
                write!(f, "{lead}{} {unit}{plural}", count.unsigned_abs())?;
                previous = count;
            }
        }
        if self.micros != 0 || previous == 0 {
            f.write_str(lead(previous, self.micros < 0))?;
            datetime::write_time(self.micros, f)?;
        }
        Ok(())
    }
}
