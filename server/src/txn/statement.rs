//! Whole statements that write or lock.
//!
//! Each reads all that it needs before it changes anything, so its subqueries see the tables as
//! they were when it began.

use std::sync::Arc;

use hashbrown::HashSet;
use hmhybrid_value::{Code, Error, Result};
use smallvec::SmallVec;

use super::{
    Answer, Context, Linked, Param, Ran, Stop, Txn,
    check::evaluate,
    locks::{Lockable, Need},
    scan::Reader,
};
use crate::{
    expr::{Env, Term},
    journal::record::{Flags, Op, write_change},
    plan::{Action, Join, LockMode, Locking, Query, Set, Target, WhenLocked},
    row::Row,
    schema::TableOid,
    store::{Key, RowId},
};

/// The rows that a statement matched before it had to wait. As in PostgreSQL, it tests these again
/// afterwards, and takes no others.
pub struct Recheck {
    pub table: TableOid,
    pub keys: HashSet<Key>,
}

/// What all parts of one statement's run refer to.
#[derive(Clone, Copy)]
pub(super) struct Run<'a> {
    pub context: &'a Context,
    pub linked: &'a Linked,
    pub env: &'a Env<'a>,
    only: Option<&'a Recheck>,
}

impl Txn<'_> {
    /// Runs one call, or none of it. `recheck` is kept from one try of a call to the next.
    pub fn run(
        &mut self,
        context: &Context,
        linked: &Arc<Linked>,
        params: &[Param],
        recheck: &mut Option<Recheck>,
    ) -> Ran<Answer> {
        if linked.plan.is_plain_read() {
            return context.read(self.store, linked, params);
        }
        let (undo, record, draws) = (
            self.scratch.undo.len(),
            self.scratch.record.len(),
            self.scratch.draws.len(),
        );
        let (taken, locked, deferred) = (self.taken.len(), self.locked.len(), self.deferred.len());
        let start = context.watch.mark();
        self.scratch.events.clear();
        self.flags = Flags::FIRST;
        context.call(linked, params, |env, answer| {
            let run = Run {
                context,
                linked,
                env,
                only: recheck.as_ref(),
            };
            let acted = match &linked.plan.action {
                Action::Select(query, locking) => self.select(
                    run,
                    query,
                    locking.expect("plain reads returned above"),
                    answer,
                ),
                Action::Insert(insert) => self.insert_rows(run, insert, answer),
                Action::Update { target, set } => self.update_rows(run, target, set, answer),
                Action::Delete(target) => self.delete_rows(run, target, answer),
            };
            let acted = acted.and_then(|()| self.follow_keys(context, linked));
            let Err(stop) = context.watch.whole(acted) else {
                context
                    .watch
                    .wrote(start, self.store, linked, &self.scratch.undo[undo..]);
                *recheck = None;
                return Ok(());
            };
            self.undo_to(undo);
            self.scratch.record.truncate(record);
            self.deferred.truncate(deferred);
            if matches!(stop, Stop::Absent) {
                // With all rows at hand, it might have locked others.
                self.taken.truncate(taken);
                self.locked.truncate(locked);
            }
            // The rows locked so far stay locked, or a wide statement might never get them all.
            self.taken
                .extract_if(taken.., |(of, _)| matches!(of, Lockable::Value(..)))
                .for_each(drop);
            self.taken[taken..]
                .iter_mut()
                .for_each(|(_, hold)| hold.wrote = false);
            // A failed statement uses up its values in PostgreSQL too.
            if !matches!(stop, Stop::Failed(_)) {
                self.undraw_to(draws);
            }
            if matches!(stop, Stop::Locked(..)) && self.me.is_some() {
                *recheck = context.watch.whole(self.to_recheck(run))?;
            }
            Err(stop)
        })
    }

    /// `None` if the statement is to start afresh, as though it had arrived later. That is right
    /// where PostgreSQL would go on to further rows, or keep its first view of other tables.
    fn to_recheck(&self, run: Run<'_>) -> Ran<Option<Recheck>> {
        let plan = &run.linked.plan;
        let join = match &plan.action {
            _ if plan
                .lists
                .iter()
                .any(|list| matches!(list, crate::plan::ListPlan::Query(_))) =>
            {
                return Ok(None);
            }
            Action::Update { target, .. } | Action::Delete(target) => &target.join,
            Action::Select(query, _) if query.limit.is_none() && query.offset.is_none() => {
                &query.join
            }
            _ => return Ok(None),
        };
        let (table, mut keys) = (self.table(run.linked, 0), HashSet::new());
        self.matches(run, join, |env, _| {
            keys.extend(table.primary_key(env.rows[0]));
            Ok(())
        })?;
        Ok(Some(Recheck {
            table: table.def.oid,
            keys,
        }))
    }

    fn is_candidate(&self, run: Run<'_>, id: RowId) -> bool {
        let table = self.table(run.linked, 0);
        run.only.is_none_or(|only| {
            table
                .primary_key(table.row(id))
                .is_some_and(|key| only.keys.contains(&key))
        })
    }

    fn matches(
        &self,
        run: Run<'_>,
        join: &Join,
        mut each: impl FnMut(&Env<'_>, RowId) -> Result<()>,
    ) -> Ran<()> {
        let reader = Reader::new(self.store, run.linked, run.context);
        reader.join(join, &reader.env(run.env), &mut |env, id| {
            let id = id.expect("a target is one table");
            if self.is_candidate(run, id) {
                each(env, id)?;
            }
            Ok(true)
        })
    }

    /// Counts a written row, and adds what RETURNING says of it.
    pub(super) fn report(
        &self,
        run: Run<'_>,
        returning: &[Term],
        id: RowId,
        answer: &mut Answer,
    ) -> Result<()> {
        answer.affected += 1;
        if returning.is_empty() {
            return Ok(());
        }
        answer.rows += 1;
        run.context.emit(
            returning,
            &run.env.on(self.table(run.linked, 0).row(id)),
            &mut answer.cells,
        )
    }

    /// Locks a row that no write of this statement will, so that a move to PostgreSQL must.
    pub(super) fn lock_only(&mut self, linked: &Linked, id: RowId, mode: LockMode) -> Ran<()> {
        self.lock(linked.tables[0], id, mode, false)?;
        if self.me.is_some() {
            let (table, mut record) = (self.table(linked, 0), Vec::new());
            write_change(
                &mut record,
                Op::Delete,
                Flags::FIRST,
                table,
                table.row(id),
                &[],
                &[],
            );
            self.locked.push((mode, record));
        }
        Ok(())
    }

    fn select(
        &mut self,
        run: Run<'_>,
        query: &Query,
        locking: Locking,
        answer: &mut Answer,
    ) -> Ran<()> {
        let (table, mut ids) = (self.table(run.linked, 0), Vec::new());
        let mut admit = |id| {
            if !self.is_candidate(run, id) {
                return Ok(false);
            }
            let row = self.row_lock(run.linked.tables[0], id);
            let locked =
                row.and_then(|row| self.await_holders(&row, Need::Lock(locking.mode)).err());
            match (locked, locking.when_locked) {
                (None, _) => ids.push(id),
                (Some(locked), WhenLocked::Wait) => return Err(locked),
                (Some(_), WhenLocked::Skip) => return Ok(false),
                (Some(_), WhenLocked::Fail) => {
                    let message = format!(
                        "could not obtain lock on row in relation \"{}\"",
                        table.def.name
                    );
                    return Err(Error::new(Code::LOCK_TIMEOUT, message).into());
                }
            }
            Ok(true)
        };
        let reader = Reader::new(self.store, run.linked, run.context);
        let rows = reader.select(
            query,
            &reader.env(run.env),
            usize::MAX,
            Some(&mut admit),
            &mut answer.cells,
        );
        ids.into_iter()
            .try_for_each(|id| self.lock_only(run.linked, id, locking.mode))?;
        answer.rows = rows?;
        Ok(())
    }

    fn delete_rows(&mut self, run: Run<'_>, target: &Target, answer: &mut Answer) -> Ran<()> {
        let mut ids = SmallVec::<[RowId; 4]>::new();
        self.matches(run, &target.join, |_, id| {
            ids.push(id);
            Ok(())
        })?;
        for id in ids {
            self.lock(run.linked.tables[0], id, LockMode::Update, true)?;
            self.report(run, &target.returning, id, answer)?;
            self.delete(run.linked, 0, id)?;
        }
        Ok(())
    }

    fn update_rows(
        &mut self,
        run: Run<'_>,
        target: &Target,
        set: &Set,
        answer: &mut Answer,
    ) -> Ran<()> {
        let (linked, layout) = (run.linked, &run.linked.def(0).layout);
        let mut rows = SmallVec::<[(RowId, Row); 1]>::new();
        self.matches(run, &target.join, |env, id| {
            let new = layout.patch(env.rows[0], &evaluate(&set.values, env)?);
            super::spend(&run.context.bytes_left, new.len()).map(|()| rows.push((id, new)))
        })?;
        let several = rows.len() > 1;
        let ids: HashSet<RowId> = rows.iter().map(|(id, _)| *id).filter(|_| several).collect();
        let rows = rows
            .into_iter()
            .map(|(id, new)| Ok((id, linked.complete(0, new)?)));
        let rows = rows.collect::<Ran<SmallVec<[_; 1]>>>()?;
        // PostgreSQL checks uniqueness row by row, so `SET n = n + 1` depends on its row order.
        for unique in linked.rules(0).uniques.iter().filter(|_| several) {
            let index = self.table(linked, 0).index(linked.indexes[unique.index]);
            for (id, new) in &rows {
                let holder = index
                    .spec
                    .key_of(new)?
                    .and_then(|key| index.rows(&key).next());
                if holder.is_some_and(|holder| holder != *id && ids.contains(&holder)) {
                    return Err(Stop::Forward);
                }
            }
        }
        for (id, new) in rows {
            self.update(linked, 0, id, new, set, several)?;
            self.report(run, &target.returning, id, answer)?;
        }
        Ok(())
    }
}
