//! Reads the date and time spellings that depend on no setting and no PostgreSQL version:
//!
//! ```text
//! YYYY-MM-DD [(" " | "T") HH:MM[:SS[.fraction]] [[" "] ("Z" | "UTC" | offset)]] [" BC"]
//! ```

use std::ops::RangeInclusive;

use super::{Civil, DAY_MICROS, FINITE_DAYS, FINITE_MICROS, SECOND_MICROS};
use crate::{Type, Value};

const MAX_FRACTION_DIGITS: usize = 9;
const MAX_OFFSET_HOURS: i64 = 15;

pub(crate) fn parse(text: &str, ty: Type) -> Option<Value<'static>> {
    let infinities = [
        ("infinity", i32::MAX, i64::MAX),
        ("-infinity", i32::MIN, i64::MIN),
    ];
    for (word, days, micros) in infinities {
        if text.eq_ignore_ascii_case(word) {
            return Some(match ty {
                Type::Date => Value::Date(days),
                _ => Value::Timestamp(micros),
            });
        }
    }

    let before_era = text.strip_suffix(" BC");
    let mut input = Input(before_era.unwrap_or(text));
    let days = input.date(before_era.is_some())?;
    let (mut time_micros, mut offset_micros) = (0, 0);
    if input.skip(" ") || input.skip("T") {
        time_micros = input.time()?;
        offset_micros = input.zone()?;
    }
    if !input.0.is_empty() || !FINITE_DAYS.contains(&days) {
        return None;
    }

    // Each type checks the fields that it has no use for, then ignores them.
    let since_midnight = match ty {
        Type::Date => return Some(Value::Date(days as i32)),
        Type::Timestamp => time_micros,
        _ => time_micros - offset_micros,
    };
    let micros = days.checked_mul(DAY_MICROS)?.checked_add(since_midnight)?;
    FINITE_MICROS
        .contains(&micros)
        .then_some(Value::Timestamp(micros))
}

/// What is still to be read.
struct Input<'a>(&'a str);

impl Input<'_> {
    fn date(&mut self, is_bc: bool) -> Option<i64> {
        // With fewer digits, `DateStyle` would decide which field is the year.
        let year = self.number(4..=7).filter(|&year| year > 0)?;
        let year = if is_bc { 1 - year } else { year };
        let month = self.expect("-")?.number(1..=2)?;
        let day = self.expect("-")?.number(1..=2)?;
        Civil { year, month, day }.to_days()
    }

    fn time(&mut self) -> Option<i64> {
        let hour = self.number(1..=2).filter(|&hour| hour < 24)?;
        let minute = self.expect(":")?.sixtieths()?;
        let (mut second, mut fraction_micros) = (0, 0);
        if self.skip(":") {
            second = self.sixtieths()?;
            if self.skip(".") {
                fraction_micros = self.fraction()?;
            }
        }
        Some(((hour * 60 + minute) * 60 + second) * SECOND_MICROS + fraction_micros)
    }

    /// PostgreSQL goes through a double, whose error decides which way a half rounds.
    fn fraction(&mut self) -> Option<i64> {
        let count = self.digits_ahead();
        let digits = self.number(1..=MAX_FRACTION_DIGITS)?;
        let seconds = digits as f64 / 10i64.pow(count as u32) as f64;
        Some((seconds * SECOND_MICROS as f64).round_ties_even() as i64)
    }

    /// Microseconds east of UTC.
    fn zone(&mut self) -> Option<i64> {
        self.skip(" ");
        if self.0.is_empty() || self.skip("Z") || self.skip("UTC") {
            return Some(0);
        }
        let sign = if self.skip("-") {
            -1
        } else {
            self.expect("+").map(|_| 1)?
        };
        let (hours, minutes, seconds) = if self.digits_ahead() == 4 {
            let both = self.number(4..=4)?;
            (both / 100, both % 100, 0)
        } else {
            (
                self.number(1..=2)?,
                self.offset_part()?,
                self.offset_part()?,
            )
        };
        (hours <= MAX_OFFSET_HOURS && minutes < 60)
            .then_some(sign * ((hours * 60 + minutes) * 60 + seconds) * SECOND_MICROS)
    }

    fn offset_part(&mut self) -> Option<i64> {
        if self.skip(":") {
            self.sixtieths()
        } else {
            Some(0)
        }
    }

    fn sixtieths(&mut self) -> Option<i64> {
        self.number(2..=2).filter(|&number| number < 60)
    }

    fn number(&mut self, allowed_digits: RangeInclusive<usize>) -> Option<i64> {
        let (digits, rest) = self.0.split_at(self.digits_ahead());
        self.0 = rest;
        allowed_digits
            .contains(&digits.len())
            .then(|| digits.parse().ok())?
    }

    fn digits_ahead(&self) -> usize {
        self.0.bytes().take_while(u8::is_ascii_digit).count()
    }

    fn skip(&mut self, prefix: &str) -> bool {
        self.expect(prefix).is_some()
    }

    fn expect(&mut self, prefix: &str) -> Option<&mut Self> {
        self.0 = self.0.strip_prefix(prefix)?;
        Some(self)
    }
}
