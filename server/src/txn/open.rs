//! What an interactive transaction keeps between its steps, none of which is in the store.

use hashbrown::HashMap;

use super::{Ran, Recheck, Stop, Txn, Watch, foreign::Deferred, locks::Lockable, write::Undo};
use crate::{
    limits::{MAX_OPEN_LOCKS, MAX_OPEN_ROWS, MAX_TRANSACTION_BYTES},
    plan::LockMode,
    row::Row,
    schema::TableOid,
    store::{Key, TableId},
};

#[derive(Default)]
struct Written {
    /// `None` for a row that is gone.
    by_key: HashMap<Key, Option<Row>>,
    keyless: Vec<Row>,
}

#[derive(Default)]
pub struct Pending {
    tables: Vec<(TableId, Written)>,
    /// Its changes so far, as the journal will have them.
    pub record: Vec<u8>,
    pub locked: Vec<(LockMode, Vec<u8>)>,
    pub deferred: Vec<Deferred>,
    held: Vec<Lockable>,
    /// The keys that rows have left, in order, and where the rows went.
    moves: Vec<(TableOid, Key, Option<Key>)>,
}

impl Pending {
    pub fn has_written(&self, table: TableId) -> bool {
        self.tables.iter().any(|(written, _)| *written == table)
    }

    /// Whether further steps belong in PostgreSQL.
    pub fn is_too_large(&self) -> bool {
        let rows: usize = self
            .tables
            .iter()
            .map(|(_, written)| written.by_key.len() + written.keyless.len())
            .sum();
        rows > MAX_OPEN_ROWS
            || self.record.len() > MAX_TRANSACTION_BYTES
            || self.held.len().max(self.locked.len()) > MAX_OPEN_LOCKS
    }

    pub fn held(&self) -> &[Lockable] {
        &self.held
    }

    /// Whether it takes away the row that had this key.
    pub fn vacates(&self, of: &Lockable) -> bool {
        let Lockable::Row(table, key) = of else {
            return false;
        };
        let mut moves = self.moves.iter();
        moves.any(|(moved_in, old, _)| (moved_in, old) == (table, key))
    }

    pub fn moves_rows(&self) -> bool {
        !self.moves.is_empty()
    }

    /// Once this has committed, a statement that waited follows its rows to their new keys, and
    /// does not mistake a new row under an old key for one of them.
    pub fn amend(&self, recheck: &mut Recheck) {
        for (_, old, new) in self
            .moves
            .iter()
            .filter(|(table, ..)| *table == recheck.table)
        {
            if recheck.keys.remove(old) {
                recheck.keys.extend(new.clone());
            }
        }
    }

    fn written(&mut self, table: TableId) -> &mut Written {
        let at = self
            .tables
            .iter()
            .position(|(written, _)| *written == table)
            .unwrap_or_else(|| {
                self.tables.push((table, Written::default()));
                self.tables.len() - 1
            });
        &mut self.tables[at].1
    }
}

impl Txn<'_> {
    /// Applies the earlier steps' changes to the `wanted` tables, unless rows have to be fetched.
    pub fn resume(
        &mut self,
        watch: &Watch,
        pending: &Pending,
        wanted: impl Fn(TableId) -> bool,
    ) -> Ran<()> {
        for (table_id, written) in pending.tables.iter().filter(|(table, _)| wanted(*table)) {
            let table = &mut self.store[*table_id];
            let keyed = written
                .by_key
                .iter()
                .map(|(key, row)| (Some(key), row.as_ref()));
            for (key, row) in keyed.chain(written.keyless.iter().map(|row| (None, Some(row)))) {
                let (id, undo) = match (key.and_then(|key| table.by_primary_key(key)), row.cloned())
                {
                    (Some(id), _) if table.is_absent(id) => {
                        watch.missed(table, id);
                        continue;
                    }
                    (Some(id), Some(row)) => {
                        (id, Undo::Replaced(table.overwrite(id, row, self.seq)))
                    }
                    (Some(id), None) => (id, Undo::Removed(table.remove(id, self.seq))),
                    (None, Some(row)) => (table.insert(row, self.seq), Undo::Inserted),
                    (None, None) => continue,
                };
                self.scratch.undo.push((*table_id, id, undo));
            }
        }
        self.resumed = self.scratch.undo.len();
        if watch.has_missed() {
            return Err(Stop::Absent);
        }
        Ok(())
    }

    /// Notes where this step's rows went, for [`Pending::amend`].
    pub fn note_moves(&self, pending: &mut Pending) {
        let changes = &self.scratch.undo[self.resumed..];
        // What a row became is what the next change to its slot found, or else what is there now.
        let mut later: HashMap<_, &[u8]> = HashMap::new();
        let start = pending.moves.len();
        for (table_id, id, undo) in changes.iter().rev() {
            let table = &self.store[*table_id];
            let (old, new) = match undo {
                Undo::Inserted => continue,
                Undo::Removed(old) => (old, None),
                Undo::Replaced(old) => (
                    old,
                    later.get(&(table.def.oid, *id)).copied().or(table.get(*id)),
                ),
            };
            later.insert((table.def.oid, *id), old);
            let (from, to) = (
                table.primary_key(old),
                new.and_then(|row| table.primary_key(row)),
            );
            pending.moves.extend(
                from.filter(|from| Some(from) != to.as_ref())
                    .map(|from| (table.def.oid, from, to)),
            );
        }
        pending.moves[start..].reverse();
    }

    /// Moves this step's changes and locks into `pending`, and takes all changes out of the store.
    pub fn suspend(mut self, pending: &mut Pending) {
        self.note_moves(pending);
        let changes = &self.scratch.undo[self.resumed..];
        for (table, _, undo) in changes {
            if let Undo::Replaced(old) | Undo::Removed(old) = undo {
                pending
                    .written(*table)
                    .by_key
                    .extend(self.store[*table].primary_key(old).map(|key| (key, None)));
            }
        }
        for (table_id, id, _) in changes {
            let (table, written) = (&self.store[*table_id], pending.written(*table_id));
            match table.get(*id).map(|row| (table.primary_key(row), row)) {
                Some((Some(key), row)) => drop(written.by_key.insert(key, Some(row.into()))),
                Some((None, row)) => written.keyless.push(row.into()),
                None => {}
            }
        }
        pending.record.extend_from_slice(&self.scratch.record);
        pending.locked.append(&mut self.locked);
        pending.deferred.append(&mut self.deferred);
        let me = self.me.expect("only an open transaction is suspended");
        for (of, hold) in self.taken.drain(..) {
            if self.locks.grant(&of, me, hold) {
                pending.held.push(of);
            }
        }
    }

    /// Readies the earlier steps, all of which have been resumed, to commit with this one.
    pub fn absorb(&mut self, pending: &mut Pending) {
        self.note_moves(pending);
        self.scratch.record.splice(..0, pending.record.drain(..));
    }
}
