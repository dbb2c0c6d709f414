//! Derives an index from a WHERE clause: parameter equalities become its key, and constant
//! predicates its condition (Koyanagi and Ozawa, section 3.1).

use sqlparser::ast;

use super::{Scan, bind::Binder, hoist::Hoister};
use crate::{
    expr::{Comparison, Expr, Op},
    schema::ColumnId,
    sql::{Planned, unsupported},
    store::IndexSpec,
};

struct Predicate {
    expr: Expr,
    sql: String,
}

impl Predicate {
    /// Reads it as `column = value`.
    fn equality(&self) -> Option<(ColumnId, &Expr)> {
        let Expr::Apply(Op::Compare(Comparison::Eq, _), operands) = &self.expr else {
            return None;
        };
        match &operands[..] {
            [Expr::Column(field), value] | [value, Expr::Column(field)]
                if !value.varies_by_row() =>
            {
                Some((field.column(), value))
            }
            _ => None,
        }
    }

    /// An index's condition is evaluated on writes, which it must not be able to fail.
    fn is_condition(&self) -> bool {
        !self.expr.varies_by_call() && !self.expr.can_fail()
    }
}

fn conjuncts(clause: Option<&ast::Expr>) -> Vec<&ast::Expr> {
    let (mut found, mut stack) = (Vec::new(), Vec::from_iter(clause));
    while let Some(expr) = stack.pop() {
        match expr {
            ast::Expr::Nested(inner) => stack.push(inner),
            ast::Expr::BinaryOp {
                left,
                op: ast::BinaryOperator::And,
                right,
            } => {
                stack.extend([&**right, &**left]);
            }
            _ => found.push(expr),
        }
    }
    found
}

pub(super) fn derive(
    binder: &Binder<'_>,
    clause: Option<&ast::Expr>,
    hoister: &mut Hoister,
) -> Planned<Scan> {
    let conjuncts = conjuncts(clause);
    let mut rest = Vec::new();
    for conjunct in &conjuncts {
        let expr = hoister.visit(binder.condition(conjunct)?, conjuncts.len() > 1);
        let sql = match conjunct {
            ast::Expr::BinaryOp {
                op: ast::BinaryOperator::Or,
                ..
            } => format!("({conjunct})"),
            _ => conjunct.to_string(),
        };
        rest.push(Predicate { expr, sql });
    }

    let equalities = || rest.iter().filter_map(Predicate::equality);
    let fixed: Vec<ColumnId> = equalities().map(|(column, _)| column).collect();
    let mut unique_keys = binder.table.unique_keys.iter();
    let unique = unique_keys.find(|key| key.columns.iter().all(|c| fixed.contains(c)));
    let columns = match unique {
        // At most one row can match, so an index of its own would gain the statement nothing.
        Some(key) => key.columns.clone(),
        None => {
            let varying = equalities().filter(|(_, value)| value.varies_by_call());
            let mut columns: Vec<ColumnId> = varying.map(|(column, _)| column).collect();
            columns.sort_unstable();
            columns.dedup();
            columns
        }
    };

    let mut key = Vec::new();
    for &column in &columns {
        let found = rest.iter().enumerate().find_map(|(at, predicate)| {
            let (other, value) = predicate.equality()?;
            (other == column).then(|| (at, value.clone()))
        });
        let (at, value) = found.expect("key columns come from equalities");
        rest.remove(at);
        key.push(value);
    }
    let (mut conditions, filters): (Vec<_>, Vec<_>) = rest
        .into_iter()
        .partition(|predicate| unique.is_none() && predicate.is_condition());
    if columns.is_empty() && !filters.is_empty() {
        return unsupported("a search without a `column = $n` to look up");
    }

    let sql: Vec<&str> = conditions.iter().map(|p| p.sql.as_str()).collect();
    let condition_sql = sql.join(" AND ");
    // In a fixed order, so that equal indexes are shared however they were written.
    conditions.sort_by_cached_key(|predicate| format!("{:?}", predicate.expr));
    let all =
        |predicates: Vec<Predicate>| Expr::all(predicates.into_iter().map(|p| p.expr).collect());
    let condition = all(conditions);
    let index = (!columns.is_empty() || condition.is_some())
        .then(|| IndexSpec::new(columns, condition, condition_sql, unique.is_some()));
    Ok(Scan {
        index,
        key,
        filter: all(filters),
    })
}
