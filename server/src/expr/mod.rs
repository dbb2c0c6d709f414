//! Compiled expressions. Types are settled and columns are offsets, so evaluation looks nothing up.

mod eval;

use hmhybrid_value::{Arith, Type, Typmod, Value};

pub use eval::Env;

use crate::{row::Field, schema::ColumnId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Expr {
    Const(Value<'static>),
    Param(usize),
    /// A part that depends on no row, and was computed before the first was read.
    Hoisted(usize),
    Column(Field),
    /// The time at which the transaction began.
    Now,
    RandomUuid,
    Apply(Op, Vec<Expr>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Op {
    Cast {
        from: Type,
        to: Type,
    },
    Fit {
        ty: Type,
        typmod: Typmod,
        explicit: bool,
    },
    Negate(Type),
    Arith(Arith, Type),
    Concat,
    Compare(Comparison, Type),
    Distinct(Type),
    IsNull,
    /// `IS TRUE` or `IS FALSE`.
    Is(bool),
    Not,
    And,
    Or,
    Coalesce,
    /// Operands: a condition and a result for each branch, then the default.
    Case,
}

impl Op {
    /// Whether some operands may go unevaluated.
    pub fn is_lazy(&self) -> bool {
        matches!(self, Op::And | Op::Or | Op::Coalesce | Op::Case)
    }

    fn can_fail(&self) -> bool {
        match self {
            Op::Cast { from, to } => {
                !(to.is_text() || from.is_integer() && (to.is_float() || *to == Type::Numeric))
            }
            Op::Fit { .. } | Op::Negate(_) | Op::Arith(..) => true,
            _ => false,
        }
    }
}

impl Expr {
    pub fn operands(&self) -> &[Expr] {
        match self {
            Expr::Apply(_, operands) => operands,
            _ => &[],
        }
    }

    /// Whether `test` holds for this expression or any within it.
    pub fn any(&self, test: &mut impl FnMut(&Expr) -> bool) -> bool {
        test(self) || self.operands().iter().any(|operand| operand.any(test))
    }

    /// Whether two rows of one call can give different values.
    pub fn varies_by_row(&self) -> bool {
        self.any(&mut |e| matches!(e, Expr::Column(_) | Expr::RandomUuid))
    }

    /// Whether two calls can give different values for one row.
    pub fn varies_by_call(&self) -> bool {
        self.any(&mut |e| {
            matches!(
                e,
                Expr::Param(_) | Expr::Hoisted(_) | Expr::Now | Expr::RandomUuid
            )
        })
    }

    pub fn can_fail(&self) -> bool {
        self.any(&mut |e| matches!(e, Expr::Apply(op, _) if op.can_fail()))
    }

    pub fn columns(&self) -> Vec<ColumnId> {
        let mut columns = Vec::new();
        self.any(&mut |e| {
            if let Expr::Column(field) = e {
                columns.push(field.column());
            }
            false
        });
        columns
    }

    pub fn all(mut conditions: Vec<Expr>) -> Option<Expr> {
        match conditions.len() {
            0 | 1 => conditions.pop(),
            _ => Some(Expr::Apply(Op::And, conditions)),
        }
    }
}
