//! Reading one field of a date, timestamp or interval, and cutting off the fields below one.
//!
//! `None` means "ask PostgreSQL": the field is uncommon or an error, or the versions differ.

use super::arith::{at, finite, is_infinite, is_infinite_date};
use super::{
    Civil, DAY_MICROS, DAY_SECONDS, Field, HOUR_MICROS, MINUTE_MICROS, SECOND_MICROS,
    UNIX_EPOCH_MICROS,
};
use crate::interval::{MONTH_DAYS, YEAR_MONTHS};
use crate::{Interval, Numeric};

/// Of 365.25 days.
const YEAR_SECONDS: i64 = 31_557_600;

/// A field as `extract` and as `date_part` give it. The float is not always the nearest one.
pub(crate) struct Part {
    units: i64,
    scale: u32,
    pub float: f64,
}

impl Part {
    pub(crate) fn numeric(&self) -> Numeric {
        Numeric::from_units(self.units.into(), self.scale)
    }

    fn whole(units: i64) -> Part {
        let (scale, float) = (0, units as f64);
        Part {
            units,
            scale,
            float,
        }
    }

    /// The seconds within a minute, in a unit of 10^`scale` microseconds.
    fn seconds(micros: i64, scale: u32) -> Part {
        let (units, unit) = (micros % MINUTE_MICROS, 10i64.pow(scale));
        let fraction = units % SECOND_MICROS;
        let float = ((units - fraction) / unit) as f64 + fraction as f64 / unit as f64;
        Part {
            units,
            scale,
            float,
        }
    }

    fn of_time(field: Field, micros: i64) -> Option<Part> {
        Some(match field {
            Field::Microsecond => Part::seconds(micros, 0),
            Field::Millisecond => Part::seconds(micros, 3),
            Field::Second => Part::seconds(micros, 6),
            Field::Minute => Part::whole(micros % HOUR_MICROS / MINUTE_MICROS),
            Field::Hour => Part::whole(micros / HOUR_MICROS),
            _ => return None,
        })
    }

    pub(crate) fn of_date(field: Field, days: i32) -> Option<Part> {
        let days = (!is_infinite_date(days)).then_some(i64::from(days))?;
        let date = || Civil::from_days(days);
        // An ISO week belongs to the year of its Thursday.
        let thursday = days - days_since_monday(days) + 3;
        let without_year_zero = |year: i64| year - i64::from(year <= 0);
        Some(Part::whole(match field {
            Field::Day => date().day,
            Field::Month => date().month,
            Field::Quarter => (date().month + 2) / 3,
            Field::Year => without_year_zero(date().year),
            Field::Week => days_since_new_year(thursday)? / 7 + 1,
            Field::IsoYear => without_year_zero(Civil::from_days(thursday).year),
            Field::DayOfWeek => (days_since_monday(days) + 1) % 7,
            Field::IsoDayOfWeek => days_since_monday(days) + 1,
            Field::DayOfYear => days_since_new_year(days)? + 1,
            Field::Epoch => days * DAY_SECONDS - UNIX_EPOCH_MICROS / SECOND_MICROS,
            _ => return None,
        }))
    }

    pub(crate) fn of_timestamp(field: Field, micros: i64) -> Option<Part> {
        let micros = finite(micros)?;
        if field == Field::Epoch {
            let units = micros.checked_sub(UNIX_EPOCH_MICROS)?;
            let (scale, float) = (6, units as f64 / SECOND_MICROS as f64);
            return (units < i64::MAX).then_some(Part {
                units,
                scale,
                float,
            });
        }
        Part::of_time(field, micros.rem_euclid(DAY_MICROS))
            .or_else(|| Part::of_date(field, super::date_of(micros)))
    }

    pub(crate) fn of_interval(field: Field, interval: Interval) -> Option<Part> {
        let Interval {
            micros,
            days,
            months,
        } = interval.ordinary()?;
        let (years, months) = (months / YEAR_MONTHS, months % YEAR_MONTHS);
        match field {
            Field::Day => Some(Part::whole(days.into())),
            Field::Month => Some(Part::whole(months.into())),
            Field::Year => Some(Part::whole(years.into())),
            Field::Epoch => {
                let seconds = [
                    i64::from(years) * YEAR_SECONDS,
                    i64::from(months * MONTH_DAYS) * DAY_SECONDS,
                    i64::from(days) * DAY_SECONDS,
                ];
                let whole = seconds.iter().sum::<i64>().checked_mul(SECOND_MICROS)?;
                let time = micros as f64 / SECOND_MICROS as f64;
                Some(Part {
                    units: whole.checked_add(micros)?,
                    scale: 6,
                    float: seconds.iter().fold(time, |sum, &term| sum + term as f64),
                })
            }
            _ => Part::of_time(field, micros),
        }
    }
}

pub(crate) fn truncate_timestamp(field: Field, micros: i64) -> Option<i64> {
    let days = micros.div_euclid(DAY_MICROS);
    let start_of_months = |count: i64| {
        let Civil { year, month, .. } = Civil::from_days(days);
        let month = month - (month - 1) % count;
        Civil {
            year,
            month,
            day: 1,
        }
        .to_days()
    };
    let (days, time_micros) = match field {
        Field::Day => (days, 0),
        Field::Week => (days - days_since_monday(days), 0),
        Field::Month => (start_of_months(1)?, 0),
        Field::Quarter => (start_of_months(3)?, 0),
        Field::Year => (start_of_months(12)?, 0),
        _ => {
            let time_micros = micros.rem_euclid(DAY_MICROS);
            (days, time_micros - time_micros % field.micros()?)
        }
    };
    if is_infinite(micros) {
        return Some(micros);
    }
    finite(micros).and(at(days, time_micros))
}

pub(crate) fn truncate_interval(field: Field, interval: Interval) -> Option<Interval> {
    let Interval {
        micros,
        days,
        months,
    } = interval.ordinary()?;
    let (micros, days, months) = match field {
        Field::Day => (0, days, months),
        Field::Month => (0, 0, months),
        Field::Quarter => (0, 0, months - months % 3),
        Field::Year => (0, 0, months - months % YEAR_MONTHS),
        _ => (micros - micros % field.micros()?, days, months),
    };
    Some(Interval {
        micros,
        days,
        months,
    })
}

fn days_since_monday(days: i64) -> i64 {
    // 2000-01-01 was a Saturday.
    (days + 5).rem_euclid(7)
}

fn days_since_new_year(days: i64) -> Option<i64> {
    let year = Civil::from_days(days).year;
    Some(
        days - Civil {
            year,
            month: 1,
            day: 1,
        }
        .to_days()?,
    )
}
