//! Makes a new row, and checks what can be checked on the row alone.

use hmhybrid_value::{Result, Type, Value};
use smallvec::SmallVec;

use super::{Linked, Ran, Stop, violation};
use crate::{
    expr::Env,
    limits::{INDEXED_ELEMENT_BYTES, MAX_INDEXED_BYTES},
    plan::{Assignments, Rules, TableRef},
    row::{Field, Row},
    schema::{ColumnId, TableDef},
};

pub(super) type Values<'a> = SmallVec<[(ColumnId, Value<'a>); 8]>;

pub(super) fn evaluate<'a>(assignments: &'a Assignments, env: &Env<'a>) -> Result<Values<'a>> {
    let mut values = Values::with_capacity(assignments.len());
    for (column, expr) in assignments {
        values.push((*column, expr.eval(env)?));
    }
    values.sort_unstable_by_key(|(column, _)| *column);
    Ok(values)
}

pub(super) fn differ(fields: &[Field], old: &[u8], new: &[u8]) -> bool {
    fields.iter().any(|field| field.raw(old) != field.raw(new))
}

impl Linked {
    pub(super) fn rules(&self, table: TableRef) -> &Rules {
        self.plan.tables[table]
            .rules
            .as_ref()
            .expect("the plan writes the table")
    }

    pub(super) fn def(&self, table: TableRef) -> &TableDef {
        &self.plan.tables[table].def
    }

    /// Fills in a new row's generated columns, and checks what can be checked on the row alone.
    pub(super) fn complete(&self, table: TableRef, mut row: Row) -> Ran<Row> {
        let (def, rules) = (self.def(table), self.rules(table));
        if !rules.generated.is_empty() {
            let generated = def
                .layout
                .patch(&row, &evaluate(&rules.generated, &Env::default().on(&row))?);
            row = generated;
        }
        if let Some(field) = rules.not_null.iter().find(|field| field.is_null(&row)) {
            return Err(violation::not_null(def, field.column(), &row).into());
        }
        for (name, check) in &rules.checks {
            if matches!(check.of(&row)?, Value::Bool(false)) {
                return Err(violation::check(def, name, &row).into());
            }
        }
        Ok(row)
    }
}

/// About the most that a value takes up in PostgreSQL, beyond a fixed width.
fn stored_bytes(value: &Value<'_>, ty: Type) -> usize {
    match value {
        Value::Text(text) if ty.is_opaque() => {
            text.len() + text.matches([',', ':', '[', '{']).count() * INDEXED_ELEMENT_BYTES
        }
        Value::Text(text) => text.len(),
        Value::Bytes(bytes) => bytes.len(),
        Value::Numeric(number) => number.to_string().len(),
        _ => 0,
    }
}

/// Whether a long value fits an index depends on how well PostgreSQL compresses it, and which of
/// two indexes objects first on their order, so PostgreSQL decides.
pub(super) fn check_entries(rules: &Rules, row: &[u8]) -> Ran<()> {
    for entry in &rules.entries {
        let size = || -> Result<usize> {
            match &entry.predicate {
                Some(predicate) if !matches!(predicate.of(row)?, Value::Bool(true)) => Ok(0),
                _ => entry
                    .parts
                    .iter()
                    .map(|part| part.expr.of(row).map(|value| stored_bytes(&value, part.ty)))
                    .sum(),
            }
        };
        if !size().is_ok_and(|bytes| bytes <= MAX_INDEXED_BYTES) {
            return Err(Stop::Forward);
        }
    }
    Ok(())
}
