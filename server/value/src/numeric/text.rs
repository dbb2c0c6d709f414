//! `numeric` to and from text.

use std::fmt;

use super::{Finite, Form, Integer, MAX_SCALE, MAX_WHOLE_DIGITS, Numeric};
use crate::float::write_fixed;

impl Numeric {
    /// `None` for anything invalid or beyond PostgreSQL's limits.
    pub(crate) fn parse(text: &str) -> Option<Numeric> {
        let is_negative = text.starts_with('-');
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
        if text.eq_ignore_ascii_case("nan") {
            return Some(Numeric(Form::NaN));
        }
        if unsigned.eq_ignore_ascii_case("infinity") || unsigned.eq_ignore_ascii_case("inf") {
            return Some(Numeric(if is_negative {
                Form::NegativeInfinity
            } else {
                Form::Infinity
            }));
        }

        let (whole, rest) = split_digits(unsigned);
        let (fraction, rest) = rest.strip_prefix('.').map_or(("", rest), split_digits);
        let exponent: i32 = match rest {
            "" => 0,
            _ => rest.strip_prefix(['e', 'E'])?.parse().ok()?,
        };
        if whole.is_empty() && fraction.is_empty() {
            return None;
        }

        // Checked on the text, so that a huge number is never built.
        let whole_digits = whole.len() as i64 + i64::from(exponent);
        let scale = fraction.len() as i64 - i64::from(exponent);
        if whole_digits > MAX_WHOLE_DIGITS.into() || scale > MAX_SCALE.into() {
            return None;
        }
        let digits = whole.bytes().chain(fraction.bytes());
        let units = Integer::from_digits(digits.map(|digit| digit - b'0')).negated_if(is_negative);
        Some(Finite::from_scientific(units, -scale as i32).into())
    }
}

fn split_digits(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().take_while(u8::is_ascii_digit).count())
}

impl fmt::Display for Numeric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Form::NegativeInfinity => f.write_str("-Infinity"),
            Form::Infinity => f.write_str("Infinity"),
            Form::NaN => f.write_str("NaN"),
            Form::Finite(Finite { units, scale }) => {
                if units.signum() < 0 {
                    f.write_str("-")?;
                }
                units.with_digits(|digits| write_fixed(digits, *scale as usize, f))
            }
        }
    }
}

impl fmt::Debug for Numeric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
