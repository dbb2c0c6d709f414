//! Derives indexes from conditions. Equalities with what a call or another table supplies become
//! an index's key, and constant predicates its condition (Koyanagi and Ozawa, section 3.1). A range
//! or ORDER BY makes the index ordered, and aggregates make it a summary.

use hmhybrid_value::Type;

use super::{Bound, KeyValues, Planned, Planner, Probe, Query, Range, TableRef, join::Member};
use crate::{
    expr::{Aggregate, Comparison, Expr, Op, Order, SortTerm, Sources, Term},
    store::{Form, IndexSpec},
};

/// Work that the right index would spare a query.
pub(super) enum Goal {
    None,
    Order {
        terms: Vec<SortTerm>,
        limited: bool,
    },
    Summary {
        groups: Vec<Term>,
        aggregates: Vec<Aggregate>,
    },
    Met,
}

/// Whether `expr` reads columns only by way of `groups`.
fn is_grouped(expr: &Expr, groups: &[Term]) -> bool {
    groups.iter().any(|group| group.expr == *expr)
        || match expr {
            Expr::Column(..) => false,
            Expr::Apply(op, operands) => {
                op.sub().is_none_or(|sub| sub.outer == 0)
                    && operands.iter().all(|e| is_grouped(e, groups))
            }
            _ => true,
        }
}

impl Goal {
    pub fn of(query: &Query) -> Goal {
        let Some(grouping) = &query.grouping else {
            return match query.order.is_empty() {
                true => Goal::None,
                false => Goal::Order {
                    terms: query.order.clone(),
                    limited: query.limit.is_some(),
                },
            };
        };
        // A summary shows a group as it first saw it, so equal values must look alike.
        let stable = |key: &Term| {
            !key.ty.is_float() && !matches!(key.ty, Type::Numeric | Type::Bpchar | Type::Interval)
        };
        let shown = query
            .outputs
            .iter()
            .map(|term| &term.expr)
            .chain(query.order.iter().map(|term| &term.expr));
        let fits = grouping.keys.iter().all(stable)
            && grouping.aggregates.iter().all(Aggregate::is_reversible)
            && shown
                .chain(&grouping.having)
                .all(|expr| is_grouped(expr, &grouping.keys));
        match fits {
            true => Goal::Summary {
                groups: grouping.keys.clone(),
                aggregates: grouping.aggregates.clone(),
            },
            false => Goal::None,
        }
    }
}

/// How many rows an access may be expected to visit, fewest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reach {
    One,
    Key,
    Range,
    Condition,
    All,
}

pub(super) struct Draft {
    spec: IndexSpec,
    key: Vec<KeyValues>,
    range: Range,
}

pub(super) struct Access {
    pub probes: Vec<Draft>,
    /// The conditions that the probes do not settle.
    pub rest: Vec<Expr>,
    pub reach: Reach,
    pub meets_goal: bool,
}

/// Reads conditions from the point of view of one table.
#[derive(Clone, Copy)]
struct View(Sources);

impl View {
    /// Whether it follows from this table's row alone.
    fn is_own(self, expr: &Expr) -> bool {
        expr.sources() == self.0 && expr.is_fixed_by_row()
    }

