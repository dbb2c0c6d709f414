//! A SELECT inside an expression: a value, EXISTS, or the right side of IN.

use hmhybrid_value::Type;
use sqlparser::ast;

use super::{
    ListPlan, Planned, Planner, Query, reject,
    scope::Scope,
    select::Purpose,
    typing::{Collated, Typed, operand_type},
};
use crate::expr::{Comparison, Expr, Op, Sub, Term};

impl Planner<'_> {
    /// The caller adds the query to `lists`, as the list that the `Sub` names.
    fn subquery(
        &mut self,
        query: &ast::Query,
        purpose: Purpose,
    ) -> Planned<(Query, Collated, Sub)> {
        reject(&[(!query.locks.is_empty(), "locking rows in a subquery")])?;
        let may_draw = std::mem::take(&mut self.may_draw);
        self.scopes.push(Scope::default());
        let (planned, collated) = self.query(query, purpose)?;
        let scope = self.scopes.pop().expect("pushed above");
        self.may_draw = may_draw;
        reject(&[(
            purpose == Purpose::Rows && planned.outputs.len() != 1,
            "a subquery of several columns",
        )])?;
        // Outside the subquery, even a written COLLATE counts as a column's.
        let collated = match collated {
            Collated::Explicitly(oid) => Collated::ByColumn(oid),
            other => other,
        };
        Ok((
            planned,
            collated,
            Sub {
                id: self.lists.len(),
                outer: scope.outer,
                volatile: scope.volatile,
            },
        ))
    }

    pub(super) fn scalar(&mut self, query: &ast::Query) -> Planned<Typed> {
        let (planned, collated, sub) = self.subquery(query, Purpose::Rows)?;
        let ty = planned.outputs[0].ty;
        self.lists.push(ListPlan::Query(Box::new(planned)));
        Ok(Typed::new(Expr::Apply(Op::Scalar(sub), Vec::new()), ty).collated(collated))
    }

    pub(super) fn exists(&mut self, query: &ast::Query) -> Planned<Typed> {
        let (planned, _, sub) = self.subquery(query, Purpose::Existence)?;
        self.lists.push(ListPlan::Query(Box::new(planned)));
        Ok(Typed::new(
            Expr::Apply(Op::Exists(sub), Vec::new()),
            Type::Bool,
        ))
    }

    /// `value op ANY (subquery)`.
    pub(super) fn any_row(
        &mut self,
        comparison: Comparison,
        value: Typed,
        query: &ast::Query,
    ) -> Planned<Typed> {
        let (mut planned, collated, sub) = self.subquery(query, Purpose::Rows)?;
        let Term { expr, ty } = planned.outputs.remove(0);
        let item = Typed::new(expr, ty).collated(collated);
        let compared_as = operand_type(value.ty, item.ty)?;
        let order = self.order_for(comparison, compared_as, Collated::of([&value, &item])?)?;
        // A conversion could merge values that DISTINCT keeps apart, and so shift a LIMIT.
        let windowed = planned.limit.is_some() || planned.offset.is_some();
        reject(&[(
            planned.distinct && windowed && ty != compared_as,
            "this subquery's conversion",
        )])?;
        planned.outputs.push(Term {
            expr: self.comparand(item, compared_as)?,
            ty: compared_as,
        });
        self.lists.push(ListPlan::Query(Box::new(planned)));
        let operands = vec![self.comparand(value, compared_as)?];
        Ok(Typed::new(
            Expr::Apply(Op::Any(comparison, order, sub), operands),
            Type::Bool,
        ))
    }
}
