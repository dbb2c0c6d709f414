//! Evaluation, with SQL's three-valued logic.

use std::{borrow::Cow, cmp::Ordering};

use hmhybrid_value::{Code, Error, Result, Value};

use super::{Comparison, Expr, Op};
use crate::limits::MAX_RESULT_BYTES;

/// What an expression can refer to.
#[derive(Clone, Copy, Default)]
pub struct Env<'a> {
    pub row: &'a [u8],
    pub params: &'a [Value<'a>],
    pub hoisted: &'a [Value<'a>],
    pub now_unix_micros: i64,
}

impl<'a> Env<'a> {
    pub fn on(&self, row: &'a [u8]) -> Env<'a> {
        Env { row, ..*self }
    }
}

impl Comparison {
    fn holds(self, order: Ordering) -> bool {
        match self {
            Comparison::Eq => order.is_eq(),
            Comparison::Ne => order.is_ne(),
            Comparison::Lt => order.is_lt(),
            Comparison::Le => order.is_le(),
            Comparison::Gt => order.is_gt(),
            Comparison::Ge => order.is_ge(),
        }
    }
}

impl Expr {
    #[inline]
    pub fn eval<'a>(&'a self, env: &Env<'a>) -> Result<Value<'a>> {
        Ok(match self {
            Expr::Const(value) => value.borrowed(),
            Expr::Param(n) => env.params[*n].borrowed(),
            Expr::Hoisted(n) => env.hoisted[*n].borrowed(),
            Expr::Column(field) => field.get(env.row),
            Expr::Now => Value::timestamp_from_unix_micros(env.now_unix_micros),
            Expr::RandomUuid => Value::Uuid(uuid::Uuid::new_v4().into_bytes()),
            Expr::Apply(op, operands) => return apply(op, operands, env),
        })
    }

    /// The value of a condition; `None` is NULL.
    pub fn truth(&self, env: &Env<'_>) -> Result<Option<bool>> {
        Ok(match self.eval(env)? {
            Value::Bool(truth) => Some(truth),
            _ => None,
        })
    }

    pub fn is_true(&self, env: &Env<'_>) -> Result<bool> {
        Ok(self.truth(env)? == Some(true))
    }
}

fn apply<'a>(op: &Op, operands: &'a [Expr], env: &Env<'a>) -> Result<Value<'a>> {
    let first = || operands[0].eval(env);
    let logical = |truth: Option<bool>| truth.map_or(Value::Null, Value::Bool);
    match op {
        Op::Cast { from, to } => first()?.cast(*from, *to),
        Op::Fit {
            ty,
            typmod,
            explicit,
        } => match first()? {
            Value::Null => Ok(Value::Null),
            value => value.fit(*ty, *typmod, *explicit),
        },
        Op::Negate(ty) => match first()? {
            Value::Null => Ok(Value::Null),
            value => value.negate(*ty),
        },
        Op::Arith(arith, ty) => strict(operands, env, |a, b| arith.apply(*ty, &a, &b)),
        Op::Concat => strict(operands, env, concat),
        Op::Compare(comparison, ty) => strict(operands, env, |a, b| {
            Ok(Value::Bool(comparison.holds(a.compare(&b, *ty))))
        }),
        Op::Distinct(ty) => Ok(Value::Bool(match (first()?, operands[1].eval(env)?) {
            (a, b) if a.is_null() || b.is_null() => a.is_null() != b.is_null(),
            (a, b) => a.compare(&b, *ty).is_ne(),
        })),
        Op::IsNull => Ok(Value::Bool(first()?.is_null())),
        Op::Is(truth) => Ok(Value::Bool(operands[0].truth(env)? == Some(*truth))),
        Op::Not => Ok(logical(operands[0].truth(env)?.map(|truth| !truth))),
        Op::And | Op::Or => {
            let decisive = *op == Op::Or;
            let mut outcome = Some(!decisive);
            for operand in operands {
                match operand.truth(env)? {
                    Some(truth) if truth == decisive => return Ok(Value::Bool(decisive)),
                    Some(_) => {}
                    None => outcome = None,
                }
            }
            Ok(logical(outcome))
        }
        Op::Coalesce => {
            for operand in operands {
                let value = operand.eval(env)?;
                if !value.is_null() {
                    return Ok(value);
                }
            }
            Ok(Value::Null)
        }
        Op::Case => {
            for branch in operands.chunks_exact(2) {
                if branch[0].is_true(env)? {
                    return branch[1].eval(env);
                }
            }
            operands[operands.len() - 1].eval(env)
        }
    }
}

/// Applies a function of two operands that is NULL if either is.
#[inline]
fn strict<'a>(
    operands: &'a [Expr],
    env: &Env<'a>,
    function: impl FnOnce(Value<'a>, Value<'a>) -> Result<Value<'a>>,
) -> Result<Value<'a>> {
    match (operands[0].eval(env), operands[1].eval(env)) {
        (Ok(a), Ok(b)) if a.is_null() || b.is_null() => Ok(Value::Null),
        (Ok(a), Ok(b)) => function(a, b),
        (Err(error), _) | (_, Err(error)) => {
            // PostgreSQL folds `f(row) + NULL` to NULL while planning, so `f` never runs.
            let folded = |e: &Expr| !e.varies_by_row() && matches!(e.eval(env), Ok(Value::Null));
            let by_row = operands.iter().any(Expr::varies_by_row);
            if by_row && operands.iter().any(folded) {
                Ok(Value::Null)
            } else {
                Err(error)
            }
        }
    }
}

fn concat<'a>(a: Value<'a>, b: Value<'a>) -> Result<Value<'a>> {
    let (Value::Text(a), Value::Text(b)) = (a, b) else {
        unreachable!("operands of || are cast to text");
    };
    if a.len() + b.len() > MAX_RESULT_BYTES {
        return Err(Error::new(Code::LIMIT_EXCEEDED, "text value is too long")
            .detail(format!("The limit is {MAX_RESULT_BYTES} bytes.")));
    }
    Ok(Value::Text(Cow::Owned(a.into_owned() + &b)))
}
