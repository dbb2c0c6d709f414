//! The entries of an ordered index. Each is a key, then the sort terms, then the row's id.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::{Bound, Range},
};

use super::{RowId, allocated, in_tree};
use crate::expr::SortKey;

/// A page splits beyond this, unless it has one entry. A change moves half of it on average.
const PAGE_BYTES: usize = 1024;
/// What a page grows by.
const STEP_BYTES: usize = 128;

/// Entries in order, end to end.
#[derive(Default)]
struct Page {
    bytes: Vec<u8>,
    ends: Vec<u32>,
}

impl Page {
    fn start(&self, at: usize) -> usize {
        at.checked_sub(1)
            .map_or(0, |before| self.ends[before] as usize)
    }

    fn get(&self, at: usize) -> &[u8] {
        &self.bytes[self.start(at)..self.ends[at] as usize]
    }

    /// The place of the first entry that is not below `entry`.
    fn seek(&self, entry: &[u8]) -> usize {
        let (mut low, mut high) = (0, self.ends.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.get(middle) < entry {
                true => low = middle + 1,
                false => high = middle,
            }
        }
        low
    }

    fn insert(&mut self, at: usize, entry: &[u8]) {
        if self.bytes.capacity() - self.bytes.len() < entry.len() {
            self.bytes.reserve_exact(entry.len().max(STEP_BYTES));
            self.ends.reserve_exact(STEP_BYTES / entry.len() + 1);
        }
        let (start, end) = (self.start(at), self.bytes.len());
        self.bytes.extend_from_slice(entry);
        self.bytes.copy_within(start..end, start + entry.len());
        self.bytes[start..][..entry.len()].copy_from_slice(entry);
        self.ends.insert(at, start as u32);
        for end in &mut self.ends[at..] {
            *end += entry.len() as u32;
        }
    }

    fn remove(&mut self, at: usize) {
        let (start, end) = (self.start(at), self.ends.remove(at) as usize);
        self.bytes.drain(start..end);
        for later in &mut self.ends[at..] {
            *later -= (end - start) as u32;
        }
        if self.bytes.capacity() > 2 * self.bytes.len() + STEP_BYTES {
            self.shrink();
        }
    }

    fn split_off(&mut self, at: usize) -> Page {
        let start = self.start(at);
        let upper = Page {
            bytes: self.bytes.split_off(start),
            ends: self
                .ends
                .drain(at..)
                .map(|end| end - start as u32)
                .collect(),
        };
        self.shrink();
        upper
    }

    /// By copying, since an allocator keeps the slack of a block that shrinks a little.
    fn shrink(&mut self) {
        (self.bytes, self.ends) = (self.bytes.clone(), self.ends.clone());
    }

    fn size(&self, lowest: &[u8]) -> usize {
        in_tree(size_of::<(Box<[u8]>, Page)>())
            + allocated(lowest.len())
            + allocated(self.bytes.capacity())
            + allocated(self.ends.capacity() * size_of::<u32>())
    }
}

#[derive(Default)]
pub struct Entries {
    /// Those that sort by their bytes. Each page is filed under the lowest entry that it may hold,
    /// and none is empty.
    pages: BTreeMap<Box<[u8]>, Page>,
    /// Those of an index on collated text. Some of these have no text, where it is NULL.
    collated: Option<BTreeSet<SortKey>>,
    pub bytes: usize,
}

fn up_to(entry: &[u8]) -> (Bound<&[u8]>, Bound<&[u8]>) {
    (Bound::Unbounded, Bound::Included(entry))
}

fn id_of(entry: &[u8]) -> RowId {
    RowId(u32::from_be_bytes(
        *entry.last_chunk().expect("an entry ends in its id"),
    ))
}

fn collated_size(entry: &SortKey) -> usize {
    in_tree(size_of::<SortKey>()) + entry.heap_bytes()
}

impl Entries {
    pub fn new(collated: bool) -> Entries {
        Entries {
            collated: collated.then(BTreeSet::new),
            ..Entries::default()
        }
    }

