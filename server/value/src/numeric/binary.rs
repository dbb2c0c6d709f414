//! `numeric` in PostgreSQL's binary format: 16-bit words for the number of base-10000 groups,
//! the place of the first group, the sign and the scale, and then the groups.

use super::{Finite, Form, GROUP_DIGITS, Integer, MAX_SCALE, Numeric, leading_group, read_group};
use crate::binary::wrong_length;
use crate::{Code, Error, Result};

const HEADER_WORDS: usize = 4;
const POSITIVE: u16 = 0x0000;
const NEGATIVE: u16 = 0x4000;
const NAN: u16 = 0xC000;
const INFINITY: u16 = 0xD000;
const NEGATIVE_INFINITY: u16 = 0xF000;
/// Meaningless, but what PostgreSQL sends.
const INFINITY_SCALE: u16 = 32;

impl Numeric {
    pub(crate) fn from_binary(bytes: &[u8]) -> Result<Numeric> {
        let Some((header, groups)) = bytes.as_chunks().0.split_first_chunk::<HEADER_WORDS>() else {
            return Err(wrong_length(bytes.len(), 2 * HEADER_WORDS));
        };
        let [count, place, sign, scale] = header.map(u16::from_be_bytes);
        let special = match sign {
            POSITIVE | NEGATIVE => None,
            NAN => Some(Form::NaN),
            INFINITY => Some(Form::Infinity),
            NEGATIVE_INFINITY => Some(Form::NegativeInfinity),
            _ => return Err(invalid("sign")),
        };
        if u32::from(scale) > MAX_SCALE {
            return Err(invalid("scale"));
        }
        let groups = groups
            .iter()
            .take(count.into())
            .map(|word| u16::from_be_bytes(*word));
        if groups.clone().any(|group| group > 9999) {
            return Err(invalid("digit"));
        }
        let needed_bytes = 2 * (HEADER_WORDS + usize::from(count));
        if bytes.len() != needed_bytes {
            return Err(wrong_length(bytes.len(), needed_bytes));
        }
        if let Some(special) = special {
            return Ok(Numeric(special));
        }

        // Digits beyond the scale are cut off; those that were not sent are zeros.
        let wanted = (i32::from(place as i16) + 1) * GROUP_DIGITS + i32::from(scale);
        let unsent = wanted - i32::from(count) * GROUP_DIGITS;
        let digits =
            groups.flat_map(|group| [1000, 100, 10, 1].map(|unit| (group / unit % 10) as u8));
        let units = Integer::from_digits(digits.take(wanted.max(0) as usize))
            .shifted(unsent.max(0).unsigned_abs())
            .negated_if(sign == NEGATIVE);
        let scale = scale.into();
        Ok(Finite { units, scale }.into())
    }

    pub(crate) fn write_binary(&self, out: &mut Vec<u8>) {
        let (sign, scale) = match &self.0 {
            Form::NaN => (NAN, 0),
            Form::Infinity => (INFINITY, INFINITY_SCALE),
            Form::NegativeInfinity => (NEGATIVE_INFINITY, INFINITY_SCALE),
            Form::Finite(Finite { units, scale }) if units.signum() == 0 => {
                (POSITIVE, *scale as u16)
            }
            Form::Finite(Finite { units, scale }) => {
                let sign = if units.signum() < 0 {
                    NEGATIVE
                } else {
                    POSITIVE
                };
                return units.with_digits(|digits| write_nonzero(digits, sign, *scale, out));
            }
        };
        write_words([0, 0, sign, scale], out);
    }
}

fn write_nonzero(digits: &str, sign: u16, scale: u32, out: &mut Vec<u8>) {
    let (place, first_width) = leading_group(digits, scale);
    let width = GROUP_DIGITS as usize;
    let mut digits = digits.trim_end_matches('0').bytes();
    let count = 1 + digits.len().saturating_sub(first_width).div_ceil(width);
    let first = read_group(&mut digits, first_width);
    write_words([count as u16, place as u16, sign, scale as u16, first], out);
    write_words((1..count).map(|_| read_group(&mut digits, width)), out);
}

fn write_words(words: impl IntoIterator<Item = u16>, out: &mut Vec<u8>) {
    out.extend(words.into_iter().flat_map(u16::to_be_bytes));
}

#[cold]
fn invalid(field: &str) -> Error {
    let message = format!("invalid {field} in external \"numeric\" value");
    Error::new(Code::BAD_BINARY, message)
}
