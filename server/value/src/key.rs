//! Index keys: bytes that are equal exactly when the values are `=`.
//!
//! Invariant: no key of a type is a prefix of another, so keys can be concatenated.
//! Keys are for hashing; their byte order means nothing.

use crate::value::unpadded;
use crate::{Type, Value};

impl Value<'_> {
    /// Appends this value's key. Integers of every width share their keys, as do floats.
    ///
    /// # Panics
    /// If the value is NULL.
    #[inline]
    pub fn write_key(&self, ty: Type, out: &mut impl Extend<u8>) {
        match self {
            Value::Null => unreachable!("NULL has no key"),
            Value::Bool(truth) => out.extend([u8::from(*truth)]),
            Value::Int(int) | Value::Timestamp(int) => write_signed(*int, out),
            Value::Date(days) => write_signed(i64::from(*days), out),
            Value::Float(float) => {
                // Adding zero turns -0 into 0.
                let canonical = if float.is_nan() {
                    f64::NAN
                } else {
                    float + 0.0
                };
                out.extend(canonical.to_le_bytes());
            }
            Value::Numeric(numeric) => numeric.write_key(out),
            Value::Text(text) => write_counted(unpadded(text, ty).as_bytes(), out),
            Value::Bytes(bytes) => write_counted(bytes, out),
            Value::Uuid(uuid) => out.extend(*uuid),
            Value::Interval(interval) => {
                let (days, micros) = interval.span();
                write_signed(days, out);
                write_signed(micros, out);
            }
        }
    }
}

#[inline]
fn write_varint(mut rest: u64, out: &mut impl Extend<u8>) {
    while rest >= 0x80 {
        out.extend([rest as u8 | 0x80]);
        rest >>= 7;
    }
    out.extend([rest as u8]);
}

#[inline]
pub(crate) fn write_counted(bytes: &[u8], out: &mut impl Extend<u8>) {
    write_varint(bytes.len() as u64, out);
    out.extend(bytes.iter().copied());
}

#[inline]
fn write_signed(int: i64, out: &mut impl Extend<u8>) {
    write_varint(((int << 1) ^ (int >> 63)) as u64, out);
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(int: i64, ty: Type) -> Vec<u8> {
        let mut key = Vec::new();
        Value::Int(int).write_key(ty, &mut key);
        key
    }

    #[test]
    fn small_integers_have_short_keys_at_every_width() {
        for ty in [Type::Int2, Type::Int4, Type::Int8] {
            assert_eq!(key(-64, ty), [127]);
            assert_eq!(key(64, ty), [128, 1]);
        }
        assert_eq!(key(i64::MIN, Type::Int8).len(), 10);
    }
}
