//! Recognises the conditions that an index of one table can settle.

use hmhybrid_value::Type;

use super::{Bound, KeyValues, Range};
use crate::expr::{Comparison, Expr, Op, Order, SortTerm, Sources, Term};

/// Reads conditions from the point of view of one table.
#[derive(Clone, Copy)]
pub(super) struct View(pub Sources);

impl View {
    /// Whether it follows from this table's row alone.
    pub fn is_own(self, expr: &Expr) -> bool {
        expr.sources() == self.0 && expr.is_fixed_by_row()
    }

    /// An index evaluates its expressions on every write, which they must not be able to fail.
    pub fn is_indexable(self, expr: &Expr) -> bool {
        self.is_own(expr) && !expr.can_fail()
    }

    /// Reads `own op value`, in whichever order it was written.
    fn comparison(self, expr: &Expr) -> Option<(&Expr, Comparison, &Expr, &Order)> {
        let Expr::Apply(Op::Compare(comparison, order), operands) = expr else {
            return None;
        };
        let (a, b) = (&operands[0], &operands[1]);
        let ways = [
            (a, *comparison, b, order),
            (b, comparison.flipped(), a, order),
        ];
        ways.into_iter()
            .find(|(own, _, value, _)| self.is_own(own) && value.sources() & self.0 == 0)
    }

    /// Reads `own = value`, `own IN (...)` or `own = ANY (...)`.
    pub fn equality(self, expr: &Expr) -> Option<(Term, KeyValues)> {
        let term = |own: &Expr, order: &Order| match own {
            Expr::Column(_, field) => Term::column(0, *field),
            _ => Term {
                expr: own.rebased(),
                ty: order.ty(),
            },
        };
        match expr {
            Expr::Apply(Op::Any(Comparison::Eq, order, sub), own)
                if self.is_own(&own[0]) && sub.outer & self.0 == 0 =>
            {
                Some((term(&own[0], order), KeyValues::List(*sub)))
            }
            Expr::Apply(Op::Or, arms) => {
                let (mut shared, mut all) = (None, Vec::new());
                for arm in arms {
                    let (term, values) = self.equality(arm)?;
                    match values {
                        _ if *shared.get_or_insert(term.clone()) != term => return None,
                        KeyValues::One(value) => all.push(value),
                        KeyValues::Several(values) => all.extend(values),
                        KeyValues::List(_) => return None,
                    }
                }
                Some((shared?, KeyValues::Several(all)))
            }
            _ => match self.comparison(expr)? {
                (own, Comparison::Eq, value, order) => {
                    Some((term(own, order), KeyValues::One(value.clone())))
                }
                _ => None,
            },
        }
    }

    /// Takes from `conditions` the bounds on one expression: on `preferred`, if it has any.
    pub fn take_range(
        self,
        conditions: &mut Vec<Expr>,
        preferred: Option<&SortTerm>,
    ) -> Option<(SortTerm, Range)> {
        let bound = |expr: &Expr| {
            let (own, comparison, value, order) = self
                .comparison(expr)
                .filter(|found| self.is_indexable(found.0))?;
            let is_low = match comparison {
                Comparison::Gt | Comparison::Ge => true,
                Comparison::Lt | Comparison::Le => false,
                _ => return None,
            };
            let inclusive = matches!(comparison, Comparison::Ge | Comparison::Le);
            Some((
                sort_term(&SortTerm::ascending(own.clone(), order.clone())),
                is_low,
                Bound {
                    value: value.clone(),
                    inclusive,
                },
            ))
        };
        let same = |a: &SortTerm, b: &SortTerm| a.expr == b.expr && a.order == b.order;
        let bounded: Vec<SortTerm> = conditions
            .iter()
            .filter_map(|c| Some(bound(c)?.0))
            .collect();
        let preferred = preferred.filter(|term| bounded.iter().any(|other| same(term, other)));
        let Some(term) = preferred.or(bounded.first()) else {
            return conditions.iter().find_map(|condition| self.like(condition));
        };
        let mut take = |low: bool| {
            let fits =
                |c| bound(c).filter(|(other, is_low, _)| same(term, other) && *is_low == low);
            let (at, (_, _, found)) = conditions
                .iter()
                .enumerate()
                .find_map(|(at, c)| Some((at, fits(c)?)))?;
            conditions.remove(at);
            Some(found)
        };
        Some((term.clone(), Range::Between(take(true), take(false))))
    }

    /// Reads `own LIKE value`. A prefix is a range in byte order, whatever the collation.
    fn like(self, expr: &Expr) -> Option<(SortTerm, Range)> {
        let Expr::Apply(Op::Call(function, _), operands) = expr else {
            return None;
        };
        let [own, pattern] = &operands[..] else {
            return None;
        };
        let usable =
            function.name() == "like" && self.is_indexable(own) && pattern.sources() & self.0 == 0;
        usable.then(|| {
            (
                SortTerm::ascending(own.rebased(), Order::Natural(Type::Text)),
                Range::Like(pattern.clone()),
            )
        })
    }
}

/// Over source 0, and alike for every width of value that the column is compared with.
pub(super) fn sort_term(term: &SortTerm) -> SortTerm {
    let order = match (&term.expr, &term.order) {
        (Expr::Column(_, field), Order::Natural(ty)) if !ty.is_text() => Order::Natural(field.ty),
        (_, order) => order.clone(),
    };
    SortTerm {
        expr: term.expr.rebased(),
        order,
        ..*term
    }
}
