//! Compiled expressions. Types are settled and columns are offsets, so evaluation looks nothing up.

mod aggregate;
mod eval;
mod foresee;
mod order;
mod show;

use std::sync::Arc;

use hmhybrid_value::{Arith, CaseMap, Function, Type, Typmod, Value};

pub use aggregate::{Accumulator, Aggregate, Fold};
pub use eval::{Env, List, Subqueries};
pub use order::{Order, SortKey, SortTerm};

use crate::{
    row::Field,
    schema::{ColumnId, SequenceOid},
};

/// One mention of a table in a statement. A table's own checks and indexes see it as source 0.
pub type Source = usize;

/// A set of sources, one bit each.
pub type Sources = u16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Eq,
    Ne,
    Lt,
    Le,
    Gt,
    Ge,
}

impl Comparison {
    /// The same test with its operands exchanged.
    pub fn flipped(self) -> Comparison {
        match self {
            Comparison::Lt => Comparison::Gt,
            Comparison::Le => Comparison::Ge,
            Comparison::Gt => Comparison::Lt,
            Comparison::Ge => Comparison::Le,
            symmetric => symmetric,
        }
    }

    pub fn negated(self) -> Comparison {
        match self {
            Comparison::Eq => Comparison::Ne,
            Comparison::Ne => Comparison::Eq,
            Comparison::Lt => Comparison::Ge,
            Comparison::Le => Comparison::Gt,
            Comparison::Gt => Comparison::Le,
            Comparison::Ge => Comparison::Lt,
        }
    }
}

