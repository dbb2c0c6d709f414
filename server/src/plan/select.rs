//! SELECT, whole or as a subquery, and the output lists that RETURNING shares with it.

use hmhybrid_value::{Type, Value};
use sqlparser::ast;

use super::{
    Action, Grouping, LockMode, Locking, Planned, Planner, Query, WhenLocked,
    bind::signed_number,
    goal::Goal,
    reject,
    scope::{Named, Scope},
    typing::{Collated, Typed},
};
use crate::{
    expr::{Expr, SortTerm, Term},
    sql::{name_of, names_of, unsupported},
};

/// The name that PostgreSQL gives a result column, as far as ORDER BY and GROUP BY could use it.
/// `None` where it is some name of PostgreSQL's making.
fn output_name(expr: &ast::Expr) -> Option<String> {
    match expr {
        ast::Expr::Identifier(name) => Some(name_of(name)),
        ast::Expr::CompoundIdentifier(parts) => parts.last().map(name_of),
        ast::Expr::Function(function) => names_of(&function.name).pop(),
        ast::Expr::Nested(expr) | ast::Expr::Collate { expr, .. } => output_name(expr),
        ast::Expr::BinaryOp { .. } | ast::Expr::UnaryOp { .. } | ast::Expr::Value(_) => {
            Some(String::new())
        }
        _ => None,
    }
}

pub(super) struct Output {
    name: Option<String>,
    pub value: Typed,
}

/// What a subquery's place asks of its outputs.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Purpose {
    Rows,
    Existence,
}

