//! The sort key of a `numeric`: its class, the place of its first digit, then its digits.

use super::{Finite, Form, Numeric, read_group};
use crate::sort_key::write_integer;

impl Numeric {
    pub(crate) fn write_sort_key(&self, out: &mut impl Extend<u8>) {
        let Finite { units, scale } = match &self.0 {
            Form::NegativeInfinity => return out.extend([0]),
            Form::Finite(finite) => finite,
            Form::Infinity => return out.extend([4]),
            Form::NaN => return out.extend([5]),
        };
        let sign = units.signum();
        out.extend([(2 + sign) as u8]);
        if sign == 0 {
            return;
        }
        // Among negative numbers, the larger magnitude comes first.
        let flip = if sign < 0 { u8::MAX } else { 0 };
        units.with_digits(|digits| {
            write_integer(
                (digits.len() as i64 - i64::from(*scale)) * i64::from(sign),
                out,
            );
            let pairs = digits.trim_end_matches('0').as_bytes().chunks(2);
            let pairs = pairs.map(|pair| read_group(&mut pair.iter().copied(), 2) as u8);
            out.extend(pairs.map(|pair| (pair + 1) ^ flip));
            out.extend([flip]);
        });
    }
}
