//! One slot for each row id: free, or a row, or the stub of a row that has been evicted.

use super::{RowId, allocated};
use crate::row::Row;

/// No larger than a row's pointer, so a short stub costs nothing beyond its slot.
enum Slot {
    Heap(Box<[u8]>),
    /// Free, unless the row is marked absent.
    Inline([u8; 8]),
}

const FREE: Slot = Slot::Inline([0; 8]);

#[derive(Default)]
pub struct Slots {
    slots: Vec<Slot>,
    free: Vec<RowId>,
    /// A bit for each slot that holds a stub. Empty until one does.
    absent: Vec<u64>,
    pub absent_rows: usize,
    pub row_bytes: usize,
    stub_bytes: usize,
}

impl Slots {
    /// Address space alone, until rows come.
    pub fn with_capacity(rows: usize) -> Slots {
        Slots {
            slots: Vec::with_capacity(rows),
            ..Slots::default()
        }
    }

    pub fn rows(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    /// All ids are below this.
    pub fn end(&self) -> RowId {
        RowId(self.slots.len() as u32)
    }

    /// What stays when every row has gone, as far as it exists already.
    pub fn fixed_bytes(&self) -> usize {
        size_of_val(&self.slots[..])
            + self.free.capacity() * size_of::<RowId>()
            + self.absent.capacity() * size_of::<u64>()
            + self.stub_bytes
    }

    #[inline]
    pub fn is_absent(&self, id: RowId) -> bool {
        let word = self.absent.get(id.0 as usize / 64);
        word.is_some_and(|word| word & (1 << (id.0 % 64)) != 0)
    }

    #[inline]
    pub fn row(&self, id: RowId) -> Option<&[u8]> {
        match self.slots.get(id.0 as usize)? {
            Slot::Heap(row) if !self.is_absent(id) => Some(row),
            _ => None,
        }
    }

    pub fn stub(&self, id: RowId) -> Option<&[u8]> {
        self.is_absent(id)
            .then(|| match &self.slots[id.0 as usize] {
                Slot::Heap(stub) => &stub[..],
                Slot::Inline(stub) => stub,
            })
    }

    /// The id that the next row will get. Slots are reused last freed, first taken.
    pub fn vacant(&self) -> RowId {
        self.free.last().copied().unwrap_or(self.end())
    }

    pub fn insert(&mut self, row: Row) {
        self.row_bytes += allocated(row.len());
        match self.free.pop() {
            Some(id) => self.slots[id.0 as usize] = Slot::Heap(row),
            None => self.slots.push(Slot::Heap(row)),
        }
    }

    /// Returns the row that was there, unless a stub was.
    pub fn put_row(&mut self, id: RowId, row: Row) -> Option<Row> {
        self.row_bytes += allocated(row.len());
        self.swap(id, Slot::Heap(row))
    }

    pub fn put_stub(&mut self, id: RowId, stub: &[u8]) {
        let mut inline = [0; 8];
        let slot = match inline.get_mut(..stub.len()) {
            Some(start) => {
                start.copy_from_slice(stub);
                Slot::Inline(inline)
            }
            None => {
                self.stub_bytes += allocated(stub.len());
                Slot::Heap(stub.into())
            }
        };
        self.swap(id, slot);
        let word = id.0 as usize / 64;
        if self.absent.len() <= word {
            self.absent.resize(word + 1, 0);
        }
        self.absent[word] |= 1 << (id.0 % 64);
        self.absent_rows += 1;
    }

    /// Returns the row that was there, unless a stub was.
    pub fn remove(&mut self, id: RowId) -> Option<Row> {
        self.free.push(id);
        self.swap(id, FREE)
    }

    fn swap(&mut self, id: RowId, slot: Slot) -> Option<Row> {
        let old = std::mem::replace(&mut self.slots[id.0 as usize], slot);
        let was_absent = self.is_absent(id);
        if was_absent {
            self.absent[id.0 as usize / 64] &= !(1 << (id.0 % 64));
            self.absent_rows -= 1;
        }
        let Slot::Heap(bytes) = old else {
            return None;
        };
        if was_absent {
            self.stub_bytes -= allocated(bytes.len());
            return None;
        }
        self.row_bytes -= allocated(bytes.len());
        Some(bytes)
    }
}

const _: () = assert!(size_of::<Slot>() == size_of::<Row>());
