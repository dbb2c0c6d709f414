//! The specification's random values.

use std::fmt;
use std::ops::RangeInclusive;

use fastrand::Rng;

use super::Scale;

const SYLLABLES: [&str; 10] = [
    "BAR", "OUGHT", "ABLE", "PRI", "PRES", "ESE", "ANTI", "CALLY", "ATION", "EING",
];

/// NURand's constants. `a` sets the skew, and `c` which values are hot.
#[derive(Clone, Copy)]
pub struct Skew {
    a: u32,
    c: u32,
}

impl Skew {
    pub const ITEM: Skew = Skew { a: 8191, c: 2007 };
    pub const CUSTOMER: Skew = Skew { a: 1023, c: 500 };
    // The specification keeps these two apart, so that the commonest names are not the most asked.
    pub const NAME_LOADED: Skew = Skew { a: 255, c: 40 };
    pub const NAME_ASKED: Skew = Skew { a: 255, c: 121 };

    /// NURand.
    pub fn draw(self, random: &mut Rng, range: RangeInclusive<u32>) -> u32 {
        let (low, high) = (*range.start(), *range.end());
        ((random.u32(0..=self.a) | random.u32(range)) + self.c) % (high - low + 1) + low
    }

    pub fn last_name(self, random: &mut Rng, scale: Scale) -> String {
        last_name(self.draw(random, 0..=scale.last_names() - 1))
    }
}

pub fn last_name(number: u32) -> String {
    let digits = [number / 100, number / 10 % 10, number % 10];
    digits.map(|digit| SYLLABLES[digit as usize]).concat()
}

pub fn chance(random: &mut Rng, percent: u32) -> bool {
    random.u32(..100) < percent
}

/// An amount of money, written as `numeric` reads it.
#[derive(Clone, Copy, Debug)]
pub struct Cents(pub u32);

impl fmt::Display for Cents {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:02}", self.0 / 100, self.0 % 100)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sixth_of_the_items_get_four_fifths_of_the_orders() {
        const DRAWS: u32 = 2_000_000;
        let mut random = Rng::with_seed(1);
        let mut counts = vec![0_u32; 100_000];
        for _ in 0..DRAWS {
            counts[Skew::ITEM.draw(&mut random, 1..=100_000) as usize - 1] += 1;
        }
        counts.sort_unstable();
        let hot: u32 = counts.iter().rev().take(16_000).sum();
        assert!((78..=82).contains(&(hot * 100 / DRAWS)), "{hot}");
    }

    #[test]
    fn names_are_spelled_from_digits() {
        assert_eq!(last_name(371), "PRICALLYOUGHT");
        assert_eq!(last_name(40), "BARPRESBAR");
    }
}
