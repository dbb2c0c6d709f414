//! 2Q, after "2Q: A Low Overhead High Performance Buffer Management Replacement Algorithm" by
//! Johnson and Shasha.

use super::Policy;
use crate::queues::Queues;

const NEW: usize = 0;
const HOT: usize = 1;
const GHOSTS: usize = 2;

#[derive(Default)]
pub struct TwoQ {
    queues: Queues,
    period: u64,
}

impl Policy for TwoQ {
    fn reference(&mut self, key: u32) -> bool {
        let Some(place) = self.queues.find(key) else {
            self.queues.push(NEW, key, 0);
            return false;
        };
        if place.queue() != NEW || self.queues.age(place) as u64 > self.period {
            self.queues.push(HOT, key, 0);
        }
        place.queue() != GHOSTS
    }

    fn evict(&mut self) -> Option<u32> {
        let rows = self.resident_rows();
        let victim = if self.queues.len(NEW) > (rows / 4).max(1) || self.queues.len(HOT) == 0 {
            let (key, _) = self.queues.front(NEW)?;
            self.queues.push(GHOSTS, key, 0);
            key
        } else {
            self.queues.pop(HOT)?
        };
        self.queues.truncate(GHOSTS, rows / 2);
        Some(victim)
    }

    fn forget(&mut self, key: u32) -> bool {
        self.queues
            .remove(key)
            .is_some_and(|at| at.queue() != GHOSTS)
    }

    fn is_resident(&self, key: u32) -> bool {
        self.queues.find(key).is_some_and(|at| at.queue() != GHOSTS)
    }

    fn resident_rows(&self) -> usize {
        self.queues.len(NEW) + self.queues.len(HOT)
    }

    fn set_correlated_period(&mut self, references: u64) {
        self.period = references;
    }

    fn heap_bytes(&self) -> usize {
        self.queues.heap_bytes()
    }
}
