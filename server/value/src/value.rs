//! One SQL value and its order.

use std::borrow::Cow;
use std::cmp::Ordering;

use crate::{Interval, Numeric, Type, datetime};

/// A value without its type: operations that need the [`Type`] are given it.
#[derive(Clone, Debug)]
pub enum Value<'a> {
    Null,
    Bool(bool),
    Int(i64),
    /// A `real` is held widened.
    Float(f64),
    Numeric(Numeric),
    /// Also a `char(n)`, with its padding, and an opaque value as PostgreSQL prints it.
    Text(Cow<'a, str>),
    Bytes(Cow<'a, [u8]>),
    Uuid([u8; 16]),
    /// Days since 2000-01-01. The two extremes are the infinities.
    Date(i32),
    /// Microseconds since 2000-01-01 00:00 UTC. The two extremes are the infinities.
    Timestamp(i64),
    Interval(Interval),
}

const _: () = assert!(size_of::<Value>() <= 32);

impl Value<'_> {
    pub fn timestamp_from_unix_micros(micros: i64) -> Value<'static> {
        Value::Timestamp(micros.saturating_add(datetime::UNIX_EPOCH_MICROS))
    }

    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self, Value::Null)
    }

    /// A copy that never allocates.
    #[inline]
    pub fn borrowed(&self) -> Value<'_> {
        match self {
            Value::Text(text) => Value::Text(Cow::Borrowed(text)),
            Value::Bytes(bytes) => Value::Bytes(Cow::Borrowed(bytes)),
            other => other.clone(),
        }
    }

    #[inline]
    pub fn into_owned(self) -> Value<'static> {
        match self {
            Value::Null => Value::Null,
            Value::Bool(truth) => Value::Bool(truth),
            Value::Int(int) => Value::Int(int),
            Value::Float(float) => Value::Float(float),
            Value::Numeric(numeric) => Value::Numeric(numeric),
            Value::Text(text) => Value::Text(Cow::Owned(text.into_owned())),
            Value::Bytes(bytes) => Value::Bytes(Cow::Owned(bytes.into_owned())),
            Value::Uuid(uuid) => Value::Uuid(uuid),
            Value::Date(days) => Value::Date(days),
            Value::Timestamp(micros) => Value::Timestamp(micros),
            Value::Interval(interval) => Value::Interval(interval),
        }
    }

    /// SQL's order, with text as in the "C" collation. NaN equals itself and is greatest.
    ///
    /// # Panics
    /// If either value is NULL or their variants differ.
    #[inline]
    pub fn compare(&self, other: &Value<'_>, ty: Type) -> Ordering {
        match (self, other) {
            (Value::Bool(a), Value::Bool(b)) => a.cmp(b),
            (Value::Int(a), Value::Int(b)) => a.cmp(b),
            (Value::Float(a), Value::Float(b)) => {
                (a.partial_cmp(b)).unwrap_or_else(|| a.is_nan().cmp(&b.is_nan()))
            }
            (Value::Numeric(a), Value::Numeric(b)) => a.compare(b),
            (Value::Text(a), Value::Text(b)) => unpadded(a, ty).cmp(unpadded(b, ty)),
            (Value::Bytes(a), Value::Bytes(b)) => a.cmp(b),
            (Value::Uuid(a), Value::Uuid(b)) => a.cmp(b),
            (Value::Date(a), Value::Date(b)) => a.cmp(b),
            (Value::Timestamp(a), Value::Timestamp(b)) => a.cmp(b),
            (Value::Interval(a), Value::Interval(b)) => a.span().cmp(&b.span()),
            _ => unreachable!("compared NULL or unlike values as {ty:?}"),
        }
    }
}

/// Identity, not SQL's `=`: NULL and NaN equal themselves, but 1.5 is not 1.50 and -0 is not 0.
impl PartialEq for Value<'_> {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Value::Null, Value::Null) => true,
            (Value::Bool(a), Value::Bool(b)) => a == b,
            (Value::Int(a), Value::Int(b)) => a == b,
            (Value::Float(a), Value::Float(b)) => {
                a.to_bits() == b.to_bits() || (a.is_nan() && b.is_nan())
            }
            (Value::Numeric(a), Value::Numeric(b)) => a == b,
            (Value::Text(a), Value::Text(b)) => a == b,
            (Value::Bytes(a), Value::Bytes(b)) => a == b,
            (Value::Uuid(a), Value::Uuid(b)) => a == b,
            (Value::Date(a), Value::Date(b)) => a == b,
            (Value::Timestamp(a), Value::Timestamp(b)) => a == b,
            (Value::Interval(a), Value::Interval(b)) => a == b,
            _ => false,
        }
    }
}

impl Eq for Value<'_> {}

/// The part of `text` that counts: a `char(n)` ends before its trailing blanks.
#[inline]
pub(crate) fn unpadded(text: &str, ty: Type) -> &str {
    match ty {
        Type::Bpchar => text.trim_end_matches(' '),
        _ => text,
    }
}

/// Shortens `text` without copying it.
pub(crate) fn truncate(text: &mut Cow<'_, str>, len_bytes: usize) {
    match text {
        Cow::Borrowed(text) => *text = &text[..len_bytes],
        Cow::Owned(text) => text.truncate(len_bytes),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equality_is_identity() {
        let numeric = |text| Value::parse(text, Type::Numeric).unwrap();
        assert_eq!(Value::Float(f64::NAN), Value::Float(-f64::NAN));
        assert_ne!(Value::Float(0.0), Value::Float(-0.0));
        assert_ne!(numeric("1.5"), numeric("1.50"));
        assert_eq!(numeric("15e-1"), numeric("1.5"));
    }
}
