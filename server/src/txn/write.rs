//! A writing transaction: changes in place, an undo log, and the record for the journal.
//!
//! Invariant: whatever PostgreSQL would refuse at the flush is refused, or forwarded, here.

use hmhybrid_value::{Result, Type, Value};
use smallvec::SmallVec;

use super::{Answer, Context, Linked, Param, Ran, Stop, violation, visit};
use crate::{
    expr::Env,
    journal::record::{Op, write_change},
    limits::{INDEXED_ELEMENT_BYTES, MAX_INDEXED_BYTES, MAX_TRANSACTION_BYTES},
    plan::{Action, Assignments, Rules, Scan},
    row::{Field, Row},
    schema::{ColumnId, TableDef},
    store::{CommitSeq, RowId, Store, TableId},
};

enum Undo {
    Inserted(RowId),
    Replaced(RowId, Row),
    Removed(Row),
}

/// Buffers that one transaction after another reuses.
#[derive(Default)]
pub struct Scratch {
    undo: Vec<(TableId, Undo)>,
    record: Vec<u8>,
}

/// Dropping it without a commit undoes it.
pub struct Txn<'a> {
    store: &'a mut Store,
    scratch: &'a mut Scratch,
    seq: CommitSeq,
}

type Values<'a> = SmallVec<[(ColumnId, Value<'a>); 8]>;

fn evaluate<'a>(assignments: &'a Assignments, env: &Env<'a>) -> Result<Values<'a>> {
    let mut values = Values::with_capacity(assignments.len());
    for (column, expr) in assignments {
        values.push((*column, expr.eval(env)?));
    }
    values.sort_unstable_by_key(|(column, _)| *column);
    Ok(values)
}

/// About the most that a value takes up in PostgreSQL.
fn stored_bytes(field: Field, row: &[u8]) -> usize {
    let raw = field.raw(row).unwrap_or_default();
    let elements = match field.ty {
        Type::Opaque(_) => raw.iter().filter(|byte| b",:[{".contains(byte)).count(),
        _ => 0,
    };
    raw.len() + elements * INDEXED_ELEMENT_BYTES
}

fn enforce(rules: &Rules, table: &TableDef, row: &[u8]) -> Ran<()> {
    if let Some(field) = rules.not_null.iter().find(|field| field.is_null(row)) {
        return Err(violation::not_null(table, field.column(), row).into());
    }
    for (name, check) in &rules.checks {
        if check.truth(&Env::default().on(row))? == Some(false) {
            return Err(violation::check(table, name, row).into());
        }
    }
    // Whether a long value fits an index depends on how well PostgreSQL compresses it.
    for fields in &rules.indexed {
        let bytes: usize = fields.iter().map(|&f| stored_bytes(f, row)).sum();
        if bytes > MAX_INDEXED_BYTES {
            return Err(Stop::Forward);
        }
    }
    Ok(())
}

