//! FROM: which tables there are, and the order in which nested loops visit them.

use sqlparser::ast::{self, JoinConstraint, JoinOperator};

use super::{
    Claim, Join, Planned, Planner, Step, TableRef,
    access::{Access, Reach},
    goal::Goal,
    reject,
    scope::Named,
};
use crate::{
    expr::{Comparison, Expr, Source, Sources},
    sql::{name_of, names_of, relation_name, unsupported},
};

pub(super) struct Member {
    pub source: Source,
    pub table: TableRef,
    /// The ON of a left join.
    pub optional_on: Option<Vec<Expr>>,
}

#[derive(Default)]
pub(super) struct From {
    pub members: Vec<Member>,
    /// The ON of each inner join, and WHERE.
    pub conditions: Vec<Expr>,
}

/// Those that cannot fail come first, as PostgreSQL tests the cheaper ones first.
fn filter(mut conditions: Vec<Expr>) -> Option<Expr> {
    conditions.sort_by_key(Expr::can_fail);
    Expr::all(conditions)
}

impl Planner<'_> {
    pub(super) fn table_factor(
        &mut self,
        factor: &ast::TableFactor,
        claim: Claim,
    ) -> Planned<Member> {
        match factor {
            ast::TableFactor::Table {
                name,
                alias,
                args: None,
                sample: None,
                ..
            } if alias.as_ref().is_none_or(|alias| alias.columns.is_empty()) => {
                let table = self.table(relation_name(name), claim, true)?;
                let source =
                    self.mention(table, alias.as_ref().map(|alias| name_of(&alias.name)))?;
                Ok(Member {
                    source,
                    table,
                    optional_on: None,
                })
            }
            ast::TableFactor::Derived { .. } => unsupported("a subquery in FROM"),
            _ => unsupported("this kind of FROM item"),
        }
    }

    pub(super) fn from(&mut self, items: &[ast::TableWithJoins]) -> Planned<From> {
        let mut from = From::default();
        // An ON sees only the tables of its own item.
        let (mut all_items, mut all_columns) = (Vec::new(), Vec::new());
        for item in items {
            let first = self.table_factor(&item.relation, Claim::Read)?;
            self.scope().columns = self.columns_of(first.table, first.source);
            from.members.push(first);
            for join in &item.joins {
                let (constraint, left) = match &join.join_operator {
                    JoinOperator::Join(on)
                    | JoinOperator::Inner(on)
                    | JoinOperator::CrossJoin(on) => (on, false),
                    JoinOperator::Left(on) | JoinOperator::LeftOuter(on) => (on, true),
                    _ => return unsupported("a right or full join"),
                };
                let mut member = self.table_factor(&join.relation, Claim::Read)?;
                let on = self.join_condition(constraint, &member)?;
                if left {
                    member.optional_on = Some(on);
                } else {
                    from.conditions.extend(on);
                }
                from.members.push(member);
            }
            all_items.append(&mut self.scope().items);
            all_columns.append(&mut self.scope().columns);
        }
        let scope = self.scope();
        (scope.items, scope.columns) = (all_items, all_columns);
        Ok(from)
    }

    fn join_condition(
        &mut self,
        constraint: &JoinConstraint,
        member: &Member,
    ) -> Planned<Vec<Expr>> {
        let mut right = self.columns_of(member.table, member.source);
        let names = match constraint {
            JoinConstraint::On(on) => {
                self.scope().columns.append(&mut right);
                return Ok(vec![self.condition(on)?]);
            }
            JoinConstraint::Using(names) => &names[..],
            JoinConstraint::None => &[],
            _ => return unsupported("this kind of join"),
        };
        let (mut left, mut merged, mut conditions) = (
            std::mem::take(&mut self.scope().columns),
            Vec::new(),
            Vec::new(),
        );
        for name in names.iter().flat_map(names_of) {
            let take = |columns: &mut Vec<Named>| {
                Some(columns.remove(columns.iter().position(|column| column.name == name)?))
            };
            let Some((a, b)) = take(&mut left).zip(take(&mut right)) else {
                return unsupported("this USING");
            };
            let (a_ty, b_ty) = (a.value.own_type(), b.value.own_type());
            // The merged column is the left one, unless a conversion lets PostgreSQL pick.
            let widened = a_ty.is_integer() && b_ty.is_integer();
            reject(&[(
                a_ty != b_ty && !widened || a.value.collated != b.value.collated,
                "USING on columns of unlike types",
            )])?;
            let ty = super::typing::common_type([&a.value, &b.value])?;
            conditions.push(self.compare(Comparison::Eq, a.value.clone(), b.value)?.expr);
            merged.push(Named {
                name,
                value: super::typing::Typed {
                    ty: Some(ty),
                    ..a.value
                },
            });
        }
        self.scope().columns = [merged, left, right].concat();
        Ok(conditions)
    }

    fn split(&mut self, conditions: Vec<Expr>, guarded: bool) -> Planned<Vec<Expr>> {
        let conjuncts: Vec<Expr> = conditions.into_iter().flat_map(Expr::conjuncts).collect();
        reject(&[(
            conjuncts.iter().any(Expr::is_volatile),
            "a random value in a condition",
        )])?;
        let guarded = guarded || conjuncts.len() > 1;
        Ok(conjuncts
            .into_iter()
            .map(|conjunct| self.hoist_under(conjunct, guarded))
            .collect())
    }

    /// Orders the tables greedily: next comes the one that can be reached most narrowly. `goal`
    /// becomes [`Goal::Met`] if the first table's index meets it.
    pub(super) fn join(&mut self, from: From, goal: &mut Goal) -> Planned<Join> {
        let From {
            mut members,
            conditions,
        } = from;
        let mut pool = self.split(conditions, false)?;
        for on in members
            .iter_mut()
            .filter_map(|member| member.optional_on.as_mut())
        {
            *on = self.split(std::mem::take(on), true)?;
        }
        let mut unbound: Sources = members.iter().map(|member| 1 << member.source).sum();
        let precondition = filter(
            pool.extract_if(.., |c| c.sources() & unbound == 0)
                .collect(),
        );
        let (mut steps, alone) = (Vec::new(), members.len() == 1);
        while !members.is_empty() {
            let mut best: Option<(usize, Access, _)> = None;
            for (at, member) in members.iter().enumerate() {
                let others = unbound & !(1 << member.source);
                let ready = |c: &&Expr| c.sources() & others == 0;
                let conditions: Vec<Expr> = match &member.optional_on {
                    Some(on) if steps.is_empty() || !on.iter().all(|c| ready(&c)) => continue,
                    Some(on) => on.clone(),
                    None => pool.iter().filter(ready).cloned().collect(),
                };
                let first = steps.is_empty() && (alone || !matches!(goal, Goal::Summary { .. }));
                let access =
                    self.access(member, conditions, if first { goal } else { &Goal::None })?;
                let rank = (
                    access.reach > Reach::Key,
                    member.optional_on.is_some(),
                    access.reach,
                    !access.meets_goal,
                );
                if best.as_ref().is_none_or(|(_, _, best)| rank < *best) {
                    best = Some((at, access, rank));
                }
            }
            let (at, access, _) = best.expect("the first table of a join is never optional");
            reject(&[(
                !steps.is_empty() && access.reach > Reach::Range,
                "a join without an equality to look up",
            )])?;
            if access.meets_goal {
                *goal = Goal::Met;
            }
            let Member {
                source,
                table,
                optional_on,
            } = members.remove(at);
            unbound &= !(1 << source);
            let due: Vec<Expr> = pool
                .extract_if(.., |c| c.sources() & unbound == 0)
                .collect();
            let probes = access
                .probes
                .into_iter()
                .map(|probe| self.probe(table, probe))
                .collect();
            let optional = optional_on.is_some();
            let after = filter(due).filter(|_| optional);
            steps.push(Step {
                source,
                table,
                probes,
                filter: filter(access.rest),
                optional,
                after,
            });
        }
        Ok(Join {
            precondition,
            steps,
        })
    }
}