    pub fn insert(&mut self, entry: SortKey) {
        if let Some(entries) = &mut self.collated {
            self.bytes += collated_size(&entry);
            entries.insert(entry);
            return;
        }
        let entry = entry.last_bytes();
        let Some((lowest, page)) = self.pages.range_mut::<[u8], _>(up_to(entry)).next_back() else {
            let mut page = Page::default();
            page.insert(0, entry);
            return self.file(Box::default(), page);
        };
        let (before, at) = (page.size(lowest), page.seek(entry));
        page.insert(at, entry);
        let count = page.ends.len();
        // Entries that come in order leave full pages behind them.
        let cut = if at + 1 == count { at } else { count / 2 };
        let upper = (page.bytes.len() > PAGE_BYTES && count > 1).then(|| page.split_off(cut));
        self.bytes = self.bytes - before + page.size(lowest);
        if let Some(upper) = upper {
            self.file(upper.get(0).into(), upper);
        }
    }

    fn file(&mut self, lowest: Box<[u8]>, page: Page) {
        self.bytes += page.size(&lowest);
        self.pages.insert(lowest, page);
    }

    /// `entry` is there.
    pub fn remove(&mut self, entry: &SortKey) {
        if let Some(entries) = &mut self.collated {
            self.bytes -= entries.take(entry).as_ref().map_or(0, collated_size);
            return;
        }
        let entry = entry.last_bytes();
        let found = self.pages.range_mut::<[u8], _>(up_to(entry)).next_back();
        let (lowest, page) = found.expect("a row that belongs in the index is in it");
        self.bytes -= page.size(lowest);
        let at = page.seek(entry);
        assert!(
            page.get(at) == entry,
            "a row that belongs in the index is in it"
        );
        page.remove(at);
        if page.ends.is_empty() {
            let lowest = lowest.clone();
            self.pages.remove(&lowest);
        } else {
            self.bytes += page.size(lowest);
        }
    }

    pub fn range<'a>(&'a self, range: &'a Range<SortKey>) -> impl Iterator<Item = RowId> {
        let collated = self.collated.iter().filter(|_| range.start < range.end);
        let collated = collated.flat_map(|entries| entries.range(&range.start..&range.end));
        let (start, end) = (range.start.last_bytes(), range.end.last_bytes());
        let first = self.pages.range::<[u8], _>(up_to(start)).next_back();
        let first = first.map(|(_, page)| (page, page.seek(start)));
        // Most ranges end in their first page, and need no second search.
        let later = std::iter::once_with(move || {
            let above = (Bound::Excluded(start), Bound::Unbounded);
            self.pages
                .range::<[u8], _>(above)
                .map(|(_, page)| (page, 0))
        });
        let pages = first.into_iter().chain(later.flatten());
        let plain = pages.flat_map(|(page, from)| (from..page.ends.len()).map(|at| page.get(at)));
        let plain = plain.take_while(move |entry| *entry < end);
        collated.map(SortKey::last_bytes).chain(plain).map(id_of)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_agree_with_a_plain_set() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut entries, mut model) = (Entries::new(false), BTreeSet::new());
            let longest = [1, 4, 40, 3 * PAGE_BYTES][seed as usize % 4];
            let draw = |random: &mut fastrand::Rng| {
                let bytes = Vec::from_iter((0..random.usize(..=longest)).map(|_| random.u8(..4)));
                SortKey::default().and(&bytes)
            };
            for id in 0..1000u32 {
                let (low, high) = (draw(&mut random), draw(&mut random));
                // It fills, and then it drains.
                if random.u32(..1000) > id {
                    let entry = low.clone().and(&id.to_be_bytes());
                    entries.insert(entry.clone());
                    model.insert(entry);
                } else if let Some(entry) = model.range(&low..).next().cloned() {
                    entries.remove(&entry);
                    model.remove(&entry);
                }
                let range = low..high;
                let within = model.iter().filter(|entry| range.contains(entry));
                let expected = within.map(|entry| id_of(entry.last_bytes()));
                assert!(entries.range(&range).eq(expected), "seed {seed}");
            }
            model.iter().for_each(|entry| entries.remove(entry));
            assert_eq!((entries.pages.len(), entries.bytes), (0, 0), "seed {seed}");
        }
    }
}
