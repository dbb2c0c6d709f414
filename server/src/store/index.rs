//! One index: for each key, the rows that have it and satisfy the condition.
//!
//! Invariant: a row is in the index exactly when its key has no NULL and its condition is true.
//! Keys are held here, not read from rows, so an index answers without its rows.

use std::collections::BTreeSet;

use hashbrown::HashMap;
use hmhybrid_value::{Type, Value};
use slab::Slab;
use smallvec::SmallVec;

use super::{CommitSeq, RowId};
use crate::{
    expr::{Env, Expr},
    row::Field,
    schema::{ColumnId, TableDef},
};

#[derive(Clone, Debug)]
pub struct IndexSpec {
    pub key: Vec<ColumnId>,
    pub condition: Option<Expr>,
    /// The condition as its first statement wrote it.
    pub condition_sql: String,
    pub unique: bool,
    /// Equal for indexes that hold the same entries.
    pub identity: String,
}

impl IndexSpec {
    pub fn new(
        key: Vec<ColumnId>,
        condition: Option<Expr>,
        condition_sql: String,
        unique: bool,
    ) -> IndexSpec {
        let identity = format!("{key:?} {condition:?}");
        IndexSpec {
            key,
            condition,
            condition_sql,
            unique,
            identity,
        }
    }

    /// The columns whose change can move a row into, out of or within the index.
    pub fn columns(&self) -> BTreeSet<ColumnId> {
        let tested = self.condition.iter().flat_map(Expr::columns);
        self.key.iter().copied().chain(tested).collect()
    }
}

/// Keys up to this long lie in the hash table itself, which makes an entry 16 bytes.
const SHORT_KEY_BYTES: usize = 12;

/// Column values as bytes that are equal exactly when the values are.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Key(SmallVec<[u8; 48]>);

impl Key {
    /// Adds a column. NULL equals nothing, so it leaves no key.
    #[must_use]
    pub fn push(&mut self, value: &Value<'_>, ty: Type) -> Option<()> {
        (!value.is_null()).then(|| value.write_key(ty, &mut self.0))
    }

    /// No key of an index starts with another, so padding cannot make two alike.
    fn short(&self) -> Option<[u8; SHORT_KEY_BYTES]> {
        let mut short = [0; SHORT_KEY_BYTES];
        short.get_mut(..self.0.len())?.copy_from_slice(&self.0);
        Some(short)
    }
}

/// One row, or with the top bit set, a set of rows in `Index::sets`.
#[derive(Clone, Copy)]
struct Posting(u32);

impl Posting {
    const SET: u32 = 1 << 31;

    fn set(self) -> Option<usize> {
        (self.0 & Self::SET != 0).then_some((self.0 & !Self::SET) as usize)
    }
}

pub struct Index {
    pub spec: IndexSpec,
    fields: Vec<Field>,
    short: HashMap<[u8; SHORT_KEY_BYTES], Posting>,
    long: HashMap<Box<[u8]>, Posting>,
    sets: Slab<BTreeSet<RowId>>,
    /// While the index is being built, the first row that the builder has yet to reach.
    pub(super) unbuilt_from: Option<RowId>,
    /// The latest commit that took a row out. An answer that lacks the row depends on it.
    pub last_removal: CommitSeq,
}

impl Index {
    pub(super) fn new(spec: IndexSpec, def: &TableDef) -> Index {
        Index {
            fields: spec.key.iter().map(|&column| def.field(column)).collect(),
            spec,
            short: HashMap::new(),
            long: HashMap::new(),
            sets: Slab::new(),
            unbuilt_from: None,
            last_removal: CommitSeq::default(),
        }
    }

    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    /// The key under which `row` belongs here, if it does.
    pub(super) fn key_of(&self, row: &[u8]) -> Option<Key> {
        if let Some(condition) = &self.spec.condition
            && condition.is_true(&Env::default().on(row)) != Ok(true)
        {
            return None;
        }
        let mut key = Key::default();
        for field in &self.fields {
            key.push(&field.get(row), field.ty)?;
        }
        Some(key)
    }

    pub fn rows(&self, key: &Key) -> impl Iterator<Item = RowId> + use<'_> {
        let posting = match key.short() {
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

    /// Follows one row from `old` to `new`, either of which may be absent: the maintenance
    /// algorithm of Koyanagi and Ozawa's Fig. 4. Returns whether a unique key is now held twice.
    pub(super) fn maintain(
        &mut self,
        id: RowId,
        old: Option<&[u8]>,
        new: Option<&[u8]>,
        seq: CommitSeq,
    ) -> bool {
        if self.unbuilt_from.is_some_and(|first| id >= first) {
            return false;
        }
        let old = old.and_then(|row| self.key_of(row));
        let new = new.and_then(|row| self.key_of(row));
        if old == new {
            return false;
        }
        if let Some(key) = old {
            self.remove(&key, id);
            self.last_removal = self.last_removal.max(seq);
        }
        new.is_some_and(|key| self.add(&key, id) && self.spec.unique)
    }

    /// Returns whether the key had a row already.
    pub(super) fn add(&mut self, key: &Key, id: RowId) -> bool {
        let alone = Posting(id.0);
        let posting = match key.short() {
            Some(short) => self.short.entry(short).or_insert(alone),
            None => self.long.entry(key.0[..].into()).or_insert(alone),
        };
        if let Some(set) = posting.set() {
            self.sets[set].insert(id);
        } else if posting.0 == id.0 {
            return false;
        } else {
            let set = self.sets.insert(BTreeSet::from([RowId(posting.0), id]));
            *posting = Posting(set as u32 | Posting::SET);
        }
        true
    }

    fn remove(&mut self, key: &Key, id: RowId) {
        let short = key.short();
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
