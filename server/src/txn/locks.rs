//! The row locks of open transactions, with PostgreSQL's modes.
//!
//! A transaction that begins and commits under one hold of the store's lock only looks here.

use hashbrown::HashMap;
use smallvec::SmallVec;

use crate::{plan::LockMode, schema::TableOid, store::Key};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct TxnId(pub u64);

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Lockable {
    /// A row, by its primary key.
    Row(TableOid, Key),
    /// A value that an uncommitted row has in the table's unique index at this position.
    Value(TableOid, usize, Key),
}

#[derive(Clone, Copy)]
pub struct Hold {
    pub mode: LockMode,
    /// The holder has changed the row, not merely locked it.
    pub wrote: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Lock(LockMode),
    /// Only to know whether a change to it stands.
    Outcome,
}

impl Need {
    fn is_blocked_by(self, held: Hold) -> bool {
        match self {
            // From KEY SHARE at 0 to UPDATE at 3, this sum is PostgreSQL's table of conflicts.
            Need::Lock(mode) => held.mode as u8 + mode as u8 >= LockMode::Update as u8,
            Need::Outcome => held.wrote,
        }
    }
}

/// Those who hold one [`Lockable`].
#[derive(Clone, Copy)]
pub struct Holders<'a>(&'a [(TxnId, Hold)]);

impl Holders<'_> {
    /// The ones other than `me` that are in the way.
    pub fn blocking(self, me: Option<TxnId>, need: Need) -> impl Iterator<Item = TxnId> {
        let others = self.0.iter().filter(move |(holder, _)| Some(*holder) != me);
        others.filter_map(move |(holder, held)| need.is_blocked_by(*held).then_some(*holder))
    }
}

#[derive(Default)]
pub struct Locks(HashMap<Lockable, SmallVec<[(TxnId, Hold); 1]>>);

impl Locks {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn holders(&self, of: &Lockable) -> Holders<'_> {
        Holders(self.0.get(of).map_or(&[], |holders| holders))
    }

    /// Returns whether `holder` had no hold on it before.
    pub fn grant(&mut self, of: &Lockable, holder: TxnId, hold: Hold) -> bool {
        let holders = self.0.entry(of.clone()).or_default();
        match holders.iter_mut().find(|(known, _)| *known == holder) {
            Some((_, held)) => {
                *held = Hold {
                    mode: held.mode.max(hold.mode),
                    wrote: held.wrote || hold.wrote,
                };
                false
            }
            None => {
                holders.push((holder, hold));
                true
            }
        }
    }

    pub fn release(&mut self, of: &Lockable, holder: TxnId) {
        if let Some(holders) = self.0.get_mut(of) {
            holders.retain(|(known, _)| *known != holder);
            if holders.is_empty() {
                self.0.remove(of);
            }
        }
    }
}
