//! Changes to single rows: their checks, their locks, the undo log and the record for the journal.
//!
//! Invariant: whatever PostgreSQL would refuse at the flush is refused, or forwarded, here.

use std::collections::VecDeque;

use super::{
    Linked, Locks, Ran, Sequences, Stop, TxnId,
    check::{check_entries, differ},
    foreign::{Deferred, Event},
    locks::{Hold, Lockable, Need},
    violation,
};
use crate::{
    journal::record::{Flags, Op, write_change},
    limits::MAX_TRANSACTION_BYTES,
    plan::{LockMode, Set, TableRef, Unique},
    row::Row,
    schema::SequenceOid,
    store::{CommitSeq, Key, Place, RowId, Store, Table, TableId},
};

pub(super) enum Undo {
    Inserted,
    Replaced(Row),
    Removed(Row),
}

/// Buffers that one transaction after another reuses.
#[derive(Default)]
pub struct Scratch {
    pub(super) undo: Vec<(TableId, RowId, Undo)>,
    pub(super) record: Vec<u8>,
    pub(super) draws: Vec<(SequenceOid, i64)>,
    pub(super) events: VecDeque<Event>,
}

/// A transaction during one hold of the store's lock. Dropping it undoes what it has not committed.
pub struct Txn<'a> {
    pub(super) store: &'a mut Store,
    pub(super) scratch: &'a mut Scratch,
    pub(super) sequences: &'a mut Sequences,
    pub(super) locks: &'a mut Locks,
    /// Set if it can outlive this hold, and so has to take locks.
    pub(super) me: Option<TxnId>,
    /// What it will be if it commits.
    pub(super) seq: CommitSeq,
    /// For the next change that is recorded.
    pub(super) flags: Flags,
    pub(super) taken: Vec<(Lockable, Hold)>,
    /// The rows that it has locked without writing, each as the record of a delete.
    pub(super) locked: Vec<(LockMode, Vec<u8>)>,
    pub(super) deferred: Vec<Deferred>,
    /// Where the undo log ended once an open transaction's earlier steps had been applied.
    pub(super) resumed: usize,
}

