//! UPDATE and DELETE, and the assignments that INSERT and foreign keys share with them.

use std::collections::BTreeSet;

use sqlparser::ast;

use super::{
    Action, Assignments, Claim, Planned, Planner, Set, TableRef, Target, foreign::Writes,
    goal::Goal, join::From, reject, scope::Scope, typing::Typed,
};
use crate::{
    expr::{Expr, Term},
    schema::{ColumnId, KeyAction, TableDef},
    sql::{names_of, unsupported},
};

/// The table that a statement writes is the first that it names.
pub(super) const TARGET: TableRef = 0;

pub(super) fn target_column(table: &TableDef, name: &ast::ObjectName) -> Planned<ColumnId> {
    let column = match &names_of(name)[..] {
        [name] => table.column(name),
        _ => None,
    };
    column.map_or_else(|| unsupported(format!("assigning to {name}")), Ok)
}

/// These are evaluated while rows change, when a subquery would no longer see the statement's start.
pub(super) fn reject_lists<'e>(
    exprs: impl IntoIterator<Item = &'e Expr>,
    place: &str,
) -> Planned<()> {
    let found = exprs
        .into_iter()
        .any(|expr| expr.has_op(|op| op.sub().is_some()));
    reject(&[(found, &format!("a subquery or ANY in {place}"))])
}

impl Planner<'_> {
    pub(super) fn update(&mut self, update: &ast::Update) -> Planned<Action> {
        reject(&[(update.from.is_some(), "UPDATE with FROM")])?;
        let from = self.written(&update.table)?;
        let set = self.set_clause(&update.assignments)?;
        let target = self.target(from, update.selection.as_ref(), &update.returning)?;
        self.plan_writes(Writes {
            updated: Some(set.changing.clone()),
            ..Writes::default()
        })?;
        Ok(Action::Update { target, set })
    }

    pub(super) fn delete(&mut self, delete: &ast::Delete) -> Planned<Action> {
        let (ast::FromTable::WithFromKeyword(from) | ast::FromTable::WithoutKeyword(from)) =
            &delete.from;
        reject(&[(
            delete.using.is_some() || from.len() != 1,
            "DELETE with USING",
        )])?;
        let from = self.written(&from[0])?;
        let target = self.target(from, delete.selection.as_ref(), &delete.returning)?;
        self.plan_writes(Writes {
            deletes: true,
            ..Writes::default()
        })?;
        Ok(Action::Delete(target))
    }

    fn written(&mut self, table: &ast::TableWithJoins) -> Planned<From> {
        self.scopes.push(Scope::default());
        let member = self.table_factor(&table.relation, Claim::Own)?;
        self.scope().columns = self.columns_of(TARGET, 0);
        Ok(From {
            members: vec![member],
            conditions: Vec::new(),
        })
    }

    fn target(
        &mut self,
        mut from: From,
        clause: Option<&ast::Expr>,
        returning: &Option<Vec<ast::SelectItem>>,
    ) -> Planned<Target> {
        let returning = self.returning(returning)?;
        from.conditions
            .extend(clause.map(|clause| self.condition(clause)).transpose()?);
        Ok(Target {
            join: self.join(from, &mut Goal::None)?,
            returning,
        })
    }

    pub(super) fn returning(&mut self, items: &Option<Vec<ast::SelectItem>>) -> Planned<Vec<Term>> {
        let mut terms = Vec::new();
        for output in self.outputs(items.as_deref().unwrap_or_default())? {
            let Term { expr, ty } = self.term(output.value)?;
            terms.push(Term {
                expr: self.hoist(expr),
                ty,
            });
        }
        reject_lists(terms.iter().map(|term| &term.expr), "RETURNING")?;
        Ok(terms)
    }

    /// What `value`, which may be the word DEFAULT, gives a column.
    pub(super) fn assigned(&mut self, column: ColumnId, value: &ast::Expr) -> Planned<Expr> {
        if let ast::Expr::Identifier(word) = value
            && word.quote_style.is_none()
            && word.value.eq_ignore_ascii_case("default")
        {
            return self.default(TARGET, column);
        }
        let typed = self.bind(value)?;
        self.assign(typed, &self.def(TARGET).columns[column])
    }

    pub(super) fn default(&mut self, table: TableRef, column: ColumnId) -> Planned<Expr> {
        let def = &self.def(table).columns[column];
        let typed = match &def.default {
            _ if def.generated => return Ok(Expr::NULL),
            Some(sql) => self.stored_sql(Scope::default(), sql),
            None => Ok(Typed::literal(None)),
        };
        let expr = typed.and_then(|typed| self.assign(typed, def));
        expr.map_err(|halt| halt.within(format!("default of \"{}\"", def.name)))
    }

    pub(super) fn set_clause(&mut self, assignments: &[ast::Assignment]) -> Planned<Set> {
        let mut values = Assignments::new();
        for assignment in assignments {
            let (names, exprs) = match (&assignment.target, &assignment.value) {
                (ast::AssignmentTarget::ColumnName(name), value) => {
                    (std::slice::from_ref(name), std::slice::from_ref(value))
                }
                (ast::AssignmentTarget::Tuple(names), ast::Expr::Tuple(exprs)) => {
                    (&names[..], &exprs[..])
                }
                _ => return unsupported("SET of several columns from one value"),
            };
            for (name, value) in names.iter().zip(exprs) {
                let column = target_column(&self.def(TARGET), name)?;
                values.push((column, self.assigned(column, value)?));
            }
        }
        values.sort_by_key(|(column, _)| *column);
        let values = values
            .into_iter()
            .map(|(column, expr)| (column, self.hoist(expr)))
            .collect();
        self.set(TARGET, values)
    }

    /// Works out what follows from assigning `values`.
    pub(super) fn set(&mut self, table: TableRef, mut values: Assignments) -> Planned<Set> {
        let def = self.def(table);
        let mut changing: BTreeSet<ColumnId> = values.iter().map(|(column, _)| *column).collect();
        values.retain(|(column, _)| !def.columns[*column].generated);
        reject(&[(values.is_empty(), "SET of generated columns alone")])?;
        let mut journalled: BTreeSet<ColumnId> = values.iter().map(|(column, _)| *column).collect();
        for (column, expr) in self.generated(table)? {
            if expr
                .columns()
                .iter()
                .any(|input| journalled.contains(input))
            {
                changing.insert(column);
            }
        }
        // While flushing, a parent's delete may set all of these columns before this write comes.
        for key in def.foreign_keys.iter().filter(|key| key.child == def.oid) {
            let columns = def.numbered(&key.child_columns);
            if matches!(key.on_delete, KeyAction::SetNull | KeyAction::SetDefault)
                && columns.iter().any(|c| changing.contains(c))
            {
                journalled.extend(
                    columns
                        .into_iter()
                        .filter(|&column| !def.columns[column].generated),
                );
            }
        }
        let referenced = def.referenced_columns();
        let rekeys = !def.foreign_keys.is_empty()
            && referenced
                .iter()
                .chain(&def.primary_key)
                .any(|c| changing.contains(c));
        Ok(Set {
            values,
            changing,
            journalled: Vec::from_iter(journalled),
            rekeys,
        })
    }
}
