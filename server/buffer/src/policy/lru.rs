//! Evicts the row whose last reference is oldest.

use super::Policy;
use crate::queues::Queues;

const ROWS: usize = 0;

#[derive(Default)]
pub struct Lru(Queues);

impl Policy for Lru {
    fn reference(&mut self, key: u32) -> bool {
        let before = self.resident_rows();
        self.0.push(ROWS, key, 0);
        self.resident_rows() == before
    }

    fn evict(&mut self) -> Option<u32> {
        self.0.pop(ROWS)
    }

    fn forget(&mut self, key: u32) -> bool {
        self.0.remove(key).is_some()
    }

    fn is_resident(&self, key: u32) -> bool {
        self.0.find(key).is_some()
    }

    fn resident_rows(&self) -> usize {
        self.0.len(ROWS)
    }

    fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }
}
