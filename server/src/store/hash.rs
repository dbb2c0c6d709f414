//! Row ids by key, compactly: a small key with one row costs 8 to 16 bytes.

use std::collections::BTreeSet;

use hashbrown::HashMap;
use slab::Slab;

use super::{Key, RowId, allocated, in_tree};

/// The first node of a set of rows.
const SET_BYTES: usize = 64;

/// A key, in the smallest form that holds it. All but the last lie in the hash table itself. No key
/// starts with another, so padding cannot make two alike.
enum Packed<'a> {
    Tiny([u8; 4]),
    Word([u8; 8]),
    Short([u8; 12]),
    Long(&'a [u8]),
}

fn padded<const N: usize>(bytes: &[u8]) -> [u8; N] {
    std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0))
}

fn pack(key: &Key) -> Packed<'_> {
    match key.0.len() {
        ..=4 => Packed::Tiny(padded(&key.0)),
        5..=8 => Packed::Word(padded(&key.0)),
        9..=12 => Packed::Short(padded(&key.0)),
        _ => Packed::Long(&key.0),
    }
}

/// One row, or with the top bit set, a set of rows in `Postings::sets`.
#[derive(Clone, Copy)]
struct Posting(u32);

impl Posting {
    const SET: u32 = 1 << 31;

    fn set(self) -> Option<usize> {
        (self.0 & Self::SET != 0).then_some((self.0 & !Self::SET) as usize)
    }
}

#[derive(Default)]
pub struct Postings {
    tiny: HashMap<[u8; 4], Posting>,
    word: HashMap<[u8; 8], Posting>,
    short: HashMap<[u8; 12], Posting>,
    long: HashMap<Box<[u8]>, Posting>,
    sets: Slab<BTreeSet<RowId>>,
    /// Of the long keys, and of the rows that have joined a set.
    heap_bytes: usize,
}

impl Postings {
    pub fn bytes(&self) -> usize {
        self.tiny.allocation_size()
            + self.word.allocation_size()
            + self.short.allocation_size()
            + self.long.allocation_size()
            + self.sets.capacity() * size_of::<(usize, BTreeSet<RowId>)>()
            + self.sets.len() * SET_BYTES
            + self.heap_bytes
    }

    pub fn rows(&self, key: &Key) -> impl Iterator<Item = RowId> + use<'_> {
        let posting = match pack(key) {
            Packed::Tiny(key) => self.tiny.get(&key),
            Packed::Word(key) => self.word.get(&key),
            Packed::Short(key) => self.short.get(&key),
            Packed::Long(key) => self.long.get(key),
        };
        let set = posting.and_then(|posting| posting.set());
        let one = posting
            .filter(|_| set.is_none())
            .map(|posting| RowId(posting.0));
        let many = set
            .into_iter()
            .flat_map(|set| self.sets[set].iter().copied());
        one.into_iter().chain(many)
    }

    /// Makes room for `times` as many keys as `sample` has, unless they repeat and so may be few.
    pub fn reserve_like(&mut self, sample: &Postings, times: usize) {
        if sample.sets.is_empty() {
            self.tiny.reserve(sample.tiny.len() * times);
            self.word.reserve(sample.word.len() * times);
            self.short.reserve(sample.short.len() * times);
            self.long.reserve(sample.long.len() * times);
        }
    }

    pub fn shrink(&mut self) {
        self.tiny.shrink_to_fit();
        self.word.shrink_to_fit();
        self.short.shrink_to_fit();
        self.long.shrink_to_fit();
    }

    pub fn add(&mut self, key: &Key, id: RowId) {
        let alone = Posting(id.0);
        let posting = match pack(key) {
            Packed::Tiny(key) => self.tiny.entry(key).or_insert(alone),
            Packed::Word(key) => self.word.entry(key).or_insert(alone),
            Packed::Short(key) => self.short.entry(key).or_insert(alone),
            Packed::Long(key) => self.long.entry(key.into()).or_insert_with(|| {
                self.heap_bytes += allocated(key.len());
                alone
            }),
        };
        if let Some(set) = posting.set() {
            self.sets[set].insert(id);
            self.heap_bytes += in_tree(size_of::<RowId>());
        } else if posting.0 != id.0 {
            let set = self.sets.insert(BTreeSet::from([RowId(posting.0), id]));
            *posting = Posting(set as u32 | Posting::SET);
        }
    }

    pub fn remove(&mut self, key: &Key, id: RowId) {
        let key = pack(key);
        let posting = match &key {
            Packed::Tiny(key) => self.tiny.get_mut(key),
            Packed::Word(key) => self.word.get_mut(key),
            Packed::Short(key) => self.short.get_mut(key),
            Packed::Long(key) => self.long.get_mut(*key),
        };
        let posting = posting.expect("a row that belongs in the index is in it");
        let Some(set) = posting.set() else {
            match key {
                Packed::Tiny(key) => self.tiny.remove(&key),
                Packed::Word(key) => self.word.remove(&key),
                Packed::Short(key) => self.short.remove(&key),
                Packed::Long(key) => {
                    self.heap_bytes -= allocated(key.len());
                    self.long.remove(key)
                }
            };
            return;
        };
        self.sets[set].remove(&id);
        if self.sets[set].len() == 1 {
            *posting = Posting(self.sets.remove(set).first().expect("one row is left").0);
        } else {
            self.heap_bytes -= in_tree(size_of::<RowId>());
        }
    }
}
