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

impl Hold {
    pub fn conflicts(self, wanted: LockMode) -> bool {
        // From KEY SHARE at 0 to UPDATE at 3, this sum is PostgreSQL's table of conflicts.
        self.mode as u8 + wanted as u8 >= LockMode::Update as u8
    }
}

#[derive(Default)]
pub struct Locks(HashMap<Lockable, SmallVec<[(TxnId, Hold); 1]>>);

impl Locks {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The holders other than `me` whose hold is `in_the_way`.
    pub fn blockers(
        &self,
        of: &Lockable,
        me: Option<TxnId>,
        in_the_way: impl Fn(Hold) -> bool,
    ) -> Vec<TxnId> {
        let holders = self.0.get(of).into_iter().flatten();
        holders
            .filter(|(holder, hold)| Some(*holder) != me && in_the_way(*hold))
            .map(|(holder, _)| *holder)
            .collect()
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
