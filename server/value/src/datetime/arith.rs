//! Making and moving dates and timestamps.
//!
//! `None` means "ask PostgreSQL": at the ends of the range its versions check different things.

use super::{Civil, DAY_MICROS, FINITE_DAYS, FINITE_MICROS, SECOND_MICROS, UNIX_EPOCH_MICROS};
use crate::{Code, Error, Interval, Result};

pub(super) fn is_infinite_date(days: i32) -> bool {
    matches!(days, i32::MIN | i32::MAX)
}

pub(super) fn is_infinite(micros: i64) -> bool {
    matches!(micros, i64::MIN | i64::MAX)
}

pub(super) fn finite(micros: i64) -> Option<i64> {
    FINITE_MICROS.contains(&micros).then_some(micros)
}

/// The timestamp `time_micros` after the start of a day.
pub(super) fn at(days: i64, time_micros: i64) -> Option<i64> {
    finite(days.checked_mul(DAY_MICROS)?.checked_add(time_micros)?)
}

pub(crate) fn add_days(date: i32, days: i64) -> Result<i32> {
    match i64::from(date) + days {
        _ if is_infinite_date(date) => Ok(date),
        sum if FINITE_DAYS.contains(&sum) => Ok(sum as i32),
        _ => Err(Error::new(Code::DATETIME_OVERFLOW, "date out of range")),
    }
}

pub(crate) fn days_between(later: i32, earlier: i32) -> Result<i64> {
    if is_infinite_date(later) || is_infinite_date(earlier) {
        let message = "cannot subtract infinite dates";
        return Err(Error::new(Code::DATETIME_OVERFLOW, message));
    }
    Ok(i64::from(later) - i64::from(earlier))
}

/// Adds months, then days, then time. Each step must stay in range.
pub(crate) fn add_interval(micros: i64, interval: Interval) -> Option<i64> {
    let interval = interval.ordinary()?;
    if is_infinite(micros) {
        return Some(micros);
    }
    let mut micros = finite(micros)?;
    if interval.months != 0 {
        let date = Civil::from_days(micros.div_euclid(DAY_MICROS));
        let days = date.add_months(interval.months.into()).to_days()?;
        micros = at(days, micros.rem_euclid(DAY_MICROS))?;
    }
    finite(at(interval.days.into(), micros)?.checked_add(interval.micros)?)
}

pub(crate) fn interval_between(later: i64, earlier: i64) -> Option<Interval> {
    let micros = finite(later)?.checked_sub(finite(earlier)?)?;
    Some(Interval {
        micros: micros % DAY_MICROS,
        days: (micros / DAY_MICROS) as i32,
        months: 0,
    })
}

pub(crate) fn from_unix_seconds(seconds: f64) -> Option<i64> {
    let since_2000 = seconds + (UNIX_EPOCH_MICROS / SECOND_MICROS) as f64;
    // The cast saturates, which is right for an infinity and out of range for the rest.
    let micros = (since_2000 * SECOND_MICROS as f64).round_ties_even() as i64;
    match seconds {
        _ if seconds.is_nan() => None,
        _ if seconds.is_infinite() => Some(micros),
        _ => finite(micros),
    }
}

/// Year -1 is 1 BC, and there is no year 0.
pub(crate) fn make_date(year: i64, month: i64, day: i64) -> Option<i32> {
    let year = (year != 0).then_some(year + i64::from(year < 0))?;
    let days = Civil { year, month, day }.to_days()?;
    FINITE_DAYS.contains(&days).then_some(days as i32)
}
