//! The LRU stack of "Evaluation Techniques for Storage Hierarchies" by Mattson, Gecsei, Slutz and
//! Traiger: a reference at depth d is a hit in every LRU buffer of d rows or more.
//!
//! Each key holds the slot of its last reference, and a Fenwick tree counts the held slots after
//! it. Slots are numbered again when they run out.

use crate::keymap::KeyMap;

/// Keys by recency, each with a note of type `V`.
#[derive(Default)]
pub struct Stack<V> {
    keys: KeyMap<(u32, V)>,
    /// The key that took each slot, which may have left it since.
    slots: Vec<u32>,
    held: Vec<u32>,
    oldest: usize,
    len: usize,
}

impl<V: Copy + Default> Stack<V> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Moves the key to the top. Returns the depth that it had, from 1, and its former note.
    pub fn touch(&mut self, key: u32, note: V) -> Option<(u64, V)> {
        if self.slots.len() == self.held.len() {
            self.retain(|_| true);
        }
        let slot = self.slots.len();
        self.slots.push(key);
        let found = self
            .keys
            .insert(key, (slot as u32, note))
            .map(|(old, note)| {
                let depth = self.len - self.held_before(old as usize);
                self.mark(old as usize, -1);
                (depth as u64, note)
            });
        self.mark(slot, 1);
        found
    }

    pub fn remove(&mut self, key: u32) {
        if let Some((slot, _)) = self.keys.remove(key) {
            self.mark(slot as usize, -1);
        }
    }

    pub(crate) fn remove_oldest(&mut self) {
        while let Some(&key) = self.slots.get(self.oldest) {
            self.oldest += 1;
            if self
                .keys
                .get(key)
                .is_some_and(|(slot, _)| slot as usize + 1 == self.oldest)
            {
                return self.remove(key);
            }
        }
    }

    /// Drops the keys that fail the test, and closes the gaps between slots.
    pub(crate) fn retain(&mut self, keep: impl Fn(u32) -> bool) {
        let mut kept = Vec::with_capacity(self.len + self.len / 2 + 16);
        for (old, &key) in self.slots.iter().enumerate() {
            match self.keys.get_mut(key) {
                Some((slot, _)) if *slot as usize != old => {}
                Some((slot, _)) if keep(key) => {
                    *slot = kept.len() as u32;
                    kept.push(key);
                }
                _ => drop(self.keys.remove(key)),
            }
        }
        let len = kept.len();
        let covered = |end: usize| (end.min(len) - (end & (end - 1)).min(len)) as u32;
        self.held = (1..kept.capacity() + 1).map(covered).collect();
        (self.slots, self.oldest, self.len) = (kept, 0, len);
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.keys.heap_bytes() + (self.slots.capacity() + self.held.capacity()) * size_of::<u32>()
    }

    fn mark(&mut self, mut slot: usize, change: i32) {
        self.len = self.len.wrapping_add_signed(change as isize);
        while let Some(count) = self.held.get_mut(slot) {
            *count = count.wrapping_add_signed(change);
            slot |= slot + 1;
        }
    }

    fn held_before(&self, mut slot: usize) -> usize {
        let mut count = 0;
        while slot > 0 {
            count += self.held[slot - 1] as usize;
            slot &= slot - 1;
        }
        count
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn depths_are_those_of_a_plain_list() {
        for seed in 0..8 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut stack, mut model) = (Stack::default(), Vec::new());
            for _ in 0..4000 {
                let key = random.u32(..120);
                let depth = model.iter().position(|&k| k == key).map(|at| at as u64 + 1);
                match random.u32(..100) {
                    0 => {
                        stack.retain(|k| k % 7 != key % 7);
                        model.retain(|k| k % 7 != key % 7);
                    }
                    1..5 => {
                        stack.remove_oldest();
                        model.pop();
                    }
                    5..10 => {
                        stack.remove(key);
                        model.retain(|&k| k != key);
                    }
                    _ => {
                        assert_eq!(stack.touch(key, key), depth.zip(Some(key)), "seed {seed}");
                        model.retain(|&k| k != key);
                        model.insert(0, key);
                    }
                }
                assert_eq!(stack.len(), model.len(), "seed {seed}");
            }
        }
    }
}
