//! `numeric` as it lies in rows and keys in memory. Neither form is meant to be stored.
//!
//! The first byte is the scale or one of the tags below. The units follow in two's complement,
//! so 19.99 packs into three bytes.

use super::{Finite, Form, Integer, MAX_SCALE, Numeric};
use crate::key::write_counted;

/// The scale is in the next two bytes.
const LONG_SCALE: u8 = 252;
const NEGATIVE_INFINITY: u8 = 253;
const INFINITY: u8 = 254;
const NAN: u8 = 255;

impl Numeric {
    /// Appends a compact form that does not record its own length.
    #[inline]
    pub fn pack(&self, out: &mut Vec<u8>) {
        if let Some(units) = self.write_head(out) {
            units.with_bytes(|bytes| out.extend_from_slice(bytes));
        }
    }

    /// Reads exactly the bytes of one [`Numeric::pack`].
    ///
    /// # Panics
    /// If `bytes` is empty.
    #[inline]
    pub fn unpack(bytes: &[u8]) -> Numeric {
        let (scale, units) = match *bytes {
            [] => unreachable!("a packed numeric has a first byte"),
            [NEGATIVE_INFINITY] => return Numeric(Form::NegativeInfinity),
            [INFINITY] => return Numeric(Form::Infinity),
            [NAN] => return Numeric(Form::NaN),
            [LONG_SCALE, low, high, ref units @ ..] => {
                (u16::from_le_bytes([low, high]).into(), units)
            }
            [scale, ref units @ ..] => (scale.into(), units),
        };
        let units = Integer::from_bytes(units);
        Finite { units, scale }.into()
    }

    pub(crate) fn write_key(&self, out: &mut impl Extend<u8>) {
        if let Some(units) = self.trimmed().write_head(out) {
            units.with_bytes(|bytes| write_counted(bytes, out));
        }
    }

    /// Writes all but the units, which it returns if there are any.
    #[inline]
    fn write_head(&self, out: &mut impl Extend<u8>) -> Option<&Integer> {
        match &self.0 {
            Form::NegativeInfinity => out.extend([NEGATIVE_INFINITY]),
            Form::Infinity => out.extend([INFINITY]),
            Form::NaN => out.extend([NAN]),
            Form::Finite(Finite { units, scale }) => {
                match (*scale as u16).to_le_bytes() {
                    [low @ ..LONG_SCALE, 0] => out.extend([low]),
                    [low, high] => out.extend([LONG_SCALE, low, high]),
                }
                return Some(units);
            }
        }
        None
    }

    /// The same number without trailing zeros after the point.
    fn trimmed(&self) -> Numeric {
        let mut trimmed = self.clone();
        if let Form::Finite(Finite { units, scale }) = &mut trimmed.0 {
            // Halving steps: one zero at a time would take thousands of long divisions.
            for zeros in (0..=MAX_SCALE.ilog2()).rev().map(|bit| 1 << bit) {
                if zeros <= *scale {
                    let power = Integer::power_of_ten(zeros);
                    if &*units % &power == Integer::ZERO {
                        *units = &*units / &power;
                        *scale -= zeros;
                    }
                }
            }
        }
        trimmed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn common_values_pack_into_a_few_bytes() {
        for (text, len_bytes) in [
            ("0", 1),
            ("-128", 2),
            ("128", 3),
            ("19.99", 3),
            ("1e-252", 4),
        ] {
            let numeric = Numeric::parse(text).unwrap();
            let mut packed = Vec::new();
            numeric.pack(&mut packed);
            assert_eq!(packed.len(), len_bytes, "{text}");
            assert_eq!(Numeric::unpack(&packed), numeric);
        }
    }
}
