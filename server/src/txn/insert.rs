//! INSERT, with its defaults drawn from sequences, and ON CONFLICT.

use hashbrown::HashSet;
use hmhybrid_value::{Code, Error, Result};
use smallvec::SmallVec;

use super::{
    Answer, Ran, Stop, Txn,
    check::{Values, evaluate},
    scan::Reader,
    statement::Run,
};
use crate::{
    expr::Env,
    plan::{Insert, LockMode, NewRow, OnConflict},
    row::Row,
    store::RowId,
};

impl Txn<'_> {
    pub(super) fn insert_rows(
        &mut self,
        run: Run<'_>,
        insert: &Insert,
        answer: &mut Answer,
    ) -> Ran<()> {
        let (linked, layout) = (run.linked, &run.linked.def(0).layout);
        // PostgreSQL computes the whole VALUES list before it inserts any of it.
        let reader = Reader::new(self.store, linked, run.context);
        let env = reader.env(run.env);
        let built = insert
            .rows
            .iter()
            .map(|row| Ok(layout.build(&evaluate(&row.values, &env)?)));
        let built = match built.collect::<Result<SmallVec<[Row; 1]>>>() {
            // What is computed from a subquery fails later than the rest.
            Err(_) if !linked.plan.lists.is_empty() => return Err(Stop::Forward),
            built => built?,
        };
        let mut written = HashSet::new();
        for (row, plan) in built.into_iter().zip(&insert.rows) {
            let row = linked.complete(0, self.draw(run, plan, row)?)?;
            let id = match &insert.on_conflict {
                None => Some(self.insert(linked, 0, row)?),
                Some(clause) => self
                    .upsert(run, clause, row, &written)?
                    .inspect(|&id| written.extend([id])),
            };
            id.map_or(Ok(()), |id| self.report(run, &insert.returning, id, answer))?;
        }
        Ok(())
    }

    fn draw(&mut self, run: Run<'_>, plan: &NewRow, row: Row) -> Ran<Row> {
        if plan.drawn.is_empty() {
            return Ok(row);
        }
        let mut values = Values::new();
        for (column, sequence, expr) in &plan.drawn {
            let drawn = self
                .sequences
                .draw(*sequence)
                .ok_or(Stop::Exhausted(*sequence))?;
            self.scratch.draws.push((*sequence, drawn));
            values.push((*column, expr.eval(&Env { drawn, ..*run.env })?));
        }
        Ok(run.linked.def(0).layout.patch(&row, &values))
    }

    /// Returns the row that was inserted or updated, if any was.
    fn upsert(
        &mut self,
        run: Run<'_>,
        clause: &OnConflict,
        row: Row,
        written: &HashSet<RowId>,
    ) -> Ran<Option<RowId>> {
        let linked = run.linked;
        let mut rivals = clause
            .arbiters
            .iter()
            .map(|&at| self.rival(linked, 0, &linked.rules(0).uniques[at], &row));
        let conflict = rivals
            .find_map(|rival| rival.map(|found| found?.1).transpose())
            .transpose()?;
        let (id, (set, condition)) = match (conflict, &clause.update) {
            (None, _) => return self.insert(linked, 0, row).map(Some),
            (Some(_), None) => return Ok(None),
            (Some(id), Some(update)) => (id, update),
        };
        if run.context.watch.row(self.table(linked, 0), id)?.is_none() {
            return Ok(None);
        }
        if written.contains(&id) {
            return Err(Error::new(Code::CARDINALITY, "ON CONFLICT DO UPDATE command cannot affect row a second time")
                .hint("Ensure that no rows proposed for insertion within the same command have duplicate constrained values.")
                .into());
        }
        let sets_key = linked
            .rules(0)
            .key_fields
            .iter()
            .any(|field| set.changing.contains(&field.column()));
        let mode = if sets_key {
            LockMode::Update
        } else {
            LockMode::NoKeyUpdate
        };
        self.lock(linked.tables[0], id, mode, false)?;
        let mut env = run.env.on(self.table(linked, 0).row(id));
        env.rows[1] = &row;
        if !super::scan::passes(condition, &env, true)? {
            return self.lock_only(linked, id, mode).map(|()| None);
        }
        let new = linked
            .def(0)
            .layout
            .patch(env.rows[0], &evaluate(&set.values, &env)?);
        self.update(linked, 0, id, linked.complete(0, new)?, set, false)
            .map(|()| Some(id))
    }
}
