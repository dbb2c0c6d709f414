//! SELECT, and the output lists that RETURNING shares with it.

use hmhybrid_value::Type;
use sqlparser::ast;

use super::{Action, Halt, Plan, Planner, bind::Binder, hoist::Hoister, reject, scan};
use crate::{
    expr::Expr,
    sql::{Planned, unsupported},
};

/// The body of a query that has nothing around it.
pub(super) fn bare(query: &ast::Query) -> Planned<&ast::SetExpr> {
    reject(&[
        (query.with.is_some(), "WITH"),
        (query.order_by.is_some(), "ORDER BY"),
        (
            query.limit_clause.is_some() || query.fetch.is_some(),
            "LIMIT or OFFSET",
        ),
        (!query.locks.is_empty(), "FOR UPDATE or FOR SHARE"),
    ])?;
    Ok(&query.body)
}

impl Planner<'_> {
    pub(super) fn select(&self, query: &ast::Query) -> Result<Plan, Halt> {
        let ast::SetExpr::Select(select) = bare(query)? else {
            return Ok(unsupported("a query other than one plain SELECT")?);
        };
        let ungrouped = ast::GroupByExpr::Expressions(Vec::new(), Vec::new());
        reject(&[
            (select.distinct.is_some(), "DISTINCT"),
            (select.into.is_some(), "SELECT INTO"),
            (
                select.group_by != ungrouped || select.having.is_some(),
                "GROUP BY or HAVING",
            ),
            (!select.named_window.is_empty(), "WINDOW"),
            (
                select.top.is_some() || select.projection.is_empty(),
                "this select list",
            ),
        ])?;
        let binder = self.from(&select.from)?;
        let mut hoister = Hoister::default();
        let outputs = self.outputs(&binder, &select.projection, &mut hoister)?;
        let scan = scan::derive(&binder, select.selection.as_ref(), &mut hoister)?;
        Ok(Plan {
            table: binder.table.clone(),
            hoisted: hoister.finish(),
            action: Action::Select(scan),
            outputs,
        })
    }

    pub(super) fn outputs(
        &self,
        binder: &Binder<'_>,
        items: &[ast::SelectItem],
        hoister: &mut Hoister,
    ) -> Planned<Vec<Expr>> {
        let mut outputs: Vec<(Expr, Type)> = Vec::new();
        for item in items {
            match item {
                ast::SelectItem::UnnamedExpr(expr)
                | ast::SelectItem::ExprWithAlias { expr, .. } => {
                    let typed = binder.bind(expr)?;
                    let ty = typed.ty().unwrap_or(Type::Text);
                    outputs.push((typed.coerce(ty)?, ty));
                }
                ast::SelectItem::Wildcard(_)
                | ast::SelectItem::QualifiedWildcard(
                    ast::SelectItemQualifiedWildcardKind::ObjectName(_),
                    _,
                ) => {
                    let fields = binder.table.layout.fields().iter();
                    outputs.extend(fields.map(|field| (Expr::Column(*field), field.ty)));
                }
                _ => return unsupported("this select list"),
            }
        }
        // A second opinion on all our type rules.
        let described = self.signature.outputs.iter().map(|output| output.ty);
        if !outputs.iter().map(|(_, ty)| *ty).eq(described) {
            return unsupported("a result of these types");
        }
        Ok(outputs
            .into_iter()
            .map(|(expr, _)| hoister.hoist(expr))
            .collect())
    }
}
