//! Notes the rows that calls use, for the buffer and for traces, and those that they find evicted.
//!
//! A call that meets an evicted row goes on without it, so that one fetch can bring all that it
//! lacks. From then on nothing that it or a later call does counts: see [`Watch::whole`].

use std::{
    cell::{Cell, RefCell},
    collections::BTreeSet,
    hash::{DefaultHasher, Hasher},
};

use hashbrown::HashMap;

use super::{Linked, Ran, Stop, write::Undo};
use crate::{
    limits::MAX_NOTED_REFERENCES,
    plan::Action,
    store::{IndexId, Key, Place, RowId, Store, Table, TableId},
};

/// One use of a row or of an index key, as a trace shows it.
pub struct Reference {
    /// For an index, its table.
    pub place: Place,
    pub index: Option<IndexId>,
    pub key: u64,
    pub bytes: u32,
    pub exclusive: bool,
    pub modified: bool,
    pub inserted: bool,
}

#[derive(Default)]
pub struct Misses {
    pub rows: BTreeSet<Place>,
    /// What they are expected to take.
    pub bytes: usize,
}

#[derive(Default)]
pub struct Watch {
    pub keeps_hits: bool,
    pub traces: bool,
    /// The calls run only to find what they will miss.
    pub rehearses: Cell<bool>,
    /// Earlier tries that missed. Each doubles how far a scan that could end early looks ahead.
    pub tries: u32,
    /// No more than this could be fetched, so there is no use in finding more.
    pub most_missed_bytes: usize,
    pub hits: RefCell<Vec<Place>>,
    pub references: RefCell<Vec<Reference>>,
    /// Those beyond [`MAX_NOTED_REFERENCES`].
    pub unnoted: Cell<u64>,
    pub misses: RefCell<Misses>,
    /// The number of misses at which the current scan stops.
    pub horizon: Cell<Option<usize>>,
}

/// While it lives, the horizon is that of one query.
pub(super) struct Horizon<'a>(&'a Watch, Option<usize>);

impl Drop for Horizon<'_> {
    fn drop(&mut self) {
        self.0.horizon.set(self.1);
    }
}

/// The same in every run, so that traces can be compared.
fn hash(bytes: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    hasher.finish()
}

fn row_hash(table: &Table, id: RowId, row: &[u8]) -> u64 {
    match table.primary_key(row) {
        Some(key) => hash(key.as_bytes()),
        None if table.keeps_rows => hash(&id.0.to_le_bytes()),
        // Each transaction's rows take the same ids.
        None => hash(&(table.last_commit.0 << 24 ^ u64::from(id.0)).to_le_bytes()),
    }
}

impl Reference {
    fn row(table: &Table, id: RowId, row: &[u8], modified: bool) -> Reference {
        Reference {
            place: Place(table.layout_id, id),
            index: None,
            key: row_hash(table, id, row),
            bytes: row.len() as u32,
            exclusive: modified,
            modified,
            inserted: false,
        }
    }

    fn entry(table: &Table, index: IndexId, key: &Key, modified: bool) -> Reference {
        Reference {
            place: Place(table.layout_id, RowId(0)),
            index: Some(index),
            key: hash(key.as_bytes()),
            bytes: 0,
            exclusive: modified,
            modified,
            inserted: false,
        }
    }
}

