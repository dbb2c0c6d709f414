//! What PostgreSQL's planner makes of an expression once it knows the parameters.
//!
//! It reduces `coalesce($1, name)` to `$1` unless that is NULL, and then computes whatever stands
//! around it. So `coalesce($1, n) / 0` can fail before any row is read, and when none matches.

use hmhybrid_value::{Result, Value};

use super::{Env, Expr, Op};

impl Op {
    /// Whether one NULL operand makes it NULL. It errs towards yes.
    fn is_strict(&self) -> bool {
        !self.is_lazy()
            && !matches!(
                self,
                Op::IsNull | Op::Is(_) | Op::Distinct(_) | Op::NullIf(_) | Op::Extreme(..)
            )
    }
}

impl Expr {
    /// Whether it reads a row, and yet some parameters could make it fail without one.
    pub fn may_fail_unread(&self) -> bool {
        matches!(self, Expr::Apply(op, _) if op.can_fail())
            && !self.needs_no_rows()
            && self.may_reduce()
    }

    /// Whether some parameters could make a constant of it, other than NULL.
    fn may_reduce(&self) -> bool {
        let or_to_null = |expr: &Expr| {
            expr.may_reduce() || expr.any(&mut |e| matches!(e, Expr::Param(_)) || *e == Expr::NULL)
        };
        match self {
            Expr::Apply(op, _) if op.sub().is_some() => false,
            Expr::Apply(Op::Coalesce | Op::Case, operands) => or_to_null(&operands[0]),
            Expr::Apply(Op::And | Op::Or, operands) => operands.iter().any(or_to_null),
            Expr::Apply(op, operands) if op.is_strict() => operands.iter().all(Expr::may_reduce),
            Expr::Apply(_, operands) => operands.iter().all(or_to_null),
            leaf => leaf.needs_no_rows(),
        }
    }

    /// The constant that it reduces to, if any.
    pub(super) fn foresee(&self, env: &Env<'_>) -> Result<Option<Value<'static>>> {
        let (op, operands) = match self {
            _ if self.needs_no_rows() => return Ok(Some(self.eval(env)?.into_owned())),
            Expr::Apply(op, operands) => (op, operands),
            _ => return Ok(None),
        };
        // All of them, even those that PostgreSQL would drop: a failure only forwards the call.
        let values = operands.iter().map(|operand| operand.foresee(env));
        let mut values = values.collect::<Result<Vec<_>>>()?;
        match op {
            _ if op.sub().is_some() => return Ok(None),
            Op::Coalesce => {
                let first = values
                    .into_iter()
                    .find(|value| !matches!(value, Some(Value::Null)));
                return Ok(first.unwrap_or(Some(Value::Null)));
            }
            Op::Case => {
                for branch in values.chunks_exact_mut(2) {
                    match branch[0] {
                        None => return Ok(None),
                        Some(Value::Bool(true)) => return Ok(branch[1].take()),
                        Some(_) => {}
                    }
                }
                return Ok(values.pop().flatten());
            }
            _ => {}
        }
        if values.iter().all(Option::is_some) {
            let constants = values.into_iter().flatten().map(Expr::Const).collect();
            return Expr::Apply(op.clone(), constants).foresee(env);
        }
        let decides = |value: &Value<'_>| match (op, value) {
            (Op::And, Value::Bool(truth)) => !truth,
            (Op::Or, Value::Bool(truth)) => *truth,
            _ => op.is_strict() && value.is_null(),
        };
        Ok(values.into_iter().flatten().find(decides))
    }
}
