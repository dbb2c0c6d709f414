//! A hash table from row slots to small values.
//!
//! It is ours because its size matters: general tables double when they grow and leave tombstones
//! under steady eviction, which together cost up to three times the memory of this one.

use std::mem;

/// Marks a free cell. The key of that value is kept aside.
const FREE: u32 = u32::MAX;
const MIN_CELLS: usize = 8;

/// Linear probing, between 55% and 85% full.
#[derive(Default)]
pub struct KeyMap<V> {
    cells: Vec<(u32, V)>,
    used: usize,
    aside: Option<V>,
}

impl<V: Copy + Default> KeyMap<V> {
    pub fn get(&self, key: u32) -> Option<V> {
        match key {
            FREE => self.aside,
            _ => self.find(key).map(|at| self.cells[at].1),
        }
    }

    pub fn get_mut(&mut self, key: u32) -> Option<&mut V> {
        match key {
            FREE => self.aside.as_mut(),
            _ => self.find(key).map(|at| &mut self.cells[at].1),
        }
    }

    /// Returns the value that the key had.
    pub fn insert(&mut self, key: u32, value: V) -> Option<V> {
        if key == FREE {
            return self.aside.replace(value);
        }
        if let Some(held) = self.get_mut(key) {
            return Some(mem::replace(held, value));
        }
        self.used += 1;
        if self.used * 100 > self.cells.len() * 85 {
            self.resize();
        }
        self.place(key, value);
        None
    }

    pub fn remove(&mut self, key: u32) -> Option<V> {
        if key == FREE {
            return self.aside.take();
        }
        let mut hole = self.find(key)?;
        let value = self.cells[hole].1;
        // Later cells move back over the hole, so that no probe stops short of its key.
        let mut at = self.next(hole);
        while self.cells[at].0 != FREE {
            if self.distance(self.home(self.cells[at].0), at) >= self.distance(hole, at) {
                self.cells[hole] = self.cells[at];
                hole = at;
            }
            at = self.next(at);
        }
        self.cells[hole].0 = FREE;
        self.used -= 1;
        if self.cells.len() > 4 * MIN_CELLS && self.used * 100 < self.cells.len() * 55 {
            self.resize();
        }
        Some(value)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = (u32, &mut V)> {
        let cells = self.cells.iter_mut().filter(|(key, _)| *key != FREE);
        let aside = self.aside.as_mut().map(|value| (FREE, value));
        cells.map(|(key, value)| (*key, value)).chain(aside)
    }

    pub fn heap_bytes(&self) -> usize {
        self.cells.capacity() * size_of::<(u32, V)>()
    }

    fn find(&self, key: u32) -> Option<usize> {
        let mut at = self.home(key);
        loop {
            match self.cells.get(at)?.0 {
                FREE => return None,
                held if held == key => return Some(at),
                _ => at = self.next(at),
            }
        }
    }

    fn place(&mut self, key: u32, value: V) {
        let mut at = self.home(key);
        while self.cells[at].0 != FREE {
            at = self.next(at);
        }
        self.cells[at] = (key, value);
    }

    fn resize(&mut self) {
        let cells = vec![(FREE, V::default()); (self.used * 10 / 7).max(MIN_CELLS)];
        for (key, value) in mem::replace(&mut self.cells, cells) {
            if key != FREE {
                self.place(key, value);
            }
        }
    }

    fn home(&self, key: u32) -> usize {
        // Two rounds, so that keys chosen by the sampler's one multiplication still spread.
        let mixed = u64::from(key).wrapping_mul(0xD6E8_FEB8_6659_FD93);
        let mixed = (mixed ^ (mixed >> 32)).wrapping_mul(0xD6E8_FEB8_6659_FD93);
        ((u128::from(mixed) * self.cells.len() as u128) >> 64) as usize
    }

    fn next(&self, at: usize) -> usize {
        if at + 1 == self.cells.len() {
            0
        } else {
            at + 1
        }
    }

    fn distance(&self, from: usize, to: usize) -> usize {
        if to >= from {
            to - from
        } else {
            to + self.cells.len() - from
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn agrees_with_the_standard_map_while_growing_and_shrinking() {
        for seed in 0..8 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut map, mut model) = (KeyMap::default(), HashMap::new());
            for step in 0..12_000_u32 {
                let key = random.u32(..600).wrapping_sub(3);
                let inserts_percent = if step / 3000 % 2 == 0 { 90 } else { 5 };
                if random.u32(..100) < inserts_percent {
                    assert_eq!(
                        map.insert(key, step),
                        model.insert(key, step),
                        "seed {seed}"
                    );
                } else {
                    assert_eq!(map.remove(key), model.remove(&key), "seed {seed}");
                }
                assert!(map.heap_bytes() <= 15 * model.len() + 256, "seed {seed}");
            }
            let left: HashMap<_, _> = map.values_mut().map(|(key, value)| (key, *value)).collect();
            assert_eq!(left, model, "seed {seed}");
        }
    }
}
