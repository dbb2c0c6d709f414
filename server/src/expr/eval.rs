//! Evaluation, with SQL's three-valued logic.

use std::{borrow::Cow, cmp::Ordering, rc::Rc};

use hmhybrid_value::{Code, Error, Result, Type, Value};
use smallvec::SmallVec;

use super::{Comparison, Domain, Expr, Op, Sub};
use crate::limits::{MAX_RESULT_BYTES, MAX_SOURCES};

/// Yet before infinity.
const AFTER_EVERY_TIMESTAMP: Value<'static> = Value::Timestamp(i64::MAX - 1);

pub type List = Rc<[Value<'static>]>;

pub trait Subqueries {
    /// The list's values, of which at most `wanted` are of interest.
    fn list<'a>(&'a self, sub: Sub, wanted: usize, env: &Env<'a>) -> Result<List>;
}

/// What an expression can refer to.
#[derive(Clone, Copy, Default)]
pub struct Env<'a> {
    /// The current row of each source.
    pub rows: [&'a [u8]; MAX_SOURCES],
    pub params: &'a [Value<'a>],
    pub hoisted: &'a [Value<'a>],
    pub aggregates: &'a [Value<'a>],
    pub subqueries: Option<&'a dyn Subqueries>,
    pub now_unix_micros: i64,
    /// What the expression's sequence has given.
    pub drawn: i64,
}

impl<'a> Env<'a> {
    /// With `row` as source 0.
    pub fn on(&self, row: &'a [u8]) -> Env<'a> {
        let mut env = *self;
        env.rows[0] = row;
        env
    }

    pub fn list(&self, sub: Sub, wanted: usize) -> Result<List> {
        self.subqueries
            .expect("subqueries are planned only where rows are read")
            .list(sub, wanted, self)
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
            Expr::Column(source, field) => field.get(env.rows[*source]),
            Expr::Aggregate(n) => env.aggregates[*n].borrowed(),
            Expr::Now => Value::timestamp_from_unix_micros(env.now_unix_micros),
            Expr::RandomUuid => Value::Uuid(uuid::Uuid::new_v4().into_bytes()),
            Expr::NextValue(_) => Value::Int(env.drawn),
            Expr::Apply(op, operands) => return apply(op, operands, env),
        })
    }

    /// Evaluates an expression over source 0 alone.
    #[inline]
    pub fn of<'a>(&'a self, row: &'a [u8]) -> Result<Value<'a>> {
        match self {
            Expr::Column(_, field) => Ok(field.get(row)),
            _ => self.eval(&Env::default().on(row)),
        }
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

fn logical(truth: Option<bool>) -> Value<'static> {
    truth.map_or(Value::Null, Value::Bool)
}

