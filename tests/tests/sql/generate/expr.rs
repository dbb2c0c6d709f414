//! Well-typed expressions.
//!
//! A *total* expression cannot fail, so it may stand where the plan decides whether it is reached.
//! A *fallible* one is a chain: each operation has one operand at most that can fail, so the order
//! of errors is that of nesting. Beside that operand stands nothing that could fold to NULL, which
//! would drop it from some plans and not from others.

use super::{
    clause::{Clause, MAX_TRIES},
    operations::{Fails, OPERATIONS, Operation},
    types::Ty,
    values::{Nulls, Pool},
};

/// An expression with what a statement must know to sort or group by it.
#[derive(Clone)]
pub struct Term {
    pub sql: String,
    pub ty: Ty,
    pub canonical: bool,
}

impl Clause<'_> {
    pub fn total(&self, ty: Ty, depth: usize) -> String {
        if depth == 0 || matches!(ty, Ty::Small | Ty::Pattern) {
            return self.leaf(Pool::of(ty));
        }
        let operand = |ty| self.total(ty, self.dice.below(depth));
        let operands = || self.dice.repeat(2..=3, || operand(ty)).join(", ");
        let condition = || self.predicate(depth - 1);
        match self.dice.below(100) {
            0..50 if ty == Ty::Bool => format!("({})", condition()),
            0..70 => match self.operation(ty, |op| op.fails == Fails::Never) {
                Some(operation) => operation.spell(|_, ty| operand(ty)),
                None => operand(ty),
            },
            70..78 => {
                let arm = || format!("WHEN {} THEN {}", condition(), operand(ty));
                let arms = self.dice.repeat(1..=2, arm).join(" ");
                match self.dice.percent(70) {
                    true => format!("CASE {arms} ELSE {} END", operand(ty)),
                    false => format!("CASE {arms} END"),
                }
            }
            78..86 => format!("coalesce({})", operands()),
            86..89 if !ty.is_carried() => format!("nullif({}, {})", operand(ty), operand(ty)),
            89..93 if !ty.is_carried() => {
                format!("{}({})", self.dice.word("greatest|least"), operands())
            }
            93..100 => self.scalar_subquery(ty).unwrap_or_else(|| operand(ty)),
            _ => self.leaf(Pool::of(ty)),
        }
    }

    /// For where exactly one row, or none, is computed.
    pub fn fallible(&self, ty: Ty, depth: usize) -> String {
        let dice = self.dice;
        if depth == 0 {
            return self.failing(ty, Fails::SeveralWays);
        }
        if let Some((name, column)) = self.column(|column| !column.ty().is_carried())
            && dice.percent(12)
        {
            let inner = self.fallible(ty, depth - 1);
            return match column.ty() == ty {
                true => format!("coalesce({name}, {inner})"),
                false => format!(
                    "CASE WHEN {name} IS {}NULL THEN {inner} END",
                    dice.maybe(50, "NOT ")
                ),
            };
        }
        let can_nest = |op: &Operation| !op.lazy && !op.operands.is_empty();
        let Some(operation) = self.operation(ty, can_nest) else {
            return self.total(ty, depth);
        };
        operation.spell(|at, ty| match (at, ty) {
            (1.., _) | (_, Ty::Small) => self.leaf(Pool::of(ty).nulls(Nulls::Never)),
            _ => self.fallible(ty, dice.below(depth)),
        })
    }

    /// One operation on total operands.
    pub fn failing(&self, ty: Ty, at_most: Fails) -> String {
        match self.operation(ty, |op| op.fails != Fails::Never && op.fails <= at_most) {
            Some(operation) => operation.spell(|_, ty| self.total(ty, self.dice.below(4) / 3)),
            None => self.total(ty, 1),
        }
    }

    /// For a generated column. It is one step deep, since PostgreSQL refuses there any part that
    /// needs a collation and reads no column.
    pub fn generated(&self) -> (String, Ty) {
        let (name, column) = self.column(|_| true).expect("a table has columns");
        let fits = |op: &&Operation| {
            op.immutable && !op.lazy && !op.rare && op.operands.first() == Some(&column.ty())
        };
        match self.dice.any(OPERATIONS.iter().filter(fits)) {
            Some(operation) if self.dice.percent(80) => {
                let operand = |at, ty| {
                    if at == 0 {
                        name.clone()
                    } else {
                        self.total(ty, 0)
                    }
                };
                (operation.spell(operand), operation.result)
            }
            _ => (
                format!("CASE WHEN {} THEN 1 END", self.column_test()),
                Ty::Int8,
            ),
        }
    }

    /// A column, or a total expression that reads one.
    pub fn term(&self) -> Term {
        let ty = self.some_type();
        let computed = self.dice.percent(30);
        let draw = |clause: &Self| clause.total(ty, self.dice.within(1..=3));
        if let Some(sql) = computed.then(|| self.reading_a_column(draw)).flatten() {
            let canonical = ty.is_canonical();
            return Term { sql, ty, canonical };
        }
        let (sql, column) = self.column(|_| true).expect("a table has columns");
        Term {
            sql,
            ty: column.ty(),
            canonical: column.declared.is_canonical(),
        }
    }

    /// A term that `fits`. The parameters of those that do not are forgotten.
    pub fn term_that(&self, fits: impl Fn(&Term) -> bool) -> Option<Term> {
        self.retry(|| Some(self.term()).filter(&fits))
    }

    fn leaf(&self, pool: Pool) -> String {
        match self.column(|column| column.ty() == pool.ty) {
            Some((name, _)) if self.dice.percent(75) => name,
            _ => self.typed(pool),
        }
    }

    /// Prefers one that can read a column in scope.
    fn operation(&self, ty: Ty, fits: impl Fn(&Operation) -> bool) -> Option<&'static Operation> {
        let rare = self.dice.percent(10);
        let allowed = |op: &&Operation| (op.immutable || !self.definition) && (rare || !op.rare);
        let all = OPERATIONS.iter().filter(|op| op.result == ty);
        let drawn = self
            .dice
            .several(MAX_TRIES / 2, all.filter(allowed).filter(|op| fits(op)));
        let reads = |op: &&&Operation| {
            self.scope
                .iter()
                .any(|n| op.operands.contains(&n.column.ty()))
        };
        drawn.iter().find(reads).or(drawn.first()).copied()
    }
}
