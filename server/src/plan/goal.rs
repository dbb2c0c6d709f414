//! What a query would like an index to do for it, besides finding rows.

use hmhybrid_value::Type;

use super::Query;
use crate::expr::{Aggregate, Expr, SortTerm, Term};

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
