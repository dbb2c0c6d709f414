//! Dates and timestamps in UTC, over PostgreSQL's whole range. Date libraries stop far short of
//! its year 5874897, so the calendar is our own.

mod arith;
mod calendar;
mod field;
mod parse;
mod parts;

use std::fmt::{self, Write};
use std::ops::Range;

use crate::{Code, Error, Result, Type, Value};
pub(crate) use arith::{
    add_days, add_interval, days_between, from_unix_seconds, interval_between, make_date,
};
use calendar::Civil;
pub(crate) use field::Field;
pub(crate) use parse::parse;
pub(crate) use parts::{Part, truncate_interval, truncate_timestamp};

pub(crate) const SECOND_MICROS: i64 = 1_000_000;
const MINUTE_MICROS: i64 = 60 * SECOND_MICROS;
pub(crate) const HOUR_MICROS: i64 = 60 * MINUTE_MICROS;
pub(crate) const DAY_SECONDS: i64 = 86_400;
pub(crate) const DAY_MICROS: i64 = DAY_SECONDS * SECOND_MICROS;
const FRACTION_DIGITS: u32 = 6;
pub(crate) const UNIX_EPOCH_MICROS: i64 = -10_957 * DAY_MICROS;

/// From 4714-11-24 BC through the year 5874897.
const FINITE_DAYS: Range<i64> = -2_451_545..2_145_031_949;
/// From the same day through the year 294276.
const FINITE_MICROS: Range<i64> = FINITE_DAYS.start * DAY_MICROS..106_751_983 * DAY_MICROS;

pub(crate) fn checked_date(days: i32) -> Result<Value<'static>> {
    if FINITE_DAYS.contains(&days.into()) || matches!(days, i32::MIN | i32::MAX) {
        Ok(Value::Date(days))
    } else {
        Err(Error::new(Code::DATETIME_OVERFLOW, "date out of range"))
    }
}

pub(crate) fn checked_timestamp(micros: i64) -> Result<Value<'static>> {
    // A table can hold the end of the range itself: see `round`.
    let is_finite = (FINITE_MICROS.start..=FINITE_MICROS.end).contains(&micros);
    if is_finite || matches!(micros, i64::MIN | i64::MAX) {
        Ok(Value::Timestamp(micros))
    } else {
        Err(timestamp_out_of_range())
    }
}

pub(crate) fn midnight_of(days: i32) -> Result<i64> {
    match days {
        i32::MIN => Ok(i64::MIN),
        i32::MAX => Ok(i64::MAX),
        _ => (i64::from(days).checked_mul(DAY_MICROS))
            .filter(|micros| FINITE_MICROS.contains(micros))
            .ok_or_else(|| Error::new(Code::DATETIME_OVERFLOW, "date out of range for timestamp")),
    }
}

pub(crate) fn date_of(micros: i64) -> i32 {
    match micros {
        i64::MIN => i32::MIN,
        i64::MAX => i32::MAX,
        _ => micros.div_euclid(DAY_MICROS) as i32,
    }
}

/// Keeps `places` digits of the second. Halves go away from the year 2000, as in PostgreSQL.
///
/// PostgreSQL rounds the last instants of 294276 up to a value that it then refuses as input.
/// A row holding it could never be flushed, so here alone we give an error where it gives none.
pub(crate) fn round(micros: i64, places: u32) -> Result<i64> {
    if !FINITE_MICROS.contains(&micros) {
        return Ok(micros);
    }
    let rounded = round_fraction(micros, places);
    if !FINITE_MICROS.contains(&rounded) {
        return Err(timestamp_out_of_range());
    }
    Ok(rounded)
}

/// Keeps `places` digits of the second. Halves go away from zero.
pub(crate) fn round_fraction(micros: i64, places: u32) -> i64 {
    let unit = 10i64.pow(FRACTION_DIGITS.saturating_sub(places));
    (micros.abs() + unit / 2) / unit * unit * micros.signum()
}

pub(crate) fn write_date(days: i32, out: &mut impl Write) -> fmt::Result {
    match days {
        i32::MIN => out.write_str("-infinity"),
        i32::MAX => out.write_str("infinity"),
        _ => write_finite(days, format_args!(""), out),
    }
}

pub(crate) fn write_timestamp(micros: i64, ty: Type, out: &mut impl Write) -> fmt::Result {
    let days = date_of(micros);
    if matches!(micros, i64::MIN | i64::MAX) {
        return write_date(days, out);
    }
    let time = fmt::from_fn(|out| write_time(micros.rem_euclid(DAY_MICROS), out));
    let zone = if ty == Type::TimestampTz { "+00" } else { "" };
    write_finite(days, format_args!(" {time}{zone}"), out)
}

fn write_finite(days: i32, time: fmt::Arguments<'_>, out: &mut impl Write) -> fmt::Result {
    let Civil { year, month, day } = Civil::from_days(days.into());
    let (year, era) = if year > 0 {
        (year, "")
    } else {
        (1 - year, " BC")
    };
    write!(out, "{year:04}-{month:02}-{day:02}{time}{era}")
}

/// Writes the magnitude, with as many hours as there are.
pub(crate) fn write_time(micros: i64, out: &mut impl Write) -> fmt::Result {
    let (seconds, mut fraction) = (
        (micros / SECOND_MICROS).abs(),
        (micros % SECOND_MICROS).abs(),
    );
    let (hour, minute, second) = (seconds / 3600, seconds / 60 % 60, seconds % 60);
    write!(out, "{hour:02}:{minute:02}:{second:02}")?;
    if fraction == 0 {
        return Ok(());
    }
    let mut places = FRACTION_DIGITS as usize;
    while fraction % 10 == 0 {
        fraction /= 10;
        places -= 1;
    }
    write!(out, ".{fraction:0places$}")
}

#[cold]
fn timestamp_out_of_range() -> Error {
    Error::new(Code::DATETIME_OVERFLOW, "timestamp out of range")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_never_makes_a_timestamp_that_cannot_be_flushed() {
        let last = FINITE_MICROS.end - 1;
        assert_eq!(round(last, 6), Ok(last));
        assert_eq!(round(last, 0), Err(timestamp_out_of_range()));
    }
}
