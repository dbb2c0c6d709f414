//! Derives indexes from conditions. Equalities with what a call or another table supplies become
//! an index's key, and constant predicates its condition (Koyanagi and Ozawa, section 3.1). A range
//! or ORDER BY makes the index ordered, and aggregates make it a summary.

use super::{
    KeyValues, Planned, Planner, Probe, Range, TableRef,
    goal::Goal,
    join::Member,
    view::{View, sort_term},
};
use crate::{
    expr::{Aggregate, Expr, Op, Term},
    store::{Form, IndexSpec},
};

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
