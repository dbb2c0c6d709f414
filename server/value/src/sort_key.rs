//! Keys for ordered indexes and sorting: bytes that compare as the values do.
//!
//! Invariant: no key of a type is a prefix of another, so keys can be concatenated, and inverting
//! every byte reverses the order.

use crate::value::unpadded;
use crate::{Type, Value};

/// The integers that take one byte. The eight bytes below and above them give a length instead.
const LEAST_SHORT: i64 = -64;
const GREATEST_SHORT: i64 = 175;
const MAX_INTEGER_BYTES: u8 = 8;

impl Value<'_> {
    /// Appends bytes whose order is that of [`Value::compare`], and which are equal for equal
    /// values. Integers of every width share their keys, as do floats. The key of a text is its
    /// bytes, less the padding of a `char(n)`, and then a zero.
    ///
    /// # Panics
    /// If the value is NULL.
    #[inline]
    pub fn write_sort_key(&self, ty: Type, out: &mut impl Extend<u8>) {
        match self {
            Value::Null => unreachable!("NULL has no key"),
            Value::Bool(truth) => out.extend([u8::from(*truth)]),
            Value::Int(int) | Value::Timestamp(int) => write_integer(*int, out),
            Value::Date(days) => write_integer(i64::from(*days), out),
            Value::Float(float) => out.extend(ordered_bits(*float).to_be_bytes()),
            Value::Numeric(numeric) => numeric.write_sort_key(out),
            Value::Text(text) => {
                out.extend(unpadded(text, ty).bytes());
                out.extend([0]);
            }
            Value::Bytes(bytes) => {
                for &byte in bytes.iter() {
                    match byte {
                        0 => out.extend([0, 1]),
                        _ => out.extend([byte]),
                    }
                }
                out.extend([0, 0]);
            }
            Value::Uuid(uuid) => out.extend(*uuid),
            Value::Interval(interval) => {
                let (days, micros) = interval.span();
                write_integer(days, out);
                write_integer(micros, out);
            }
        }
    }
}

#[inline]
pub(crate) fn write_integer(int: i64, out: &mut impl Extend<u8>) {
    if (LEAST_SHORT..=GREATEST_SHORT).contains(&int) {
        return out.extend([(int - LEAST_SHORT) as u8 + MAX_INTEGER_BYTES]);
    }
    // The bytes that only repeat the sign are left out.
    let skipped = ((int ^ (int >> 63)).leading_zeros() / 8) as u8;
    out.extend([if int < 0 { skipped } else { u8::MAX - skipped }]);
    out.extend(int.to_be_bytes().into_iter().skip(skipped.into()));
}

#[inline]
fn ordered_bits(float: f64) -> u64 {
    // Adding zero turns -0 into 0.
    let bits = (float + 0.0).to_bits();
    match float {
        _ if float.is_nan() => u64::MAX,
        ..0.0 => !bits,
        _ => bits | 1 << 63,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(int: i64) -> Vec<u8> {
        let mut key = Vec::new();
        write_integer(int, &mut key);
        key
    }

    #[test]
    fn integer_keys_grow_with_the_magnitude_and_keep_their_order() {
        let lengths = [0, 175, 176, 65_535, -64, -65, i64::MIN].map(|int| key(int).len());
        assert_eq!(lengths, [1, 1, 2, 3, 1, 2, 9]);
        let powers = (0..63).flat_map(|bit| [1 << bit, -1 << bit]);
        for int in powers.chain(-300..300) {
            assert!(key(int - 1) < key(int) && key(int) < key(int + 1), "{int}");
        }
    }
}
