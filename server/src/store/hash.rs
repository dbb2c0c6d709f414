//! Row ids by key, compactly: a key with one row costs 16 bytes.

use std::collections::BTreeSet;

use hashbrown::HashMap;
use slab::Slab;

use super::{Key, RowId};

/// Keys up to this long lie in the hash table itself.
const SHORT_KEY_BYTES: usize = 12;

/// No key starts with another, so padding cannot make two alike.
fn short(key: &Key) -> Option<[u8; SHORT_KEY_BYTES]> {
    let mut short = [0; SHORT_KEY_BYTES];
    short.get_mut(..key.0.len())?.copy_from_slice(&key.0);
    Some(short)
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
    short: HashMap<[u8; SHORT_KEY_BYTES], Posting>,
    long: HashMap<Box<[u8]>, Posting>,
    sets: Slab<BTreeSet<RowId>>,
}

impl Postings {
    pub fn rows(&self, key: &Key) -> impl Iterator<Item = RowId> + use<'_> {
        let posting = match short(key) {
            Some(short) => self.short.get(&short),
            None => self.long.get(&key.0[..]),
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

    pub fn reserve_short(&mut self, keys: usize) {
        self.short.reserve(keys);
    }

    pub fn add(&mut self, key: &Key, id: RowId) {
        let alone = Posting(id.0);
        let posting = match short(key) {
            Some(short) => self.short.entry(short).or_insert(alone),
            None => self.long.entry(key.0[..].into()).or_insert(alone),
        };
        if let Some(set) = posting.set() {
            self.sets[set].insert(id);
        } else if posting.0 != id.0 {
            let set = self.sets.insert(BTreeSet::from([RowId(posting.0), id]));
            *posting = Posting(set as u32 | Posting::SET);
        }
    }

    pub fn remove(&mut self, key: &Key, id: RowId) {
        let short = short(key);
        let posting = match &short {
            Some(short) => self.short.get_mut(short),
            None => self.long.get_mut(&key.0[..]),
        };
        let posting = posting.expect("a row that belongs in the index is in it");
        if let Some(set) = posting.set() {
            self.sets[set].remove(&id);
            if self.sets[set].len() == 1 {
                *posting = Posting(self.sets.remove(set).first().expect("one row is left").0);
            }
        } else if let Some(short) = &short {
            self.short.remove(short);
        } else {
            self.long.remove(&key.0[..]);
        }
    }
}