impl Watch {
    /// A live row, or `None` if it has been evicted.
    #[inline]
    pub(super) fn row<'t>(&self, table: &'t Table, id: RowId) -> Ran<Option<&'t [u8]>> {
        let Some(row) = table.get(id) else {
            self.missed(table, id);
            let hopeless = self.misses.borrow().bytes > self.most_missed_bytes;
            return if hopeless {
                Err(Stop::Absent)
            } else {
                Ok(None)
            };
        };
        if self.keeps_hits && self.hits.borrow().len() < MAX_NOTED_REFERENCES {
            self.hits.borrow_mut().push(Place(table.layout_id, id));
        }
        if self.traces {
            self.note(|| Reference::row(table, id, row, false));
        }
        Ok(Some(row))
    }

    #[cold]
    pub(super) fn missed(&self, table: &Table, id: RowId) {
        let misses = &mut *self.misses.borrow_mut();
        if misses.rows.insert(Place(table.layout_id, id)) {
            misses.bytes += table.mean_row_bytes();
        }
    }

    pub(super) fn has_missed(&self) -> bool {
        !self.misses.borrow().rows.is_empty()
    }

    /// Passes an outcome on only if it was reached with every row at hand.
    #[inline]
    pub(super) fn whole<T>(&self, outcome: Ran<T>) -> Ran<T> {
        if self.has_missed() || self.rehearses.get() {
            return Err(Stop::Absent);
        }
        outcome
    }

    /// For a query that stops after `rows` rows, if it does.
    pub(super) fn horizon(&self, rows: Option<usize>) -> Horizon<'_> {
        let ahead = rows.and_then(|rows| rows.checked_mul(1 << self.tries));
        let horizon = ahead.and_then(|ahead| ahead.checked_add(self.misses.borrow().rows.len()));
        Horizon(self, self.horizon.replace(horizon))
    }

    pub(super) fn looks_further(&self) -> bool {
        let missed = self.misses.borrow().rows.len();
        self.horizon.get().is_none_or(|horizon| missed < horizon)
    }

    #[inline]
    pub(super) fn probed(&self, table: &Table, index: IndexId, keys: &[Key]) {
        for key in keys.iter().take_while(|_| self.traces) {
            self.note(|| Reference::entry(table, index, key, false));
        }
    }

    fn note(&self, reference: impl FnOnce() -> Reference) {
        let references = &mut *self.references.borrow_mut();
        if references.len() < MAX_NOTED_REFERENCES {
            references.push(reference());
        } else {
            self.unnoted.update(|count| count + 1);
        }
    }

    #[inline]
    pub(super) fn mark(&self) -> (usize, usize) {
        (self.hits.borrow().len(), self.references.borrow().len())
    }

    /// Forgets the references of a call that will run again.
    pub(super) fn rewind(&self, (hits, references): (usize, usize)) {
        self.hits.borrow_mut().truncate(hits);
        self.references.borrow_mut().truncate(references);
    }

    /// Completes the trace of the call that began at `start` with what it locked and changed.
    pub(super) fn wrote(
        &self,
        (_, start): (usize, usize),
        store: &Store,
        linked: &Linked,
        changes: &[(TableId, RowId, Undo)],
    ) {
        if !self.traces {
            return;
        }
        let locked = matches!(linked.plan.action, Action::Select(_, Some(_)))
            .then(|| store[linked.tables[0]].layout_id);
        let mut read = HashMap::new();
        for (at, seen) in self
            .references
            .borrow_mut()
            .iter_mut()
            .enumerate()
            .skip(start)
        {
            if seen.index.is_none() {
                seen.exclusive = Some(seen.place.0) == locked;
                read.insert(seen.place, at);
            }
        }
        for (table, id, undo) in changes {
            let table = &store[*table];
            let (old, new) = match undo {
                Undo::Inserted => (None, table.get(*id)),
                Undo::Replaced(old) => (Some(&old[..]), table.get(*id)),
                Undo::Removed(old) => (Some(&old[..]), None),
            };
            for (at, index) in table.indexes() {
                let [from, to] = [old, new].map(|row| index.spec.key_of(row?).ok()?);
                let differs = |&column: &_| {
                    let field = table.def.field(column);
                    old.map(|row| field.raw(row)) != new.map(|row| field.raw(row))
                };
                if index.spec.columns().iter().any(differs) {
                    for key in from
                        .iter()
                        .chain(to.iter().filter(|to| from.as_ref() != Some(to)))
                    {
                        self.note(|| Reference::entry(table, at, key, true));
                    }
                }
            }
            match (read.get(&Place(table.layout_id, *id)), new.or(old)) {
                (Some(&at), _) => {
                    let seen = &mut self.references.borrow_mut()[at];
                    (seen.exclusive, seen.modified) = (true, true);
                }
                (None, Some(row)) => self.note(|| Reference {
                    inserted: old.is_none(),
                    ..Reference::row(table, *id, row, true)
                }),
                (None, None) => {}
            }
        }
    }
}