/// A list of values that the plan computes: a subquery's column, or an array's elements.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sub {
    pub id: usize,
    /// The enclosing sources that it refers to.
    pub outer: Sources,
    /// Whether one call can get different lists for the same rows.
    pub volatile: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Expr {
    Const(Value<'static>),
    Param(usize),
    /// A part that depends on no row, and was computed before the first was read.
    Hoisted(usize),
    Column(Source, Field),
    /// One of the aggregates of the current group.
    Aggregate(usize),
    /// The time at which the transaction began.
    Now,
    RandomUuid,
    NextValue(SequenceOid),
    Apply(Op, Vec<Expr>),
}

/// An expression with its type.
#[derive(Clone, Debug, PartialEq)]
pub struct Term {
    pub expr: Expr,
    pub ty: Type,
}

impl Term {
    pub fn column(source: Source, field: Field) -> Term {
        Term {
            expr: Expr::Column(source, field),
            ty: field.ty,
        }
    }
}

/// A domain's constraints. Its checks see the value as parameter 0.
#[derive(Debug, PartialEq)]
pub struct Domain {
    pub name: String,
    pub not_null: bool,
    pub checks: Vec<(String, Expr)>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Op {
    Cast {
        from: Type,
        to: Type,
    },
    /// A cast from text, where only PostgreSQL can word a refusal.
    Parse(Type),
    /// The same, to an enum with these labels.
    Label(Arc<[String]>),
    /// A date as a timestamp for comparing, which cannot overflow.
    Midnight,
    Fit {
        ty: Type,
        typmod: Typmod,
        explicit: bool,
    },
    Domain(Arc<Domain>),
    Negate(Type),
    Arith(Arith, Type),
    Concat,
    Call(Function, Option<Arc<CaseMap>>),
    Compare(Comparison, Order),
    /// Its operand against each value of the list.
    Any(Comparison, Order, Sub),
    Exists(Sub),
    Scalar(Sub),
    Distinct(Type),
    NullIf(Type),
    /// GREATEST with `Gt`, LEAST with `Lt`.
    Extreme(Comparison, Order),
    IsNull,
    /// `IS TRUE` or `IS FALSE`.
    Is(bool),
    Not,
    And,
    Or,
    Coalesce,
    /// Operands: a condition and a result for each branch, then the default.
    Case,
    /// Fails if its operand could while PostgreSQL plans it, and is otherwise of no use.
    Foresee,
}

impl Op {
    /// Whether some operands may go unevaluated.
    pub fn is_lazy(&self) -> bool {
        matches!(self, Op::And | Op::Or | Op::Coalesce | Op::Case)
    }

    pub fn sub(&self) -> Option<Sub> {
        match self {
            Op::Any(.., sub) | Op::Exists(sub) | Op::Scalar(sub) => Some(*sub),
            _ => None,
        }
    }

    fn can_fail(&self) -> bool {
        match self {
            Op::Cast { from, to } => {
                !(to.is_text() || from.is_integer() && (to.is_float() || *to == Type::Numeric))
            }
            Op::Call(function, _) => function.can_fail(),
            Op::Parse(_)
            | Op::Label(_)
            | Op::Fit { .. }
            | Op::Domain(_)
            | Op::Negate(_)
            | Op::Arith(..) => true,
            op => op.sub().is_some(),
        }
    }
}

impl Expr {
    pub const NULL: Expr = Expr::Const(Value::Null);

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

    /// Calls `each` on this expression and all within it.
    pub fn walk(&self, mut each: impl FnMut(&Expr)) {
        self.any(&mut |expr| {
            each(expr);
            false
        });
    }

    pub fn has_op(&self, test: impl Fn(&Op) -> bool) -> bool {
        self.any(&mut |expr| matches!(expr, Expr::Apply(op, _) if test(op)))
    }

    pub fn sources(&self) -> Sources {
        let mut sources = 0;
        self.walk(|expr| match expr {
            Expr::Column(source, _) => sources |= 1 << source,
            Expr::Apply(op, _) => sources |= op.sub().map_or(0, |sub| sub.outer),
            _ => {}
        });
        sources
    }

    pub fn columns(&self) -> Vec<ColumnId> {
        let mut columns = Vec::new();
        self.walk(|expr| {
            if let Expr::Column(_, field) = expr {
                columns.push(field.column());
            }
        });
        columns
    }

    /// Whether evaluating it twice differs from evaluating it once.
    pub fn is_volatile(&self) -> bool {
        self.any(&mut |expr| matches!(expr, Expr::RandomUuid | Expr::NextValue(_)))
            || self.has_op(|op| op.sub().is_some_and(|sub| sub.volatile))
    }

    /// Whether it can be computed before any table is read.
    pub fn needs_no_rows(&self) -> bool {
        !self.is_volatile()
            && !self.has_op(|op| op.sub().is_some())
            && !self.any(&mut |expr| matches!(expr, Expr::Column(..) | Expr::Aggregate(_)))
    }

    /// Whether its value follows from the columns that it names, in any call and at any time.
    pub fn is_fixed_by_row(&self) -> bool {
        self.operands().iter().all(Expr::is_fixed_by_row)
            && match self {
                Expr::Apply(op, _) => op.sub().is_none(),
                leaf => matches!(leaf, Expr::Const(_) | Expr::Column(..)),
            }
    }

    pub fn can_fail(&self) -> bool {
        self.has_op(Op::can_fail)
    }

    /// Whether it can meet a value that PostgreSQL computes on and memory cannot.
    pub fn can_defer(&self) -> bool {
        self.has_op(|op| match op {
            Op::Call(function, _) => function.can_defer(),
            op => matches!(op, Op::Parse(_) | Op::Label(_)),
        })
    }

    /// The same expression over source 0.
    pub fn rebased(&self) -> Expr {
        match self {
            Expr::Column(_, field) => Expr::Column(0, *field),
            Expr::Apply(op, operands) => {
                Expr::Apply(op.clone(), operands.iter().map(Expr::rebased).collect())
            }
            leaf => leaf.clone(),
        }
    }

    /// The conditions that must all hold for this one to.
    pub fn conjuncts(self) -> Vec<Expr> {
        match self {
            Expr::Apply(Op::And, operands) => {
                operands.into_iter().flat_map(Expr::conjuncts).collect()
            }
            single => vec![single],
        }
    }

    pub fn all(mut conditions: Vec<Expr>) -> Option<Expr> {
        match conditions.len() {
            0 | 1 => conditions.pop(),
            _ => Some(Expr::Apply(Op::And, conditions)),
        }
    }
}