    /// An index evaluates its expressions on every write, which they must not be able to fail.
    fn is_indexable(self, expr: &Expr) -> bool {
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
    fn equality(self, expr: &Expr) -> Option<(Term, KeyValues)> {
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
    fn take_range(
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
fn sort_term(term: &SortTerm) -> SortTerm {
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

impl Planner<'_> {
    pub(super) fn probe(&mut self, table: TableRef, draft: Draft) -> Probe {
        Probe {
            index: self.index(table, draft.spec),
            key: draft.key,
            range: draft.range,
        }
    }

    /// `conditions` refer to no table but the member's and those already visited.
    pub(super) fn access(
        &mut self,
        member: &Member,
        conditions: Vec<Expr>,
        goal: &Goal,
    ) -> Planned<Access> {
        let view = View(1 << member.source);
        let uniques = self.usable_uniques(member.table)?;
        let direct = |conditions: Vec<Expr>, goal| {
            by_unique(view, &uniques, &conditions)
                .unwrap_or_else(|| by_own_index(view, conditions, goal))
        };
        let access = direct(conditions.clone(), goal);
        if access.reach <= Reach::Range {
            return Ok(access);
        }
        // `a = $1 OR b = $2`: an index for each arm.
        for (at, condition) in conditions.iter().enumerate() {
            let Expr::Apply(Op::Or, arms) = condition else {
                continue;
            };
            let others = conditions[..at].iter().chain(&conditions[at + 1..]);
            let arm = |arm: &Expr| {
                direct(
                    arm.clone()
                        .conjuncts()
                        .into_iter()
                        .chain(others.clone().cloned())
                        .collect(),
                    &Goal::None,
                )
            };
            let (arms, narrow): (Vec<Access>, Vec<bool>) =
                arms.iter().map(|a| (arm(a), view.is_indexable(a))).unzip();
            if !view.is_indexable(condition)
                && arms
                    .iter()
                    .zip(narrow)
                    .all(|(arm, constant)| constant || arm.reach <= Reach::Range)
            {
                let probes = arms.into_iter().flat_map(|arm| arm.probes).collect();
                return Ok(Access {
                    probes,
                    rest: conditions,
                    reach: Reach::Range,
                    meets_goal: false,
                });
            }
        }
        Ok(access)
    }
}

/// Where a unique key is given, at most one row matches, so no new index would gain anything.
fn by_unique(view: View, uniques: &[IndexSpec], conditions: &[Expr]) -> Option<Access> {
    let own: Vec<Expr> = conditions
        .iter()
        .filter(|c| view.is_own(c))
        .map(Expr::rebased)
        .collect();
    let access = |spec: &IndexSpec| {
        let predicate = spec
            .condition
            .clone()
            .map(Expr::conjuncts)
            .unwrap_or_default();
        predicate
            .iter()
            .all(|part| own.contains(part))
            .then_some(())?;
        let mut rest = conditions.to_vec();
        let mut take = |wanted: &Term| {
            let found = |(at, c)| {
                Some((
                    at,
                    view.equality(c)
                        .filter(|(term, _)| term.expr == wanted.expr)?
                        .1,
                ))
            };
            let (at, values) = rest.iter().enumerate().find_map(found)?;
            rest.remove(at);
            Some(values)
        };
        let key: Vec<KeyValues> = spec.key.iter().map(&mut take).collect::<Option<_>>()?;
        let reach = if key.iter().all(|values| matches!(values, KeyValues::One(_))) {
            Reach::One
        } else {
            Reach::Key
        };
        Some(Access {
            probes: vec![Draft {
                spec: spec.clone(),
                key,
                range: Range::All,
            }],
            rest,
            reach,
            meets_goal: false,
        })
    };
    uniques
        .iter()
        .filter_map(access)
        .min_by_key(|access| access.reach)
}

fn by_own_index(view: View, conditions: Vec<Expr>, goal: &Goal) -> Access {
    let (mut key, mut constant, mut rest): (Vec<(Term, KeyValues)>, _, _) =
        (Vec::new(), Vec::new(), Vec::new());
    for condition in conditions {
        let equality = view
            .equality(&condition)
            .filter(|(term, _)| !term.expr.can_fail());
        match equality.filter(|(term, _)| key.iter().all(|(known, _)| known.expr != term.expr)) {
            _ if view.is_indexable(&condition) => constant.push(condition.rebased()),
            Some(part) => key.push(part),
            None => rest.push(condition),
        }
    }
    // In a fixed order, so that equal indexes are shared however they were written.
    key.sort_by_cached_key(|(term, _)| (term.expr.columns(), format!("{term:?}")));
    let one_key = key
        .iter()
        .all(|(_, values)| matches!(values, KeyValues::One(_)));

    let ordering = match goal {
        Goal::Order { terms, limited }
            if one_key && terms.iter().all(|term| view.is_indexable(&term.expr)) =>
        {
            Some((terms.iter().map(sort_term).collect::<Vec<_>>(), *limited))
        }
        _ => None,
    };
    let summarisable =
        |term: &Term| term.expr.sources() & !view.0 == 0 && term.expr.is_fixed_by_row();
    let summary = match goal {
        Goal::Summary { groups, aggregates }
            if one_key
                && rest.is_empty()
                && groups.iter().all(|term| view.is_indexable(&term.expr))
                && aggregates
                    .iter()
                    .all(|aggregate| summarisable(&aggregate.argument)) =>
        {
            let rebased = |term: &Term| Term {
                expr: term.expr.rebased(),
                ty: term.ty,
            };
            let aggregate = |of: &Aggregate| Aggregate {
                argument: rebased(&of.argument),
                ..of.clone()
            };
            Some(Form::Summary {
                groups: groups.iter().map(rebased).collect(),
                aggregates: aggregates.iter().map(aggregate).collect(),
            })
        }
        _ => None,
    };
    let range = view.take_range(&mut rest, ordering.as_ref().map(|(terms, _)| &terms[0]));
    let reach = match (key.is_empty(), &range, constant.is_empty()) {
        (false, ..) => Reach::Key,
        (_, Some(_), _) => Reach::Range,
        (.., false) => Reach::Condition,
        _ => Reach::All,
    };
    let (form, range, meets_goal) = match (summary, ordering, range) {
        (Some(summary), ..) => (summary, Range::All, true),
        (_, Some((terms, _)), Some((term, range))) if terms[0] == term => {
            (Form::Ordered(terms), range, true)
        }
        (_, _, Some((term, range))) => (Form::Ordered(vec![term]), range, false),
        (_, Some((terms, true)), None) => (Form::Ordered(terms), Range::All, true),
        _ if reach == Reach::All => {
            return Access {
                probes: Vec::new(),
                rest,
                reach,
                meets_goal: false,
            };
        }
        _ => (Form::Hash, Range::All, false),
    };
    let (terms, key) = key.into_iter().unzip();
    let probes = vec![Draft {
        spec: IndexSpec::new(terms, constant, form),
        key,
        range,
    }];
    Access {
        probes,
        rest,
        reach,
        meets_goal,
    }
}