impl<'a> Txn<'a> {
    pub fn new(
        store: &'a mut Store,
        scratch: &'a mut Scratch,
        sequences: &'a mut Sequences,
        locks: &'a mut Locks,
        me: Option<TxnId>,
        seq: CommitSeq,
    ) -> Txn<'a> {
        scratch.record.clear();
        scratch.draws.clear();
        let (taken, locked, deferred) = Default::default();
        Txn {
            store,
            scratch,
            sequences,
            locks,
            me,
            seq,
            flags: Flags::default(),
            taken,
            locked,
            deferred,
            resumed: 0,
        }
    }

    pub(super) fn table(&self, linked: &Linked, table: TableRef) -> &Table {
        &self.store[linked.tables[table]]
    }

    /// Whether locks need a thought at all.
    fn contended(&self) -> bool {
        self.me.is_some() || !self.locks.is_empty()
    }

    pub(super) fn await_holders(&self, of: &Lockable, need: Need) -> Ran<()> {
        match self.locks.holders(of).blocking(self.me, need).next() {
            Some(_) => Err(Stop::Locked(of.clone().into(), need)),
            None => Ok(()),
        }
    }

    pub(super) fn row_lock(&self, table: TableId, id: RowId) -> Option<Lockable> {
        let table = &self.store[table];
        self.contended()
            .then(|| table.primary_key_of(id))?
            .map(|key| Lockable::Row(table.def.oid, key))
    }

    fn take(&mut self, of: Lockable, hold: Hold) -> Ran<()> {
        self.await_holders(&of, Need::Lock(hold.mode))?;
        self.taken.extend(self.me.map(|_| (of, hold)));
        Ok(())
    }

    pub(super) fn lock(
        &mut self,
        table: TableId,
        id: RowId,
        mode: LockMode,
        wrote: bool,
    ) -> Ran<()> {
        self.row_lock(table, id)
            .map_or(Ok(()), |row| self.take(row, Hold { mode, wrote }))
    }

    /// The row that has `row`'s value in a unique index, once no other transaction can change that.
    pub(super) fn rival(
        &self,
        linked: &Linked,
        table: TableRef,
        unique: &Unique,
        row: &[u8],
    ) -> Ran<Option<(Key, Option<RowId>)>> {
        let index = self
            .table(linked, table)
            .index(linked.indexes[unique.index]);
        let Some(key) = index.spec.key_of(row)? else {
            return Ok(None);
        };
        let found = index.rows(&key).next();
        if !self.locks.is_empty() {
            self.await_holders(
                &Lockable::Value(linked.def(table).oid, unique.position, key.clone()),
                Need::Outcome,
            )?;
            if let Some(row) = found.and_then(|id| self.row_lock(linked.tables[table], id)) {
                self.await_holders(&row, Need::Outcome)?;
            }
        }
        Ok(Some((key, found)))
    }

    /// `own` is the row that `row` replaces.
    fn claim_unique(
        &mut self,
        linked: &Linked,
        table: TableRef,
        unique: &Unique,
        row: &[u8],
        own: Option<RowId>,
    ) -> Ran<()> {
        match self.rival(linked, table, unique, row)? {
            Some((key, None)) if self.me.is_some() => {
                let value = Lockable::Value(linked.def(table).oid, unique.position, key);
                self.take(
                    value,
                    Hold {
                        mode: LockMode::Update,
                        wrote: true,
                    },
                )
            }
            Some((_, found @ Some(_))) if found != own => {
                let spec = &linked.plan.indexes[unique.index].1;
                Err(violation::unique(linked.def(table), unique.position, spec, row).into())
            }
            _ => Ok(()),
        }
    }

    /// `row` has been through [`Linked::complete`], as has `new` below.
    pub(super) fn insert(&mut self, linked: &Linked, table: TableRef, row: Row) -> Ran<RowId> {
        let rules = linked.rules(table);
        check_entries(rules, &row)?;
        for unique in &rules.uniques {
            self.claim_unique(linked, table, unique, &row, None)?;
        }
        let stored = &mut self.store[linked.tables[table]];
        if stored.is_full() {
            return Err(Stop::Forward);
        }
        write_change(
            &mut self.scratch.record,
            Op::Insert,
            self.flags.next(),
            stored,
            &row,
            &row,
            &rules.stored,
        );
        let id = stored.insert(row, self.seq);
        self.scratch
            .events
            .extend((0..rules.parents.len()).map(|parent| Event::Refers { table, id, parent }));
        self.changed(linked.tables[table], id, Undo::Inserted)
            .map(|()| id)
    }

    /// `alone` has the flusher treat it as a change of key even if the key stays.
    pub(super) fn update(
        &mut self,
        linked: &Linked,
        table: TableRef,
        id: RowId,
        new: Row,
        set: &Set,
        alone: bool,
    ) -> Ran<()> {
        let (rules, table_id) = (linked.rules(table), linked.tables[table]);
        if self.contended() {
            let keys_change = differ(&rules.key_fields, self.store[table_id].row(id), &new);
            self.lock(
                table_id,
                id,
                if keys_change {
                    LockMode::Update
                } else {
                    LockMode::NoKeyUpdate
                },
                true,
            )?;
        }
        check_entries(rules, &new)?;
        for unique in rules
            .uniques
            .iter()
            .filter(|unique| !unique.columns.is_disjoint(&set.changing))
        {
            self.claim_unique(linked, table, unique, &new, Some(id))?;
        }
        let stored = &mut self.store[table_id];
        let old = stored.replace(id, new, set.changing.iter().copied(), self.seq);
        let (new, record) = (stored.row(id), &mut self.scratch.record);
        let rekeyed = differ(&rules.referenced, &old, new);
        if set.rekeys && (rekeyed || alone) {
            write_change(
                record,
                Op::Update,
                self.flags.next().alone(),
                stored,
                &old,
                new,
                &set.journalled,
            );
        } else if rekeyed {
            write_change(
                record,
                Op::Delete,
                self.flags.next(),
                stored,
                &old,
                &old,
                &[],
            );
            write_change(
                record,
                Op::Insert,
                self.flags.next(),
                stored,
                new,
                new,
                &rules.stored,
            );
        } else {
            write_change(
                record,
                Op::Update,
                self.flags.next(),
                stored,
                new,
                new,
                &set.journalled,
            );
        }
        for (child, _) in rules
            .children
            .iter()
            .enumerate()
            .filter(|(_, child)| differ(&child.children.fields, &old, new))
        {
            self.scratch.events.push_back(Event::Released {
                table,
                child,
                old: old.clone(),
                new: Some(new.into()),
            });
        }
        // A deferred check finds its row by key, so a new key needs a new check.
        let to_check = rules
            .parents
            .iter()
            .enumerate()
            .filter(|(_, parent)| rekeyed || differ(&parent.parent.fields, &old, new));
        self.scratch
            .events
            .extend(to_check.map(|(parent, _)| Event::Refers { table, id, parent }));
        self.changed(table_id, id, Undo::Replaced(old))
    }

    pub(super) fn delete(&mut self, linked: &Linked, table: TableRef, id: RowId) -> Ran<()> {
        let table_id = linked.tables[table];
        self.lock(table_id, id, LockMode::Update, true)?;
        let stored = &mut self.store[table_id];
        let old = stored.remove(id, self.seq);
        write_change(
            &mut self.scratch.record,
            Op::Delete,
            self.flags.next(),
            stored,
            &old,
            &old,
            &[],
        );
        for child in 0..linked.rules(table).children.len() {
            self.scratch.events.push_back(Event::Released {
                table,
                child,
                old: old.clone(),
                new: None,
            });
        }
        self.changed(table_id, id, Undo::Removed(old))
    }

    fn changed(&mut self, table: TableId, id: RowId, undo: Undo) -> Ran<()> {
        self.scratch.undo.push((table, id, undo));
        if self.scratch.record.len() > MAX_TRANSACTION_BYTES {
            Err(Stop::Forward)
        } else {
            Ok(())
        }
    }

    pub(super) fn undo_to(&mut self, length: usize) {
        // Nothing is left of these changes for a reader to wait for.
        let never = CommitSeq::default();
        for (table, id, undo) in self.scratch.undo.drain(length..).rev() {
            let table = &mut self.store[table];
            match undo {
                Undo::Inserted => drop(table.remove(id, never)),
                Undo::Removed(row) => drop(table.insert(row, never)),
                Undo::Replaced(row) => drop(table.overwrite(id, row, never)),
            }
        }
    }

    /// Puts back the sequence values drawn after the first `count`, for another try to draw.
    pub fn undraw_to(&mut self, count: usize) {
        for (sequence, value) in self.scratch.draws.drain(count..).rev() {
            self.sequences.undraw(sequence, value);
        }
    }

    /// The rows that it has inserted (`true`) and removed, in order.
    pub fn turnover(&self) -> impl Iterator<Item = (Place, bool)> {
        self.scratch.undo.iter().filter_map(|(table, id, undo)| {
            let table = &self.store[*table];
            (table.can_evict() && !matches!(undo, Undo::Replaced(_)))
                .then_some((Place(table.layout_id, *id), matches!(undo, Undo::Inserted)))
        })
    }

    /// Starts the record with `receipt`, so that it is journalled even if nothing changed.
    pub fn enclose(&mut self, receipt: Vec<u8>) {
        self.scratch.record.splice(..0, receipt);
    }

    /// Keeps the changes, and passes their record to `journal` if there are any.
    pub fn commit(self, journal: impl FnOnce(&[u8])) {
        if !self.scratch.record.is_empty() {
            journal(&self.scratch.record);
        }
        for (table, id, _) in self.scratch.undo.drain(..) {
            let table = &mut self.store[table];
            table.note_commit(id, self.seq);
            if !table.keeps_rows {
                table.remove(id, self.seq);
            }
        }
    }
}

impl Drop for Txn<'_> {
    fn drop(&mut self) {
        self.undo_to(0);
    }
}
