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

/// Whether PostgreSQL may leave this step itself until it runs the statement. It may also compute
/// it while planning, to estimate a condition.
pub(super) fn may_be_left(expr: &Expr) -> bool {
    match expr {
        Expr::Now => true,
        Expr::Apply(op, _) => matches!(op, Op::Domain(_) | Op::Parse(_) | Op::Label(_)),
        _ => false,
    }
}

impl Planner<'_> {
    /// Notes a step on `operands` that is stable but not immutable.
    pub(super) fn note_stable(&self, operands: &[Expr]) {
        // Parameters can make a constant even of what names a column.
        if !operands.iter().any(|e| matches!(e, Expr::Column(..))) {
            self.has_stable_part.set(true);
        }
    }

    pub(super) fn hoist(&mut self, expr: Expr) -> Expr {
        self.hoist_under(expr, false)
    }

    pub(super) fn hoist_under(&mut self, expr: Expr, guarded: bool) -> Expr {
        // A subquery may itself be folded away.
        let guarded = guarded || self.scopes.len() > 1;
        let expr = fold(expr);
        self.foresee(&expr);
        self.lift(expr, guarded)
    }

    /// Has the call forwarded if `expr`, which depends on no row, fails.
    pub(super) fn hoist_whole(&mut self, expr: Expr) -> Expr {
        self.push_hoisted(expr, true)
    }

    fn push_hoisted(&mut self, expr: Expr, guarded: bool) -> Expr {
        self.hoisted.push(Hoisted { expr, guarded });
        Expr::Hoisted(self.hoisted.len() - 1)
    }

    /// One look at each outermost part that parameters could make fail without a row.
    fn foresee(&mut self, expr: &Expr) {
        if expr.may_fail_unread() {
            self.hoist_whole(Expr::Apply(Op::Foresee, vec![expr.clone()]));
        } else {
            expr.operands().iter().for_each(|part| self.foresee(part));
        }
    }

    fn lift(&mut self, expr: Expr, guarded: bool) -> Expr {
        // A domain is certain to be checked row by row.
        let whole = expr.needs_no_rows() && !expr.has_op(|op| matches!(op, Op::Domain(_)));
        match expr {
            Expr::Apply(op, operands) if !whole => {
                let guarded = guarded || op.is_lazy();
                let operands = operands
                    .into_iter()
                    .map(|operand| self.lift(operand, guarded));
                Expr::Apply(op, operands.collect())
            }
            Expr::Apply(..) => {
                let guarded = guarded || expr.any(&mut may_be_left);
                self.push_hoisted(expr, guarded)
            }
            leaf => leaf,
        }
    }
}
