//! A few FIFO queues of keys, in which any key can be found, moved or removed.
//!
//! A queue is a ring of keys, and one map says where each key is. Moving a key leaves its old cell
//! behind, stale; the ring is swept when a third of it is. That takes about 16 bytes a key, where
//! linked lists take 24.
//!
//! Invariant: a cell is live if and only if the map points at it.

use std::collections::VecDeque;

use crate::keymap::KeyMap;

const POSITION_BITS: u32 = 28;
const POSITION_MASK: u32 = (1 << POSITION_BITS) - 1;
const SLACK_CELLS: usize = 16;

/// Where a key is: two bits of queue, two of count, and a position that wraps.
#[derive(Clone, Copy, Default)]
pub struct Place(u32);

impl Place {
    pub const MAX_COUNT: u32 = 3;

    fn new(queue: usize, count: u32, position: u32) -> Place {
        Place((queue as u32) << 30 | count << POSITION_BITS | position & POSITION_MASK)
    }

    pub fn queue(self) -> usize {
        (self.0 >> 30) as usize
    }

    /// A small number that the policy keeps with the key.
    pub fn count(self) -> u32 {
        self.0 >> POSITION_BITS & Place::MAX_COUNT
    }

    fn is_at(self, queue: usize, position: u32) -> bool {
        self.queue() == queue && (self.0 ^ position) & POSITION_MASK == 0
    }
}

#[derive(Default)]
struct Ring {
    cells: VecDeque<u32>,
    front: u32,
    live: usize,
}

impl Ring {
    fn end(&self) -> u32 {
        self.front.wrapping_add(self.cells.len() as u32)
    }
}

/// Up to four queues, numbered from 0. A key is in at most one.
#[derive(Default)]
pub struct Queues {
    places: KeyMap<Place>,
    rings: [Ring; 4],
}

impl Queues {
    pub fn len(&self, queue: usize) -> usize {
        self.rings[queue].live
    }

    pub fn find(&self, key: u32) -> Option<Place> {
        self.places.get(key)
    }

    /// About how many keys have joined the queue since the one at this place.
    pub fn age(&self, place: Place) -> usize {
        (self.rings[place.queue()].end().wrapping_sub(place.0) & POSITION_MASK) as usize - 1
    }

    pub fn set_count(&mut self, key: u32, count: u32) {
        if let Some(place) = self.places.get_mut(key) {
            *place = Place::new(place.queue(), count.min(Place::MAX_COUNT), place.0);
        }
    }

    /// Puts the key at the back of the queue, taking it from wherever it was.
    pub fn push(&mut self, queue: usize, key: u32, count: u32) {
        let ring = &mut self.rings[queue];
        let left = self
            .places
            .insert(key, Place::new(queue, count, ring.end()));
        if ring.cells.len() == ring.cells.capacity() {
            ring.cells.reserve_exact(ring.cells.len() / 8 + SLACK_CELLS);
        }
        ring.cells.push_back(key);
        ring.live += 1;
        if let Some(left) = left {
            self.note_departure(left.queue());
        }
    }

    /// The oldest key of the queue, which stays there.
    pub fn front(&mut self, queue: usize) -> Option<(u32, Place)> {
        let ring = &mut self.rings[queue];
        loop {
            let key = *ring.cells.front()?;
            match self.places.get(key) {
                Some(place) if place.is_at(queue, ring.front) => return Some((key, place)),
                _ => {
                    ring.cells.pop_front();
                    ring.front = ring.front.wrapping_add(1);
                }
            }
        }
    }

    pub fn remove(&mut self, key: u32) -> Option<Place> {
        let place = self.places.remove(key)?;
        self.note_departure(place.queue());
        Some(place)
    }

    pub fn pop(&mut self, queue: usize) -> Option<u32> {
        let (key, _) = self.front(queue)?;
        self.remove(key);
        Some(key)
    }

    /// Drops the oldest keys of the queue until it has at most `len`.
    pub fn truncate(&mut self, queue: usize, len: usize) {
        while self.len(queue) > len {
            self.pop(queue);
        }
    }

    pub fn heap_bytes(&self) -> usize {
        let cells: usize = self.rings.iter().map(|ring| ring.cells.capacity()).sum();
        self.places.heap_bytes() + cells * size_of::<u32>()
    }

    fn note_departure(&mut self, queue: usize) {
        let ring = &mut self.rings[queue];
        ring.live -= 1;
        let allowed = ring.live + ring.live / 2 + SLACK_CELLS;
        if ring.cells.len() > allowed {
            let (mut old, mut new) = (ring.front, ring.front);
            ring.cells.retain(|&key| {
                let place = self.places.get_mut(key);
                let live = place.filter(|place| place.is_at(queue, old));
                old = old.wrapping_add(1);
                live.is_some_and(|place| {
                    *place = Place::new(queue, place.count(), new);
                    new = new.wrapping_add(1);
                    true
                })
            });
        }
        if ring.cells.capacity() > allowed + allowed / 4 + SLACK_CELLS {
            ring.cells.shrink_to(ring.live + ring.live / 8);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_plain_lists_across_the_wrap_of_positions() {
        for seed in 0..8 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut queues = Queues::default();
            queues.rings[0].front = POSITION_MASK - 40;
            queues.rings[1].front = u32::MAX - 40;
            let mut model: [Vec<u32>; 2] = Default::default();
            for _ in 0..5000 {
                let (queue, key) = (random.usize(..2), random.u32(..150));
                let action = random.u32(..10);
                if action == 0 {
                    let oldest = (!model[queue].is_empty()).then(|| model[queue].remove(0));
                    assert_eq!(queues.pop(queue), oldest, "seed {seed}");
                    continue;
                }
                let held = model.iter().position(|keys| keys.contains(&key));
                let found = queues.find(key).map(|place| (place.queue(), place.count()));
                assert_eq!(found, held.map(|queue| (queue, key % 4)), "seed {seed}");
                model.iter_mut().for_each(|keys| keys.retain(|&k| k != key));
                if action == 1 {
                    queues.remove(key);
                } else {
                    queues.push(queue, key, key % 4);
                    model[queue].push(key);
                }
                assert_eq!(queues.len(queue), model[queue].len(), "seed {seed}");
            }
        }
    }
}
