//! Lifts what depends on no row out of an expression.
//!
//! PostgreSQL folds such parts while planning, so `SET n = $1 / 0` fails even when no row matches.
//! Computing them first gives the same errors, and gives them once a call.

use super::{Hoisted, Planner};
use crate::expr::{Env, Expr, Op};

/// Computes the parts that are constant, as far as they do not fail.
pub(super) fn fold(expr: Expr) -> Expr {
    let Expr::Apply(op, operands) = expr else {
        return expr;
    };
    let expr = Expr::Apply(op, operands.into_iter().map(fold).collect());
    let constant = expr.needs_no_rows() && expr.is_fixed_by_row();
    let value = constant.then(|| expr.eval(&Env::default()).ok()).flatten();
    value
        .map(|value| Expr::Const(value.into_owned()))
        .unwrap_or(expr)
}

/// Whether PostgreSQL leaves this step itself until it runs the statement.
fn is_left_for_execution(expr: &Expr) -> bool {
    match expr {
        Expr::Now => true,
        Expr::Apply(Op::Call(function, _), _) => !function.is_immutable(),
        Expr::Apply(Op::Cast { from, to }, _) => from.is_datetime() && from != to,
        Expr::Apply(op, _) => matches!(op, Op::Domain(_) | Op::Parse(_)),
        _ => false,
    }
}

impl Planner<'_> {
    pub(super) fn hoist(&mut self, expr: Expr) -> Expr {
        self.hoist_under(expr, false)
    }

    pub(super) fn hoist_under(&mut self, expr: Expr, guarded: bool) -> Expr {
        // A subquery may itself be folded away.
        let guarded = guarded || self.scopes.len() > 1;
        self.lift(fold(expr), guarded)
    }

    fn lift(&mut self, expr: Expr, guarded: bool) -> Expr {
        let whole = expr.needs_no_rows() && !expr.any(&mut is_left_for_execution);
        match expr {
            Expr::Apply(op, operands) if !whole => {
                let guarded = guarded || op.is_lazy();
                Expr::Apply(
                    op,
                    operands
                        .into_iter()
                        .map(|operand| self.lift(operand, guarded))
                        .collect(),
                )
            }
            Expr::Apply(..) => {
                self.hoisted.push(Hoisted { expr, guarded });
                Expr::Hoisted(self.hoisted.len() - 1)
            }
            leaf => leaf,
        }
    }
}
