//! Reads the interval spellings that mean the same in every PostgreSQL version:
//!
//! ```text
//! ["@ "] {number [" "] unit " "} [[sign] H:MM[:SS[.fraction]]] [" ago"]
//! number
//! ```

use super::{Interval, MONTH_DAYS, YEAR_MONTHS};
use crate::datetime::{DAY_MICROS, Field, SECOND_MICROS};

/// PostgreSQL splits a literal in a buffer not much larger.
const MAX_LITERAL_BYTES: usize = 200;
/// PostgreSQL 14 adds up each unit of time in 32 bits, together with fractions from larger ones.
const MAX_TIME_UNITS: i128 = 2_000_000_000;
/// Numbers are held in millionths.
const ONE: i128 = 1_000_000;
const MAX_WHOLE_DIGITS: usize = 10;
const MAX_FRACTION_DIGITS: usize = 6;

const SECONDS: [Field; 3] = [Field::Microsecond, Field::Millisecond, Field::Second];

impl Interval {
    pub(crate) fn parse(text: &str) -> Option<Interval> {
        read(text)?.ordinary()
    }

    /// Also reads what only some versions print.
    pub(crate) fn parse_output(text: &str) -> Option<Interval> {
        match text {
            "infinity" => Some(Interval::INFINITY),
            "-infinity" => Some(Interval::NEGATIVE_INFINITY),
            // Before PostgreSQL 17 these two are finite, and we would print them otherwise.
            _ => read(text)
                .filter(|&it| it != Interval::INFINITY && it != Interval::NEGATIVE_INFINITY),
        }
    }
}

fn read(text: &str) -> Option<Interval> {
    if text.len() > MAX_LITERAL_BYTES {
        return None;
    }
    let mut terms = Terms::default();
    if let Some(seconds) = signed(text, number) {
        terms.add_quantity(seconds, Field::Second)?;
        return terms.total();
    }
    let text = text.strip_prefix("@ ").unwrap_or(text);
    let before_ago = text.strip_suffix(" ago");
    let mut words = (before_ago.unwrap_or(text).split(' ')).filter(|word| !word.is_empty());
    while let Some(word) = words.next() {
        if word.contains(':') {
            // In any other place, PostgreSQL lets a time overwrite the fractions of other units.
            words.next().is_none().then_some(())?;
            terms.claim(&SECONDS)?;
            terms.claim(&[Field::Minute, Field::Hour])?;
            terms.add(0, 0, signed(word, time_micros)?)?;
        } else {
            let (amount, unit) = match word.find(|c: char| c.is_ascii_alphabetic()) {
                Some(at) => word.split_at(at),
                None => (word, words.next()?),
            };
            terms.add_quantity(signed(amount, number)?, Field::parse(unit)?)?;
        }
    }
    match before_ago {
        Some(_) => terms.total()?.negated(),
        None => terms.total(),
    }
}

/// The two signs are summed apart, so that no order of adding could have overflowed.
#[derive(Default)]
struct Terms {
    positive: Interval,
    negative: Interval,
    /// One bit for each unit, which may be given only once.
    claimed: u32,
}

impl Terms {
    fn claim(&mut self, units: &[Field]) -> Option<()> {
        let bits = units.iter().fold(0, |bits, &unit| bits | 1 << unit as u32);
        (self.claimed & bits == 0).then(|| self.claimed |= bits)
    }

    /// Takes only fractions that need no rounding, at which the versions differ.
    fn add_quantity(&mut self, millionths: i128, unit: Field) -> Option<()> {
        match unit {
            Field::Second if millionths % ONE != 0 => self.claim(&SECONDS)?,
            _ => self.claim(&[unit])?,
        }
        if let Some(unit_micros) = unit.micros() {
            let scaled = millionths * i128::from(unit_micros);
            let is_sure = scaled % ONE == 0 && millionths.abs() <= MAX_TIME_UNITS * ONE;
            return self.add(0, 0, is_sure.then_some(scaled / ONE)?);
        }
        // PostgreSQL splits larger units as floats, in which quarters are exact.
        let in_quarters = millionths % (ONE / 4) == 0;
        let (months, days) = match unit {
            Field::Day => (0, millionths),
            Field::Week if in_quarters => (0, millionths * 7),
            Field::Month if in_quarters => (millionths, millionths % ONE * i128::from(MONTH_DAYS)),
            Field::Year if in_quarters => (millionths * i128::from(YEAR_MONTHS), 0),
            _ => return None,
        };
        self.add(
            months / ONE,
            days / ONE,
            days % ONE * i128::from(DAY_MICROS) / ONE,
        )
    }

    /// The three have one sign.
    fn add(&mut self, months: i128, days: i128, micros: i128) -> Option<()> {
        let sum = if months + days + micros < 0 {
            &mut self.negative
        } else {
            &mut self.positive
        };
        *sum = sum.checked_add(Interval {
            micros: micros.try_into().ok()?,
            days: days.try_into().ok()?,
            months: months.try_into().ok()?,
        })?;
        Some(())
    }

    fn total(&self) -> Option<Interval> {
        (self.positive.checked_add(self.negative)).filter(|_| self.claimed != 0)
    }
}

fn signed(text: &str, read: fn(&str) -> Option<i128>) -> Option<i128> {
    let magnitude = read(text.strip_prefix(['+', '-']).unwrap_or(text))?;
    Some(if text.starts_with('-') {
        -magnitude
    } else {
        magnitude
    })
}

/// In millionths.
fn number(text: &str) -> Option<i128> {
    let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
    let units = digits(fraction, MAX_FRACTION_DIGITS)?;
    Some(digits(whole, MAX_WHOLE_DIGITS)? * ONE + units * ONE / 10i128.pow(fraction.len() as u32))
}

fn time_micros(text: &str) -> Option<i128> {
    let (hours, rest) = text.split_once(':')?;
    let (minutes, seconds) = rest.split_once(':').unwrap_or((rest, "0"));
    let minutes = digits(minutes, 2).filter(|&minutes| minutes < 60)?;
    let micros = number(seconds).filter(|&micros| micros < 60 * ONE)?;
    Some(
        (digits(hours, MAX_WHOLE_DIGITS)? * 60 + minutes) * 60 * i128::from(SECOND_MICROS) + micros,
    )
}

fn digits(text: &str, max_count: usize) -> Option<i128> {
    let is_plain = text.len() <= max_count && text.bytes().all(|byte| byte.is_ascii_digit());
    is_plain.then(|| text.parse().ok())?
}
