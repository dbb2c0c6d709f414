//! An integer of any size that needs no heap up to 38 digits.
//!
//! Invariant: a value that fits an `i128` is `Small`, so equal values are equal in form.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::ops::{Add, Div, Mul, Rem, Sub};
use std::sync::Arc;

use num_bigint::{BigInt, BigUint, Sign};

use crate::short_text::ShortText;

/// The powers of ten that fit an `i128`.
const POWERS_OF_TEN: [i128; 39] = {
    let mut powers = [1; 39];
    let mut exponent = 1;
    while exponent < powers.len() {
        powers[exponent] = powers[exponent - 1] * 10;
        exponent += 1;
    }
    powers
};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Integer {
    Small(Inline),
    Big(Arc<BigInt>),
}

/// An `i128` without the alignment that would make every `Value` half as large again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(Rust, packed(8))]
pub(super) struct Inline(i128);

impl From<i128> for Integer {
    #[inline]
    fn from(small: i128) -> Integer {
        Integer::Small(Inline(small))
    }
}

impl From<BigInt> for Integer {
    fn from(big: BigInt) -> Integer {
        i128::try_from(&big).map_or_else(|_| Integer::Big(Arc::new(big)), Integer::from)
    }
}

impl Integer {
    pub(super) const ZERO: Integer = Integer::Small(Inline(0));

    pub(super) fn power_of_ten(exponent: u32) -> Integer {
        match POWERS_OF_TEN.get(exponent as usize) {
            Some(&power) => power.into(),
            None => BigInt::from(10).pow(exponent).into(),
        }
    }

    /// From decimal digits, each 0 to 9, the most significant first.
    pub(super) fn from_digits(digits: impl Iterator<Item = u8> + Clone) -> Integer {
        let append = |sum: i128, digit| sum.checked_mul(10)?.checked_add(i128::from(digit));
        if let Some(small) = digits.clone().try_fold(0, append) {
            return small.into();
        }
        let big = BigUint::from_radix_be(&digits.collect::<Vec<_>>(), 10);
        BigInt::from(big.expect("decimal digits")).into()
    }

    /// Lends the decimal digits of the magnitude.
    pub(super) fn with_digits<T>(&self, read: impl FnOnce(&str) -> T) -> T {
        match *self {
            Integer::Small(Inline(small)) => {
                read(&ShortText::new(format_args!("{}", small.unsigned_abs())))
            }
            Integer::Big(ref big) => read(&big.magnitude().to_string()),
        }
    }

    /// From two's complement, the least significant byte first.
    #[inline]
    pub(super) fn from_bytes(bytes: &[u8]) -> Integer {
        if bytes.len() > size_of::<i128>() {
            return BigInt::from_signed_bytes_le(bytes).into();
        }
        let sign = bytes.last().map_or(0, |&top| i128::from(top as i8 >> 7));
        let append = |sum, &byte| (sum << 8) | i128::from(byte);
        bytes.iter().rfold(sign, append).into()
    }

    /// Lends the shortest bytes that [`Integer::from_bytes`] reads as this value.
    #[inline]
    pub(super) fn with_bytes(&self, read: impl FnOnce(&[u8])) {
        match *self {
            Integer::Small(Inline(0)) => read(&[]),
            Integer::Small(Inline(small)) => {
                let bits = i128::BITS - (small ^ (small >> 127)).leading_zeros() + 1;
                read(&small.to_le_bytes()[..bits.div_ceil(8) as usize]);
            }
            Integer::Big(ref big) => read(&big.to_signed_bytes_le()),
        }
    }

    #[inline]
    pub(super) fn small(&self) -> Option<i128> {
        match *self {
            Integer::Small(Inline(small)) => Some(small),
            Integer::Big(_) => None,
        }
    }

    fn big(&self) -> Cow<'_, BigInt> {
        match *self {
            Integer::Small(Inline(small)) => Cow::Owned(small.into()),
            Integer::Big(ref big) => Cow::Borrowed(big),
        }
    }

    pub(super) fn signum(&self) -> i8 {
        match *self {
            Integer::Small(Inline(small)) => small.signum() as i8,
            Integer::Big(ref big) if big.sign() == Sign::Minus => -1,
            Integer::Big(_) => 1,
        }
    }

    pub(super) fn negated_if(self, negate: bool) -> Integer {
        if negate { &Integer::ZERO - &self } else { self }
    }

    #[inline]
    pub(super) fn compare(&self, other: &Integer) -> Ordering {
        match (self.small(), other.small()) {
            (Some(a), Some(b)) => a.cmp(&b),
            _ => self.big().cmp(&other.big()),
        }
    }

    /// Whether the magnitude is below 10^`count`.
    #[inline]
    pub(super) fn fits_digits(&self, count: u32) -> bool {
        match *self {
            Integer::Small(Inline(small)) => (POWERS_OF_TEN.get(count as usize))
                .is_none_or(|power| small.unsigned_abs() < power.unsigned_abs()),
            // A digit holds between three and four bits, which settles most cases cheaply.
            Integer::Big(ref big) if big.bits() <= 3 * u64::from(count) => true,
            Integer::Big(ref big) if big.bits() > 4 * u64::from(count) => false,
            Integer::Big(ref big) => *big.magnitude() < BigUint::from(10u8).pow(count),
        }
    }

    /// Multiplies by 10^`zeros`.
    #[inline]
    pub(super) fn shifted(&self, zeros: u32) -> Integer {
        if zeros == 0 || *self == Integer::ZERO {
            return self.clone();
        }
        self * &Integer::power_of_ten(zeros)
    }

    /// Divides by a `divisor` that is not zero. Halves go away from zero.
    pub(super) fn div_rounded(&self, divisor: &Integer) -> Integer {
        let half = (divisor / &Integer::from(2)).negated_if(self.signum() != divisor.signum());
        &(self + &half) / divisor
    }

    fn combine_big(&self, other: &Integer, op: fn(&BigInt, &BigInt) -> BigInt) -> Integer {
        op(&self.big(), &other.big()).into()
    }
}

macro_rules! operator {
    ($trait:ident, $method:ident, $checked:ident) => {
        impl $trait for &Integer {
            type Output = Integer;

            #[inline]
            fn $method(self, other: &Integer) -> Integer {
                match self
                    .small()
                    .zip(other.small())
                    .and_then(|(a, b)| a.$checked(b))
                {
                    Some(small) => small.into(),
                    None => self.combine_big(other, |a, b| a.$method(b)),
                }
            }
        }
    };
}

operator!(Add, add, checked_add);
operator!(Sub, sub, checked_sub);
operator!(Mul, mul, checked_mul);
operator!(Div, div, checked_div);
operator!(Rem, rem, checked_rem);
