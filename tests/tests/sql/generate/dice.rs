//! Random choices through a shared reference, so that they nest inside `format!`.

use std::{cell::RefCell, ops::RangeInclusive};

pub struct Dice(RefCell<fastrand::Rng>);

impl Dice {
    pub fn new(seed: u64) -> Dice {
        Dice(RefCell::new(fastrand::Rng::with_seed(seed)))
    }

    pub fn within(&self, range: RangeInclusive<usize>) -> usize {
        self.0.borrow_mut().usize(range)
    }

    pub fn below(&self, limit: usize) -> usize {
        self.within(0..=limit - 1)
    }

    pub fn percent(&self, chance: usize) -> bool {
        self.below(100) < chance
    }

    pub fn any<T>(&self, items: impl IntoIterator<Item = T>) -> Option<T> {
        let mut items = Vec::from_iter(items);
        (!items.is_empty()).then(|| items.swap_remove(self.below(items.len())))
    }

    pub fn pick<T>(&self, items: impl IntoIterator<Item = T>) -> T {
        self.any(items).expect("there is something to pick")
    }

    /// One of the alternatives in "a|b|c".
    pub fn word<'a>(&self, alternatives: &'a str) -> &'a str {
        self.pick(alternatives.split('|'))
    }

    /// `text`, or else nothing.
    pub fn maybe<'a>(&self, chance: usize, text: &'a str) -> &'a str {
        if self.percent(chance) { text } else { "" }
    }

    /// Up to `count` of the items, in any order.
    pub fn several<T>(&self, count: usize, items: impl IntoIterator<Item = T>) -> Vec<T> {
        let mut items = Vec::from_iter(items);
        self.0.borrow_mut().shuffle(&mut items);
        items.truncate(count);
        items
    }

    /// Calls `item` a number of times within `count`.
    pub fn repeat<T>(&self, count: RangeInclusive<usize>, item: impl FnMut() -> T) -> Vec<T> {
        let count = self.within(count);
        std::iter::repeat_with(item).take(count).collect()
    }
}
