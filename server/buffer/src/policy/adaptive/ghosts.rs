//! Keys that were evicted lately, in under six bytes each.
//!
//! They are kept as a few generations of plain sets, and the oldest is dropped whole. Only a miss
//! looks here, so it can afford to ask each set.

use std::collections::VecDeque;

use crate::keymap::KeyMap;

const GENERATIONS: usize = 5;

/// Newest first.
#[derive(Default)]
pub struct Ghosts(VecDeque<KeyMap<()>>);

impl Ghosts {
    /// Adds a key, and drops old ones so that about `limit` remain.
    pub fn insert(&mut self, key: u32, limit: usize) {
        let generation = limit / GENERATIONS;
        if self.0.front().is_none_or(|keys| keys.len() > generation) {
            self.0.truncate(2 * GENERATIONS);
            self.0.push_front(KeyMap::default());
        }
        self.0[0].insert(key, ());
        self.trim(limit);
    }

    pub fn trim(&mut self, limit: usize) {
        while self.0.iter().map(KeyMap::len).sum::<usize>() > limit + limit / GENERATIONS / 2 {
            self.0.pop_back();
        }
    }

    pub fn remove(&mut self, key: u32) -> bool {
        self.0.iter_mut().any(|keys| keys.remove(key).is_some())
    }

    pub fn retain(&mut self, keep: impl Fn(u32) -> bool) {
        for keys in &mut self.0 {
            keys.keys_failing(&keep)
                .into_iter()
                .for_each(|key| _ = keys.remove(key));
        }
    }

    pub fn heap_bytes(&self) -> usize {
        let keys: usize = self.0.iter().map(KeyMap::heap_bytes).sum();
        keys + self.0.capacity() * size_of::<KeyMap<()>>()
    }
}
