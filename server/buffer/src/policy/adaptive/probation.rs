//! The design that 2Q and S3-FIFO share, with its constants left open.
//!
//! A new row waits in a FIFO queue. It moves to the main queue if it is hit once its correlated
//! references are over, or comes back while its ghost lasts. There, each hit earns another round.

use super::ghosts::Ghosts;
use crate::queues::Queues;

const NEW: usize = 0;
const MAIN: usize = 1;

#[derive(Clone, Copy)]
pub struct Tuning {
    /// The length of the queue of new rows, in percent of all rows.
    pub new_percent: usize,
    /// The first part of that queue, where hits count for nothing, in the same unit.
    pub correlated_percent: usize,
    /// The rounds of the main queue that a row can have in hand.
    pub max_rounds: u32,
    /// Whether a main queue that is mostly empty takes rows that were never hit. It then keeps a
    /// fixed part of a loop, all of which would otherwise miss.
    pub fills_main: bool,
}

#[derive(Default)]
pub struct Probation {
    queues: Queues,
    ghosts: Ghosts,
}

impl Probation {
    pub fn len(&self) -> usize {
        self.queues.len(NEW) + self.queues.len(MAIN)
    }

    pub fn contains(&self, key: u32) -> bool {
        self.queues.find(key).is_some()
    }

    pub fn reference(&mut self, key: u32, tuning: Tuning) -> bool {
        let Some(place) = self.queues.find(key) else {
            let queue = if self.ghosts.remove(key) { MAIN } else { NEW };
            self.queues.push(queue, key, 0);
            return false;
        };
        let correlated = self.len() * tuning.correlated_percent / 100;
        let counts = place.queue() == MAIN || self.queues.age(place) >= correlated;
        if counts && place.count() < tuning.max_rounds {
            self.queues.set_count(key, place.count() + 1);
        }
        true
    }

    pub fn evict(&mut self, tuning: Tuning) -> Option<u32> {
        let rows = self.len();
        let max_new = (rows * tuning.new_percent / 100).max(1);
        let fills = tuning.fills_main && self.queues.len(MAIN) < rows / 2;
        loop {
            if self.queues.len(NEW) > max_new || self.queues.len(MAIN) == 0 {
                let (key, place) = self.queues.front(NEW)?;
                if place.count() == 0 && !(fills && self.queues.len(NEW) > max_new + 1) {
                    self.queues.remove(key);
                    self.ghosts.insert(key, rows - 1);
                    return Some(key);
                }
                self.queues.push(MAIN, key, 0);
            } else {
                let (key, place) = self.queues.front(MAIN)?;
                if place.count() == 0 {
                    self.queues.remove(key);
                    self.ghosts.trim(rows - 1);
                    return Some(key);
                }
                self.queues.push(MAIN, key, place.count() - 1);
            }
        }
    }

    pub fn forget(&mut self, key: u32) -> bool {
        let was_resident = self.queues.remove(key).is_some();
        if !was_resident {
            self.ghosts.remove(key);
        }
        was_resident
    }

    pub fn retain(&mut self, keep: impl Fn(u32) -> bool) {
        self.queues.retain(&keep);
        self.ghosts.retain(&keep);
    }

    pub fn heap_bytes(&self) -> usize {
        self.queues.heap_bytes() + self.ghosts.heap_bytes()
    }
}
