//! S3-FIFO, after "FIFO Queues are All You Need for Cache Eviction" by Yang, Zhang, Qiu, Yue and
//! Vinayak.
//!
//! A new row has a short stay in the small queue. It moves to the main queue if it is hit twice
//! there, or comes back while its ghost lasts. The main queue gives a row one more round for each
//! hit, up to three.

use super::Policy;
use crate::queues::Queues;

const SMALL: usize = 0;
const MAIN: usize = 1;
const GHOSTS: usize = 2;
const HITS_TO_PROMOTE: u32 = 2;

#[derive(Default)]
pub struct S3Fifo(Queues);

impl Policy for S3Fifo {
    fn reference(&mut self, key: u32) -> bool {
        match self.0.find(key) {
            None => self.0.push(SMALL, key, 0),
            Some(place) if place.queue() == GHOSTS => self.0.push(MAIN, key, 0),
            Some(place) => {
                self.0.set_count(key, place.count() + 1);
                return true;
            }
        }
        false
    }

    fn evict(&mut self) -> Option<u32> {
        let rows = self.resident_rows();
        let victim = loop {
            if self.0.len(SMALL) > (rows / 10).max(1) || self.0.len(MAIN) == 0 {
                let (key, place) = self.0.front(SMALL)?;
                if place.count() < HITS_TO_PROMOTE {
                    self.0.push(GHOSTS, key, 0);
                    break key;
                }
                self.0.push(MAIN, key, 0);
            } else {
                let (key, place) = self.0.front(MAIN)?;
                if place.count() == 0 {
                    self.0.remove(key);
                    break key;
                }
                self.0.push(MAIN, key, place.count() - 1);
            }
        };
        self.0.truncate(GHOSTS, rows * 9 / 10);
        Some(victim)
    }

    fn forget(&mut self, key: u32) -> bool {
        self.0.remove(key).is_some_and(|at| at.queue() != GHOSTS)
    }

    fn is_resident(&self, key: u32) -> bool {
        self.0.find(key).is_some_and(|at| at.queue() != GHOSTS)
    }

    fn resident_rows(&self) -> usize {
        self.0.len(SMALL) + self.0.len(MAIN)
    }

    fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }
}
