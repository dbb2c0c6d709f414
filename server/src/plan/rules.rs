//! Compiles a table's own constraints: generated columns, checks and indexes.
//!
//! Invariant: whatever PostgreSQL evaluates when a row is flushed is evaluated before the
//! acknowledgement, and must come out the same then.

use hmhybrid_value::Type;

use super::{
    Assignments, DiskEntry, Halt, Planned, Planner, Rules, TableRef, Unique, because,
    foreign::Writes, hoist::fold, reject, typing::Typed,
};
use crate::{
    expr::{Expr, Term},
    schema::{DiskIndex, IndexPart},
    store::{Form, IndexSpec},
};

impl Planner<'_> {
    fn own_sql(&mut self, table: TableRef, sql: &str) -> Planned<Typed> {
        let typed = self.stored_sql(self.table_scope(table), sql)?;
        reject(&[(
            !typed.expr.is_fixed_by_row(),
            "an expression that depends on more than the row",
        )])?;
        Ok(typed)
    }

    fn own_condition(&mut self, table: TableRef, sql: &str) -> Planned<Expr> {
        let typed = self.own_sql(table, sql)?;
        self.coerce(typed, Type::Bool).map(fold)
    }

    pub(super) fn generated(&mut self, table: TableRef) -> Planned<Assignments> {
        let def = self.def(table);
        let mut generated = Assignments::new();
        for (at, column) in def
            .columns
            .iter()
            .enumerate()
            .filter(|(_, column)| column.generated)
        {
            let typed = self.own_sql(table, column.default.as_deref().unwrap_or_default());
            let expr = typed.and_then(|typed| self.assign(typed, column));
            generated.push((
                at,
                fold(expr.map_err(|halt| halt.within(format!("column \"{}\"", column.name)))?),
            ));
        }
        Ok(generated)
    }

    /// An index's predicate and parts.
    fn disk_index(
        &mut self,
        table: TableRef,
        index: &DiskIndex,
    ) -> Planned<(Option<Expr>, Vec<Term>)> {
        let mut compile = || {
            let predicate = index
                .predicate
                .as_ref()
                .map(|sql| self.own_condition(table, sql))
                .transpose()?;
            let mut parts = Vec::new();
            for part in &index.parts {
                let typed = match part {
                    IndexPart::Column(column) => self.column(table, 0, *column),
                    IndexPart::Expression(sql) => self.own_sql(table, sql)?,
                };
                let Term { expr, ty } = self.term(typed)?;
                parts.push(Term {
                    expr: fold(expr),
                    ty,
                });
            }
            if index.unique {
                let key = &parts[..index.key_parts];
                key.iter()
                    .try_for_each(|term| self.equatable(term.ty).map(drop))?;
                // A row that is in the table already has to be indexed, come what may.
                let unsure = key
                    .iter()
                    .map(|term| &term.expr)
                    .chain(&predicate)
                    .any(Expr::can_defer);
                reject(&[(unsure, "this expression")])?;
            }
            Ok((predicate, parts))
        };
        compile().map_err(|halt: Halt| halt.within(format!("index \"{}\"", index.name)))
    }

    fn unique_spec(&mut self, table: TableRef, index: &DiskIndex) -> Planned<IndexSpec> {
        let (predicate, mut key) = self.disk_index(table, index)?;
        key.truncate(index.key_parts);
        let conditions = predicate.map(Expr::conjuncts).unwrap_or_default();
        Ok(IndexSpec {
            unique: true,
            ..IndexSpec::new(key, conditions, Form::Hash)
        })
    }

    /// The unique indexes that a search may use.
    pub(super) fn usable_uniques(&mut self, table: TableRef) -> Planned<Vec<IndexSpec>> {
        let mut specs = Vec::new();
        for index in self.def(table).indexes.iter().filter(|index| index.unique) {
            match self.unique_spec(table, index) {
                Err(Halt::Unsupported(_)) => {}
                spec => specs.push(spec?),
            }
        }
        Ok(specs)
    }

    /// All but the foreign keys.
    pub(super) fn rules(&mut self, table: TableRef, writes: &Writes) -> Planned<Rules> {
        let def = self.def(table);
        if def.primary_key.is_empty() && (writes.deletes || writes.updated.is_some()) {
            return because(&def, "has no primary key that memory can use");
        }
        let all = || 0..def.columns.len();
        let referenced = def.referenced_columns();
        let in_keys = def
            .indexes
            .iter()
            .filter_map(DiskIndex::unique_columns)
            .flatten();
        let mut rules = Rules {
            stored: all()
                .filter(|&column| !def.columns[column].generated)
                .collect(),
            not_null: all()
                .filter(|&column| def.columns[column].not_null)
                .map(|c| def.field(c))
                .collect(),
            key_fields: in_keys.map(|column| def.field(column)).collect(),
            referenced: referenced
                .iter()
                .chain(&def.primary_key)
                .map(|&column| def.field(column))
                .collect(),
            ..Rules::default()
        };
        if !writes.inserts && writes.updated.is_none() {
            return Ok(rules);
        }
        rules.generated = self.generated(table)?;
        for check in &def.checks {
            let expr = self.own_condition(table, &check.sql);
            rules.checks.push((
                check.name.clone(),
                expr.map_err(|halt| halt.within(format!("check \"{}\"", check.name)))?,
            ));
        }
        for (position, index) in def.indexes.iter().enumerate() {
            let (predicate, mut parts) = self.disk_index(table, index)?;
            if !parts
                .iter()
                .map(|part| &part.expr)
                .chain(&predicate)
                .any(|expr| writes.touches(expr.columns()))
                && !writes.inserts
            {
                continue;
            }
            parts.retain(|part| !matches!(part.expr, Expr::Column(_, field) if field.is_fixed()));
            if !parts.is_empty() || predicate.as_ref().is_some_and(Expr::can_fail) {
                rules.entries.push(DiskEntry { predicate, parts });
            }
            if index.unique {
                let spec = self.unique_spec(table, index)?;
                rules.uniques.push(Unique {
                    position,
                    columns: spec.columns(),
                    index: self.index(table, spec),
                });
            }
        }
        Ok(rules)
    }
}