impl Planner<'_> {
    pub(super) fn select(&mut self, query: &ast::Query, weaker_lock: bool) -> Planned<Action> {
        self.scopes.push(Scope::default());
        let (planned, _) = self.query(query, Purpose::Rows)?;
        let clause = match &query.locks[..] {
            [] => return Ok(Action::Select(Box::new(planned), None)),
            [clause] if planned.join.steps.len() == 1 => clause,
            _ => return unsupported("locking rows of a join"),
        };
        let def = self.def(0);
        reject(&[(
            def.primary_key.is_empty(),
            "locking rows of a keyless table",
        )])?;
        let mode = match (clause.lock_type, weaker_lock) {
            (ast::LockType::Update, false) => LockMode::Update,
            (ast::LockType::Update, true) => LockMode::NoKeyUpdate,
            (ast::LockType::Share, false) => LockMode::Share,
            (ast::LockType::Share, true) => LockMode::KeyShare,
        };
        let when_locked = match clause.nonblock {
            None => WhenLocked::Wait,
            Some(ast::NonBlock::Nowait) => WhenLocked::Fail,
            Some(ast::NonBlock::SkipLocked) => WhenLocked::Skip,
        };
        Ok(Action::Select(
            Box::new(planned),
            Some(Locking { mode, when_locked }),
        ))
    }

    /// Plans a query in the current scope. Also returns the collation of its first column.
    pub(super) fn query(
        &mut self,
        query: &ast::Query,
        purpose: Purpose,
    ) -> Planned<(Query, Collated)> {
        reject(&[(query.with.is_some(), "WITH")])?;
        let ast::SetExpr::Select(select) = &*query.body else {
            return unsupported("UNION, or any query but one plain SELECT,");
        };
        let group_by = match &select.group_by {
            ast::GroupByExpr::Expressions(keys, modifiers) if modifiers.is_empty() => keys,
            _ => return unsupported("this GROUP BY"),
        };
        reject(&[
            (
                matches!(select.distinct, Some(ast::Distinct::On(_))),
                "DISTINCT ON",
            ),
            (select.into.is_some(), "SELECT INTO"),
            (!select.named_window.is_empty(), "WINDOW"),
            (
                select.top.is_some() || select.projection.is_empty(),
                "this select list",
            ),
        ])?;
        let mut from = self.from(&select.from)?;
        let outputs = self.outputs(&select.projection)?;
        from.conditions.extend(
            select
                .selection
                .as_ref()
                .map(|clause| self.condition(clause))
                .transpose()?,
        );
        let mut keys = Vec::new();
        for key in group_by {
            let key = self.clause_item(key, &outputs, true)?;
            self.equatable(key.own_type())?;
            keys.push(self.term(key)?);
        }
        let having = select
            .having
            .as_ref()
            .map(|clause| self.condition(clause))
            .transpose()?;
        let order = self.order_by(query.order_by.as_ref(), &outputs)?;
        let (offset, limit) = self.window(query)?;
        let collated = outputs
            .first()
            .map_or(Collated::ByDefault, |output| output.value.collated);
        let outputs = outputs
            .into_iter()
            .map(|output| self.term(output.value))
            .collect::<Planned<_>>()?;

        let aggregates = std::mem::take(&mut self.scope().aggregates);
        let grouped = !aggregates.is_empty() || !keys.is_empty() || having.is_some();
        let mut planned = Query {
            grouping: grouped.then_some(Grouping {
                keys,
                aggregates,
                having,
                summarised: false,
            }),
            distinct: select.distinct == Some(ast::Distinct::Distinct),
            outputs,
            order,
            offset,
            limit,
            ..Query::default()
        };
        if planned.distinct {
            planned
                .outputs
                .iter()
                .try_for_each(|output| self.equatable(output.ty).map(drop))?;
        }
        if purpose == Purpose::Existence && !grouped && planned.offset.is_none() {
            // PostgreSQL does not compute these either.
            planned.outputs = vec![Term {
                expr: Expr::Const(Value::Bool(true)),
                ty: Type::Bool,
            }];
            (planned.distinct, planned.order) = (false, Vec::new());
        }
        self.hoist_query(&mut planned);
        let mut goal = Goal::of(&planned);
        planned.join = self.join(from, &mut goal)?;
        match (goal, &mut planned.grouping) {
            (Goal::Met, Some(grouping)) => grouping.summarised = true,
            (Goal::Met, None) => planned.order.clear(),
            _ => {}
        }
        Ok((planned, collated))
    }

    fn hoist_query(&mut self, query: &mut Query) {
        let mut exprs: Vec<&mut Expr> = query
            .outputs
            .iter_mut()
            .map(|term| &mut term.expr)
            .collect();
        exprs.extend(query.order.iter_mut().map(|term| &mut term.expr));
        exprs.extend(query.offset.iter_mut().chain(&mut query.limit));
        let mut guarded = Vec::new();
        if let Some(Grouping {
            keys,
            aggregates,
            having,
            ..
        }) = &mut query.grouping
        {
            exprs.extend(keys.iter_mut().map(|term| &mut term.expr).chain(having));
            // An aggregate may stand under a CASE that PostgreSQL folds away.
            guarded.extend(
                aggregates
                    .iter_mut()
                    .map(|aggregate| &mut aggregate.argument.expr),
            );
        }
        for (exprs, guarded) in [(exprs, false), (guarded, true)] {
            for expr in exprs {
                *expr = self.hoist_under(std::mem::replace(expr, Expr::NULL), guarded);
            }
        }
    }

    pub(super) fn outputs(&mut self, items: &[ast::SelectItem]) -> Planned<Vec<Output>> {
        let mut outputs = Vec::new();
        let of_column = |Named { name, value }| Output {
            name: Some(name),
            value,
        };
        for item in items {
            match item {
                ast::SelectItem::UnnamedExpr(expr) => outputs.push(Output {
                    name: output_name(expr),
                    value: self.bind(expr)?,
                }),
                ast::SelectItem::ExprWithAlias { expr, alias } => outputs.push(Output {
                    name: Some(name_of(alias)),
                    value: self.bind(expr)?,
                }),
                ast::SelectItem::Wildcard(_) => {
                    outputs.extend(self.scope().columns.iter().cloned().map(of_column))
                }
                ast::SelectItem::QualifiedWildcard(
                    ast::SelectItemQualifiedWildcardKind::ObjectName(name),
                    _,
                ) => {
                    let found = self
                        .scope()
                        .items
                        .iter()
                        .find(|item| names_of(name) == [item.alias.as_str()]);
                    let Some((table, source)) = found.map(|item| (item.table, item.source)) else {
                        return unsupported(format!("{name}.*"));
                    };
                    outputs.extend(self.columns_of(table, source).into_iter().map(of_column));
                }
                _ => return unsupported("this select list"),
            }
        }
        Ok(outputs)
    }

    /// An item of ORDER BY or GROUP BY: an output's number or name, or else an expression.
    fn clause_item(
        &mut self,
        mut item: &ast::Expr,
        outputs: &[Output],
        columns_first: bool,
    ) -> Planned<Typed> {
        while let ast::Expr::Nested(inner) = item {
            item = inner;
        }
        if let Some(number) = signed_number(item) {
            let output = number
                .parse::<usize>()
                .ok()
                .and_then(|n| outputs.get(n.checked_sub(1)?));
            return output.map_or_else(
                || unsupported("this position"),
                |output| Ok(output.value.clone()),
            );
        }
        if let ast::Expr::Identifier(name) = item {
            let name = name_of(name);
            if !(columns_first
                && self
                    .scope()
                    .columns
                    .iter()
                    .any(|column| column.name == name))
            {
                // The names of the outermost query are known from PostgreSQL itself.
                let described = self
                    .signature
                    .outputs
                    .iter()
                    .map(|output| Some(&output.name));
                let names: Vec<Option<&String>> = match self.scopes.len() {
                    1 => described.collect(),
                    _ => outputs.iter().map(|output| output.name.as_ref()).collect(),
                };
                if let Some((_, output)) = names
                    .iter()
                    .zip(outputs)
                    .find(|(known, _)| **known == Some(&name))
                {
                    return Ok(output.value.clone());
                }
                reject(&[(
                    names.contains(&None),
                    "ordering a subquery whose column has no name",
                )])?;
            }
        }
        self.bind(item)
    }

    fn order_by(
        &mut self,
        clause: Option<&ast::OrderBy>,
        outputs: &[Output],
    ) -> Planned<Vec<SortTerm>> {
        let items = match clause.map(|clause| &clause.kind) {
            None => return Ok(Vec::new()),
            Some(ast::OrderByKind::Expressions(items)) => items,
            Some(_) => return unsupported("this ORDER BY"),
        };
        let mut terms = Vec::new();
        for item in items {
            reject(&[(
                matches!(item.options.sort, Some(ast::OrderBySort::Using(_))),
                "ORDER BY with USING",
            )])?;
            let value = self.clause_item(&item.expr, outputs, false)?;
            reject(&[(value.expr.is_volatile(), "ordering by a random value")])?;
            let order = self.order(value.own_type(), value.collated)?;
            let descending = item.options.sort == Some(ast::OrderBySort::Desc);
            let nulls_first = item.options.nulls_first.unwrap_or(descending);
            terms.push(SortTerm {
                expr: self.term(value)?.expr,
                order,
                descending,
                nulls_first,
            });
        }
        Ok(terms)
    }

    /// OFFSET and LIMIT.
    fn window(&mut self, query: &ast::Query) -> Planned<(Option<Expr>, Option<Expr>)> {
        let (offset, limit) = match &query.limit_clause {
            None => (None, None),
            Some(ast::LimitClause::LimitOffset { limit, offset, .. }) => {
                (offset.as_ref().map(|offset| &offset.value), limit.as_ref())
            }
            Some(_) => return unsupported("this LIMIT"),
        };
        let mut count = |expr: &ast::Expr| {
            self.bind(expr)
                .and_then(|typed| self.coerce(typed, Type::Int8))
        };
        let limit = match &query.fetch {
            None => limit.map(&mut count).transpose()?,
            Some(ast::Fetch {
                with_ties: true, ..
            }) => return unsupported("WITH TIES"),
            Some(fetch) => Some(
                fetch
                    .quantity
                    .as_ref()
                    .map_or(Ok(Expr::Const(Value::Int(1))), &mut count)?,
            ),
        };
        Ok((offset.map(count).transpose()?, limit))
    }
}