fn apply<'a>(op: &'a Op, operands: &'a [Expr], env: &Env<'a>) -> Result<Value<'a>> {
    let first = || operands[0].eval(env);
    match op {
        Op::Cast { from, to } => first()?.cast(*from, *to),
        Op::Parse(ty) => match first()? {
            Value::Text(text) => Value::parse(&text, *ty)
                .map(Value::into_owned)
                .ok_or_else(Error::defer),
            null => Ok(null),
        },
        Op::Label(labels) => match first()? {
            Value::Text(text) if !labels.iter().any(|label| *label == text) => Err(Error::defer()),
            label => Ok(label),
        },
        Op::Midnight => Ok(first()?
            .cast(Type::Date, Type::Timestamp)
            .unwrap_or(AFTER_EVERY_TIMESTAMP)),
        Op::Fit {
            ty,
            typmod,
            explicit,
        } => first()?.fit(*ty, *typmod, *explicit),
        Op::Domain(domain) => domain.admit(first()?),
        Op::Negate(ty) => first()?.negate(*ty),
        Op::Arith(arith, ty) => strict(operands, env, |a, b| arith.apply(*ty, &a, &b)),
        Op::Concat => strict(operands, env, concat),
        Op::Call(function, case) => {
            let values = operands.iter().map(|operand| operand.eval(env));
            match values.collect::<Result<SmallVec<[_; 3]>>>() {
                Ok(values) => function.call(&values, case.as_deref()),
                Err(_) if folds_to_null(operands, env) => Err(Error::defer()),
                Err(error) => Err(error),
            }
        }
        Op::Compare(comparison, order) => strict(operands, env, |a, b| {
            Ok(Value::Bool(comparison.holds(order.compare(&a, &b))))
        }),
        Op::Any(comparison, order, sub) => {
            let (value, list) = (first()?, env.list(*sub, usize::MAX)?);
            let test = |item: &Value<'_>| {
                Ok((!value.is_null() && !item.is_null())
                    .then(|| comparison.holds(order.compare(&value, item))))
            };
            connect(true, list.iter().map(test))
        }
        Op::Exists(sub) => Ok(Value::Bool(!env.list(*sub, 1)?.is_empty())),
        Op::Scalar(sub) => match &env.list(*sub, 2)?[..] {
            [] => Ok(Value::Null),
            [only] => Ok(only.clone()),
            _ => Err(Error::new(
                Code::CARDINALITY,
                "more than one row returned by a subquery used as an expression",
            )),
        },
        Op::Distinct(ty) => Ok(Value::Bool(match (first()?, operands[1].eval(env)?) {
            (a, b) if a.is_null() || b.is_null() => a.is_null() != b.is_null(),
            (a, b) => a.compare(&b, *ty).is_ne(),
        })),
        Op::NullIf(ty) => Ok(match (first()?, operands[1].eval(env)?) {
            (a, b) if !a.is_null() && !b.is_null() && a.compare(&b, *ty).is_eq() => Value::Null,
            (a, _) => a,
        }),
        Op::Extreme(better, order) => operands.iter().try_fold(Value::Null, |best, operand| {
            let value = operand.eval(env)?;
            let wins =
                best.is_null() || !value.is_null() && better.holds(order.compare(&value, &best));
            Ok(if wins { value } else { best })
        }),
        Op::IsNull => Ok(Value::Bool(first()?.is_null())),
        Op::Is(truth) => Ok(Value::Bool(operands[0].truth(env)? == Some(*truth))),
        Op::Not => Ok(logical(operands[0].truth(env)?.map(|truth| !truth))),
        Op::And | Op::Or => {
            let decisive = matches!(op, Op::Or);
            connect(decisive, operands.iter().map(|operand| operand.truth(env))).map_err(|error| {
                // PostgreSQL folds `f(row) AND false` while planning, so `f` never runs.
                let folded = |e: &Expr| e.needs_no_rows() && e.truth(env) == Ok(Some(decisive));
                if operands.iter().any(folded) {
                    Error::defer()
                } else {
                    error
                }
            })
        }
        Op::Coalesce => {
            let mut values = operands.iter().map(|operand| operand.eval(env));
            values
                .find(|value| !matches!(value, Ok(Value::Null)))
                .unwrap_or(Ok(Value::Null))
        }
        Op::Foresee => operands[0].foresee(env).map(|_| Value::Null),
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

/// OR if `decisive` is true, AND if it is false.
#[inline]
fn connect(
    decisive: bool,
    truths: impl Iterator<Item = Result<Option<bool>>>,
) -> Result<Value<'static>> {
    let mut outcome = Some(!decisive);
    for truth in truths {
        match truth? {
            Some(truth) if truth == decisive => return Ok(Value::Bool(decisive)),
            Some(_) => {}
            None => outcome = None,
        }
    }
    Ok(logical(outcome))
}

/// PostgreSQL folds `f(row) + NULL` to NULL while planning, so `f` never runs.
fn folds_to_null(operands: &[Expr], env: &Env<'_>) -> bool {
    let null = |e: &Expr| e.needs_no_rows() && matches!(e.eval(env), Ok(Value::Null));
    !operands.iter().all(Expr::needs_no_rows) && operands.iter().any(null)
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
        _ if folds_to_null(operands, env) => Ok(Value::Null),
        // The NULL may have been folded further down.
        (Ok(Value::Null), _) | (_, Ok(Value::Null)) => Err(Error::defer()),
        (Err(error), _) | (_, Err(error)) => Err(error),
    }
}

fn concat<'a>(a: Value<'a>, b: Value<'a>) -> Result<Value<'a>> {
    let (Value::Text(a), Value::Text(b)) = (a, b) else {
        unreachable!("operands of || are cast to text");
    };
    if a.len() + b.len() > MAX_RESULT_BYTES {
        return Err(Error::defer());
    }
    Ok(Value::Text(Cow::Owned(a.into_owned() + &b)))
}

impl Domain {
    fn admit<'a>(&self, value: Value<'a>) -> Result<Value<'a>> {
        let name = &self.name;
        if self.not_null && value.is_null() {
            return Err(Error::new(
                Code::NOT_NULL_VIOLATION,
                format!("domain {name} does not allow null values"),
            ));
        }
        let env = Env {
            params: std::slice::from_ref(&value),
            ..Env::default()
        };
        for (check, expr) in &self.checks {
            if expr.truth(&env)? == Some(false) {
                let message =
                    format!("value for domain {name} violates check constraint \"{check}\"");
                return Err(Error::new(Code::CHECK_VIOLATION, message).constraint(check));
            }
        }
        Ok(value)
    }
}
