//! Floats to and from decimal text.
//!
//! Rust and PostgreSQL both print the fewest digits that identify a float, but differ twice:
//! PostgreSQL never prints the exact midpoint of two floats, and of two equally near decimals it
//! takes the even one. So we start from Rust's digits and correct those two cases.

use std::fmt::{self, Write};

use crate::Type;
use crate::short_text::ShortText;

/// Longer literals are left to PostgreSQL.
const MAX_LITERAL_BYTES: usize = 1024;

pub(crate) fn parse(text: &str, ty: Type) -> Option<f64> {
    if text.len() > MAX_LITERAL_BYTES {
        return None;
    }
    let float = nearest(text, ty)?;
    // PostgreSQL refuses what overflows or underflows, and leaves a signed NaN to the C library.
    let is_faithful = if float.is_nan() {
        !text.starts_with(['+', '-'])
    } else if float.is_infinite() {
        !text.contains(|c: char| c.is_ascii_digit())
    } else if float == 0.0 {
        let mantissa = text.split(['e', 'E']).next()?;
        !mantissa.contains(|c| matches!(c, '1'..='9'))
    } else {
        true
    };
    is_faithful.then_some(float)
}

/// The value of type `ty` that is nearest to `text`, even if that is zero or infinite.
pub(crate) fn nearest(text: &str, ty: Type) -> Option<f64> {
    match ty {
        Type::Float4 => text.parse::<f32>().ok().map(f64::from),
        _ => text.parse().ok(),
    }
}

/// The number of decimal digits that always survive a trip through `ty`.
pub(crate) fn reliable_digits(ty: Type) -> u32 {
    match ty {
        Type::Float4 => f32::DIGITS,
        _ => f64::DIGITS,
    }
}

pub(crate) fn write(float: f64, ty: Type, out: &mut impl Write) -> fmt::Result {
    if float.is_nan() {
        return out.write_str("NaN");
    }
    if float.is_sign_negative() {
        out.write_char('-')?;
    }
    if float.is_infinite() {
        return out.write_str("Infinity");
    }
    if float == 0.0 {
        return out.write_char('0');
    }
    let Decimal { digits, exponent } = Decimal::shortest(float.abs(), ty);
    let digits = &*ShortText::new(format_args!("{digits}"));
    let leading_exponent = exponent + digits.len() as i32 - 1;
    let places = exponent.unsigned_abs() as usize;
    if !(-4..reliable_digits(ty) as i32).contains(&leading_exponent) {
        let (first, rest) = digits.split_at(1);
        let point = if rest.is_empty() { "" } else { "." };
        write!(out, "{first}{point}{rest}e{leading_exponent:+03}")
    } else if exponent >= 0 {
        write!(out, "{digits}{:0<places$}", "")
    } else {
        write_fixed(digits, places, out)
    }
}

/// Writes `digits` with a point before the last `places` of them.
pub(crate) fn write_fixed(digits: &str, places: usize, out: &mut impl Write) -> fmt::Result {
    if places == 0 {
        return out.write_str(digits);
    }
    let (whole, fraction) = digits.split_at(digits.len().saturating_sub(places));
    write!(out, "{whole:0>1}.{fraction:0>places$}")
}

/// `digits` × 10^`exponent`.
#[derive(Clone, Copy)]
pub(crate) struct Decimal {
    pub digits: u64,
    pub exponent: i32,
}

impl Decimal {
    /// A finite `magnitude` to `count` significant digits, less the trailing zeros.
    pub(crate) fn rounded(magnitude: f64, count: u32) -> Decimal {
        let places = count as usize - 1;
        Decimal::read(format_args!("{magnitude:.places$e}")).trimmed()
    }

    fn shortest(magnitude: f64, ty: Type) -> Decimal {
        let mut decimal = match ty {
            Type::Float4 => Decimal::read(format_args!("{:e}", magnitude as f32)),
            _ => Decimal::read(format_args!("{magnitude:e}")),
        };
        let (mantissa, twos) = decompose(magnitude, ty);
        let midpoints = [2 * mantissa - 1, 2 * mantissa + 1];
        let mut count = decimal.digits.ilog10() + 1;
        while midpoints.iter().any(|&m| decimal.equals(m, twos - 1)) {
            count += 1;
            decimal = Decimal::rounded(magnitude, count);
        }
        // Rust breaks a tie upwards: the float is then half a unit below its digits.
        let Decimal { digits, exponent } = decimal;
        let twice_the_tie = Decimal {
            digits: 2 * digits - 1,
            exponent,
        };
        if digits % 2 == 1 && twice_the_tie.equals(mantissa, twos + 1) {
            // Just below a power of two floats lie closer, so the even digits may name another.
            let digits = digits - 1;
            if nearest(&ShortText::new(format_args!("{digits}e{exponent}")), ty) == Some(magnitude)
            {
                return Decimal { digits, exponent }.trimmed();
            }
        }
        decimal
    }

    fn read(scientific: fmt::Arguments<'_>) -> Decimal {
        let text = ShortText::new(scientific);
        let (mantissa, exponent) = text.split_once('e').expect("a finite float");
        let exponent: i32 = exponent.parse().expect("an exponent");
        let digits = mantissa.bytes().filter(u8::is_ascii_digit);
        Decimal {
            digits: digits.fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0')),
            exponent: exponent - mantissa.len().saturating_sub("0.".len()) as i32,
        }
    }

    fn trimmed(mut self) -> Decimal {
        if self.digits == 0 {
            self.exponent = 0;
        }
        while self.digits != 0 && self.digits.is_multiple_of(10) {
            self.digits /= 10;
            self.exponent += 1;
        }
        self
    }

    /// Whether this is exactly `mantissa` × 2^`twos`. Neither side is zero.
    fn equals(self, mantissa: u64, twos: i32) -> bool {
        let (our_twos, their_twos) = (self.digits.trailing_zeros(), mantissa.trailing_zeros());
        if self.exponent + our_twos as i32 != twos + their_twos as i32 {
            return false;
        }
        let (ours, theirs) = (self.digits >> our_twos, mantissa >> their_twos);
        let (smaller, larger) = if self.exponent < 0 {
            (theirs, ours)
        } else {
            (ours, theirs)
        };
        let fives = 5u64.checked_pow(self.exponent.unsigned_abs());
        fives.and_then(|fives| smaller.checked_mul(fives)) == Some(larger)
    }
}

/// A positive float as `mantissa` × 2^`twos`, where one step of the mantissa is the next float.
fn decompose(magnitude: f64, ty: Type) -> (u64, i32) {
    let (bits, fraction_bits, least_twos) = match ty {
        Type::Float4 => (u64::from((magnitude as f32).to_bits()), 23, -149),
        _ => (magnitude.to_bits(), 52, -1074),
    };
    let hidden_bit = 1 << fraction_bits;
    match (bits >> fraction_bits) as i32 {
        0 => (bits, least_twos),
        biased => (bits % hidden_bit + hidden_bit, least_twos + biased - 1),
    }
}