impl<'a> Txn<'a> {
    /// Starts the transaction that, if it commits, will be `seq`.
    pub fn new(store: &'a mut Store, scratch: &'a mut Scratch, seq: CommitSeq) -> Txn<'a> {
        scratch.record.clear();
        Txn {
            store,
            scratch,
            seq,
        }
    }

    pub fn run(&mut self, context: &mut Context, linked: &Linked, params: &[Param]) -> Ran<Answer> {
        if !linked.plan.writes() {
            return context.read(self.store, linked, params);
        }
        context.call(linked, params, |context, env, answer| {
            let mut done = |row: &[u8]| {
                answer.affected += 1;
                context.emit(&linked.plan, &env.on(row), answer)
            };
            let (table, layout) = (linked.table, &linked.plan.table.layout);
            match &linked.plan.action {
                Action::Insert { rows, rules } => {
                    // PostgreSQL computes the whole VALUES list before it inserts any of it.
                    let built = rows
                        .iter()
                        .map(|row| Ok(layout.build(&evaluate(row, env)?)));
                    for row in built.collect::<Result<SmallVec<[Row; 1]>>>()? {
                        let id = self.insert(table, row, rules)?;
                        done(self.store[table].row(id))?;
                    }
                }
                Action::Update { scan, set, rules } => {
                    for id in self.matches(linked, scan, env)? {
                        let old = self.store[table].row(id);
                        let new = layout.patch(old, &evaluate(set, &env.on(old))?);
                        self.update(table, id, new, set, rules)?;
                        done(self.store[table].row(id))?;
                    }
                }
                Action::Delete(scan) => {
                    for id in self.matches(linked, scan, env)? {
                        done(self.store[table].row(id))?;
                        self.delete(table, id)?;
                    }
                }
                Action::Select(_) => unreachable!("reads returned above"),
            }
            Ok(())
        })
    }

    fn matches(&self, linked: &Linked, scan: &Scan, env: &Env<'_>) -> Ran<SmallVec<[RowId; 4]>> {
        let mut ids = SmallVec::new();
        visit(
            &self.store[linked.table],
            scan,
            linked.index,
            env,
            |id, _| {
                ids.push(id);
                Ok(())
            },
        )?;
        Ok(ids)
    }

    fn insert(&mut self, table_id: TableId, row: Row, rules: &Rules) -> Ran<RowId> {
        let table = &mut self.store[table_id];
        enforce(rules, &table.def, &row)?;
        if table.is_full() {
            return Err(Stop::Forward);
        }
        let (id, clash) = table.insert(row, self.seq);
        let all = 0..table.def.columns.len();
        write_change(
            &mut self.scratch.record,
            Op::Insert,
            table,
            table.row(id),
            all,
        );
        let clash = clash.map(|key| violation::unique(&table.def, key, table.row(id)));
        self.changed(table_id, Undo::Inserted(id), clash)?;
        Ok(id)
    }

    fn update(
        &mut self,
        table_id: TableId,
        id: RowId,
        new: Row,
        set: &Assignments,
        rules: &Rules,
    ) -> Ran<()> {
        let table = &mut self.store[table_id];
        enforce(rules, &table.def, &new)?;
        let assigned = set.iter().map(|(column, _)| *column);
        let (old, clash) = table.replace(id, new, assigned.clone(), self.seq);
        let (new, record) = (table.row(id), &mut self.scratch.record);
        let mut key = table
            .def
            .primary_key()
            .iter()
            .map(|&column| table.def.field(column));
        if key.all(|field| field.raw(&old) == field.raw(new)) {
            write_change(record, Op::Update, table, new, assigned);
        } else {
            write_change(record, Op::Delete, table, &old, 0..0);
            write_change(record, Op::Insert, table, new, 0..table.def.columns.len());
        }
        let clash = clash.map(|key| violation::unique(&table.def, key, new));
        self.changed(table_id, Undo::Replaced(id, old), clash)
    }

    fn delete(&mut self, table_id: TableId, id: RowId) -> Ran<()> {
        let table = &mut self.store[table_id];
        let old = table.remove(id, self.seq);
        write_change(&mut self.scratch.record, Op::Delete, table, &old, 0..0);
        self.changed(table_id, Undo::Removed(old), None)
    }

    fn changed(
        &mut self,
        table: TableId,
        undo: Undo,
        clash: Option<hmhybrid_value::Error>,
    ) -> Ran<()> {
        self.scratch.undo.push((table, undo));
        match clash {
            Some(error) => Err(error.into()),
            None if self.scratch.record.len() > MAX_TRANSACTION_BYTES => Err(Stop::Forward),
            None => Ok(()),
        }
    }

    /// Keeps the changes, and passes their record to `journal` if there are any.
    pub fn commit(self, journal: impl FnOnce(&[u8])) {
        if !self.scratch.undo.is_empty() {
            journal(&self.scratch.record);
        }
        for (table, _) in self.scratch.undo.drain(..) {
            self.store[table].last_commit = self.seq;
        }
    }
}

impl Drop for Txn<'_> {
    fn drop(&mut self) {
        while let Some((table, undo)) = self.scratch.undo.pop() {
            let table = &mut self.store[table];
            match undo {
                Undo::Inserted(id) => drop(table.remove(id, self.seq)),
                Undo::Removed(row) => drop(table.insert(row, self.seq)),
                Undo::Replaced(id, row) => {
                    drop(table.replace(id, row, 0..table.def.columns.len(), self.seq));
                }
            }
        }
    }
}
