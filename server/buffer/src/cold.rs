//! Rows that were loaded and never referenced. They come in runs of slots, so a sparse bitmap
//! holds them in half a byte each.

use crate::keymap::KeyMap;

/// Invariant: `words` and `order` have the same members. A word that is empty waits for `pop`.
#[derive(Default)]
pub struct ColdRows {
    words: KeyMap<u32>,
    order: Vec<u32>,
    len: usize,
}

impl ColdRows {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn insert(&mut self, key: u32) {
        let (word, bit) = split(key);
        let bits = self.words.get(word).unwrap_or_else(|| {
            self.order.push(word);
            0
        });
        self.words.insert(word, bits | bit);
        self.len += usize::from(bits & bit == 0);
    }

    pub fn remove(&mut self, key: u32) -> bool {
        let (word, bit) = split(key);
        let Some(bits) = self.words.get_mut(word).filter(|bits| **bits & bit != 0) else {
            return false;
        };
        *bits &= !bit;
        self.len -= 1;
        if self.len == 0 {
            *self = ColdRows::default();
        }
        true
    }

    /// Takes one of the rows that came last.
    pub fn pop(&mut self) -> Option<u32> {
        loop {
            let word = *self.order.last()?;
            if let Some(bit) = self.words.get(word).and_then(u32::checked_ilog2) {
                let key = word * u32::BITS + bit;
                self.remove(key);
                return Some(key);
            }
            self.words.remove(word);
            self.order.pop();
            if self.order.capacity() > 4 * self.order.len() {
                self.order.shrink_to_fit();
            }
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.words.heap_bytes() + self.order.capacity() * size_of::<u32>()
    }
}

fn split(key: u32) -> (u32, u32) {
    (key / u32::BITS, 1 << (key % u32::BITS))
}
