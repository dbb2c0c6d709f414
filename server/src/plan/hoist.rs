//! Lifts what depends on no row out of an expression.
//!
//! PostgreSQL folds such parts while planning, so `SET n = $1 / 0` fails even when no row matches.
//! Computing them first gives the same errors, and gives them once a call.

use crate::expr::{Env, Expr};

#[derive(Debug)]
pub struct Hoisted {
    pub expr: Expr,
    /// It stands under AND, OR, CASE or COALESCE, where PostgreSQL may or may not reach it. If it
    /// fails, only PostgreSQL can say whether the statement does.
    pub guarded: bool,
}

#[derive(Default)]
pub(super) struct Hoister(Vec<Hoisted>);

impl Hoister {
    pub fn hoist(&mut self, expr: Expr) -> Expr {
        self.visit(expr, false)
    }

    pub fn visit(&mut self, expr: Expr, guarded: bool) -> Expr {
        let (by_row, by_call) = (expr.varies_by_row(), expr.varies_by_call());
        match expr {
            Expr::Apply(op, operands) if by_row => {
                let guarded = guarded || op.is_lazy();
                let operands = operands.into_iter().map(|e| self.visit(e, guarded));
                Expr::Apply(op, operands.collect())
            }
            Expr::Apply(..) => {
                if !by_call && let Ok(value) = expr.eval(&Env::default()) {
                    return Expr::Const(value.into_owned());
                }
                self.0.push(Hoisted { expr, guarded });
                Expr::Hoisted(self.0.len() - 1)
            }
            leaf => leaf,
        }
    }

    pub fn finish(self) -> Vec<Hoisted> {
        self.0
    }
}
