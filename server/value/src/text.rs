//! Values to and from PostgreSQL's text format.

use std::borrow::Cow;
use std::fmt::{self, Write};

use crate::{Interval, Numeric, Type, Value, datetime, float};

impl<'a> Value<'a> {
    /// Reads a literal, if PostgreSQL 14 to 18 all read it as the same value.
    ///
    /// `None` means "ask PostgreSQL": the input is invalid or unusual, or the type is opaque.
    #[inline]
    pub fn parse(text: &'a str, ty: Type) -> Option<Value<'a>> {
        match ty {
            Type::Bool => parse_bool(text.trim_ascii()).map(Value::Bool),
            Type::Int2 | Type::Int4 | Type::Int8 => {
                let int = text.trim_ascii().parse().ok()?;
                ty.holds(int).then_some(Value::Int(int))
            }
            Type::Float4 | Type::Float8 => float::parse(text.trim_ascii(), ty).map(Value::Float),
            Type::Numeric => Numeric::parse(text.trim_ascii()).map(Value::Numeric),
            Type::Text | Type::Varchar | Type::Bpchar => {
                (!text.contains('\0')).then_some(Value::Text(Cow::Borrowed(text)))
            }
            Type::Uuid => parse_uuid(text.as_bytes()).map(Value::Uuid),
            Type::Bytea => parse_bytea(text.as_bytes()).map(Value::Bytes),
            Type::Date | Type::Timestamp | Type::TimestampTz => {
                datetime::parse(text.trim_ascii(), ty)
            }
            Type::Interval => Interval::parse(text.trim_ascii()).map(Value::Interval),
            Type::Opaque(_) => None,
        }
    }

    /// Reads what PostgreSQL itself printed: also opaque values, and intervals that only some
    /// versions have.
    #[inline]
    pub fn parse_output(text: &'a str, ty: Type) -> Option<Value<'a>> {
        match ty {
            Type::Interval => Interval::parse_output(text).map(Value::Interval),
            Type::Opaque(_) => Some(Value::Text(Cow::Borrowed(text))),
            _ => Value::parse(text, ty),
        }
    }

    /// PostgreSQL's output, or `None` for NULL.
    pub fn to_text(&self, ty: Type) -> Option<String> {
        (!self.is_null()).then(|| {
            let mut text = String::new();
            self.write_text(ty, &mut text).expect("a string grows");
            text
        })
    }

    /// Appends PostgreSQL's output, or nothing for NULL. Fails only if `out` does.
    pub fn write_text(&self, ty: Type, out: &mut impl Write) -> fmt::Result {
        match self {
            Value::Null => Ok(()),
            Value::Bool(truth) => out.write_char(if *truth { 't' } else { 'f' }),
            Value::Int(int) => write!(out, "{int}"),
            Value::Float(float) => float::write(*float, ty, out),
            Value::Numeric(numeric) => write!(out, "{numeric}"),
            Value::Text(text) => out.write_str(text),
            Value::Bytes(bytes) => {
                out.write_str("\\x")?;
                write_hex(bytes, out)
            }
            Value::Uuid(uuid) => {
                write_hex(&uuid[..4], out)?;
                [4..6, 6..8, 8..10, 10..16]
                    .into_iter()
                    .try_for_each(|group| {
                        out.write_char('-')?;
                        write_hex(&uuid[group], out)
                    })
            }
            Value::Date(days) => datetime::write_date(*days, out),
            Value::Timestamp(micros) => datetime::write_timestamp(*micros, ty, out),
            Value::Interval(interval) => write!(out, "{interval}"),
        }
    }
}

/// Any prefix of a word will do, unless it is shared by "on" and "off".
fn parse_bool(text: &str) -> Option<bool> {
    let starts = |word: &&str| {
        let prefix = word.get(..text.len());
        prefix.is_some_and(|prefix| prefix.eq_ignore_ascii_case(text))
    };
    let is_true = ["true", "yes", "on", "1"].iter().any(starts);
    let is_false = ["false", "no", "off", "0"].iter().any(starts);
    (is_true != is_false).then_some(is_true)
}

/// Braces are optional, and so is a hyphen between any two groups of four digits.
fn parse_uuid(text: &[u8]) -> Option<[u8; 16]> {
    let mut rest = match text {
        [b'{', inner @ .., b'}'] => inner,
        _ => text,
    };
    let mut uuid = [0; 16];
    for (index, byte) in uuid.iter_mut().enumerate() {
        if index > 0 && index % 2 == 0 {
            rest = rest.strip_prefix(b"-").unwrap_or(rest);
        }
        let (pair, tail) = rest.split_first_chunk()?;
        *byte = parse_hex(pair)?;
        rest = tail;
    }
    rest.is_empty().then_some(uuid)
}

/// The hex format, and the escape format as long as nothing is escaped.
fn parse_bytea(text: &[u8]) -> Option<Cow<'_, [u8]>> {
    let Some(hex) = text.strip_prefix(b"\\x") else {
        return (!text.contains(&b'\\') && !text.contains(&0)).then_some(Cow::Borrowed(text));
    };
    let (pairs, []) = hex.as_chunks() else {
        return None;
    };
    let mut bytes = Vec::with_capacity(pairs.len());
    for pair in pairs {
        bytes.push(parse_hex(pair)?);
    }
    Some(Cow::Owned(bytes))
}

fn parse_hex(pair: &[u8; 2]) -> Option<u8> {
    let [high, low] = pair.map(|digit| char::from(digit).to_digit(16));
    Some((high? * 16 + low?) as u8)
}

fn write_hex(bytes: &[u8], out: &mut impl Write) -> fmt::Result {
    let nibbles = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]);
    let mut digits = nibbles.map(|nibble| b"0123456789abcdef"[usize::from(nibble)]);
    digits.try_for_each(|digit| out.write_char(digit.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nul_and_opaque_input_are_left_to_postgres() {
        for ty in Type::NATIVE {
            assert_eq!(Value::parse("1\0", ty), None, "{ty:?}");
        }
        assert_eq!(Value::parse("{}", Type::Opaque(3802)), None);
    }

    #[test]
    fn huge_input_is_declined_without_being_computed() {
        let digits = "7".repeat(1 << 20);
        let (fraction, exponent) = (format!("0.{digits}"), format!("1e{digits}"));
        for text in ["1e999999999", "1e-999999999", &digits, &fraction, &exponent] {
            for ty in Type::NATIVE {
                if !ty.is_text() && ty != Type::Bytea {
                    assert_eq!(Value::parse(text, ty), None, "{ty:?}");
                }
            }
        }
    }
}
