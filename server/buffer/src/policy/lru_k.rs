//! LRU-K with K = 2, after "The LRU-K Page Replacement Algorithm For Database Disk Buffering" by
//! O'Neil, O'Neil and Weikum.
//!
//! Evicts the row whose last burst of references but one is oldest. References within the
//! correlated period form one burst, and a row is not evicted during a burst if another can be.
//!
//! Invariant: each resident row is in `BURSTING` or `SETTLED`, and each settled row has an entry
//! in the heap with its present rank. Other entries are stale, and are skipped.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::Policy;
use crate::keymap::KeyMap;
use crate::queues::Queues;

const BURSTING: usize = 0;
const SETTLED: usize = 1;
const GHOSTS: usize = 2;
/// Times are halved on reaching this, which keeps their order.
const MAX_TIME: u32 = 1 << 31;

#[derive(Clone, Copy, Default)]
struct History {
    last: u32,
    /// The end of the burst before, or 0.
    previous: u32,
}

impl History {
    /// Lowest goes first: rows with one burst, by age, and then the others.
    fn rank(self) -> u32 {
        match self.previous {
            0 => self.last,
            previous => MAX_TIME + previous,
        }
    }
}

#[derive(Default)]
pub struct LruK {
    queues: Queues,
    histories: KeyMap<History>,
    ranks: BinaryHeap<Reverse<(u32, u32)>>,
    now: u32,
    period: u64,
}

impl LruK {
    fn is_bursting(&self, history: History) -> bool {
        u64::from(self.now - history.last) <= self.period
    }

    /// Ranks the rows whose burst is over. Bursts may hold half of the rows at most.
    fn settle(&mut self) {
        while let Some((key, _)) = self.queues.front(BURSTING) {
            let history = self.histories.get(key).unwrap_or_default();
            if self.is_bursting(history) && self.queues.len(BURSTING) <= self.queues.len(SETTLED) {
                break;
            }
            self.queues.push(SETTLED, key, 0);
            self.ranks.push(Reverse((history.rank(), key)));
        }
        if self.ranks.capacity() > 4 * self.resident_rows() + 64 {
            self.rank_again();
        }
    }

    fn rank_again(&mut self) {
        let is_settled = |key| {
            self.queues
                .find(key)
                .is_some_and(|at| at.queue() == SETTLED)
        };
        let mut ranks = Vec::with_capacity(self.queues.len(SETTLED));
        for (key, history) in self.histories.values_mut() {
            if is_settled(key) {
                ranks.push(Reverse((history.rank(), key)));
            }
        }
        self.ranks = ranks.into();
    }

    fn tick(&mut self) {
        self.now += 1;
        if self.now == MAX_TIME {
            self.now /= 2;
            for (_, history) in self.histories.values_mut() {
                history.last = history.last.div_ceil(2);
                history.previous = history.previous.div_ceil(2);
            }
            self.rank_again();
        }
    }
}

impl Policy for LruK {
    fn reference(&mut self, key: u32) -> bool {
        self.tick();
        let hit = self.is_resident(key);
        let previous = match self.histories.get(key) {
            None => 0,
            Some(history) if hit && self.is_bursting(history) => history.previous,
            Some(history) => history.last,
        };
        let last = self.now;
        self.histories.insert(key, History { last, previous });
        self.queues.push(BURSTING, key, 0);
        hit
    }

    fn evict(&mut self) -> Option<u32> {
        self.settle();
        let victim = loop {
            let Reverse((rank, key)) = self.ranks.pop()?;
            let is_settled = self
                .queues
                .find(key)
                .is_some_and(|at| at.queue() == SETTLED);
            if is_settled && self.histories.get(key).map(History::rank) == Some(rank) {
                break key;
            }
        };
        self.queues.push(GHOSTS, victim, 0);
        while self.queues.len(GHOSTS) > self.resident_rows() {
            let ghost = self.queues.pop(GHOSTS)?;
            self.histories.remove(ghost);
        }
        Some(victim)
    }

    fn forget(&mut self, key: u32) -> bool {
        self.histories.remove(key);
        self.queues
            .remove(key)
            .is_some_and(|at| at.queue() != GHOSTS)
    }

    fn is_resident(&self, key: u32) -> bool {
        self.queues.find(key).is_some_and(|at| at.queue() != GHOSTS)
    }

    fn resident_rows(&self) -> usize {
        self.queues.len(BURSTING) + self.queues.len(SETTLED)
    }

    fn set_correlated_period(&mut self, references: u64) {
        self.period = references;
    }

    fn heap_bytes(&self) -> usize {
        let ranks = self.ranks.capacity() * size_of::<(u32, u32)>();
        self.queues.heap_bytes() + self.histories.heap_bytes() + ranks
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_order_survives_the_end_of_the_clock() {
        let mut policy = LruK {
            now: MAX_TIME - 6,
            ..LruK::default()
        };
        for key in [1, 2, 3, 1, 2, 4, 5, 5] {
            policy.reference(key);
        }
        assert!(policy.now < MAX_TIME - 6);
        let order: Vec<_> = std::iter::from_fn(|| policy.evict()).collect();
        assert_eq!(order, [3, 4, 1, 2, 5]);
    }
}
