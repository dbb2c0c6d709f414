//! count, sum, avg, min and max: over one pass, or kept up to date as rows come and go.

use std::collections::{BTreeMap, btree_map::Entry};

use hmhybrid_value::{Result, Sum, Value};

use super::{Order, SortKey, Term};

#[derive(Clone, Debug, PartialEq)]
pub enum Fold {
    Count,
    Sum,
    Avg,
    Min(Order),
    Max(Order),
}

#[derive(Clone, Debug, PartialEq)]
pub struct Aggregate {
    pub fold: Fold,
    /// Rows for which it is NULL do not count.
    pub argument: Term,
    pub distinct: bool,
}

impl Aggregate {
    /// Whether a value can be taken out again, exactly.
    pub fn is_reversible(&self) -> bool {
        let sums = matches!(self.fold, Fold::Sum | Fold::Avg);
        !self.distinct && (!sums || Sum::is_reversible(self.argument.ty))
    }
}

pub enum Accumulator {
    Count(i64),
    Sum(Sum),
    Best(Value<'static>),
    /// Every value with its count, since any may become the best when others leave.
    Ranking(BTreeMap<SortKey, (u32, Value<'static>)>),
}

/// Keeps 1.0 and 1.00 apart, so that the best value is always one that a row still holds.
fn ranking_key(value: &Value<'_>, order: &Order) -> SortKey {
    let mut key = SortKey::default();
    key.push_in(value, order, false, false);
    match value {
        Value::Int(_) | Value::Date(_) | Value::Timestamp(_) => key,
        _ => key.and(value.to_text(order.ty()).unwrap_or_default().as_bytes()),
    }
}

impl Accumulator {
    /// One that is `reversible` allows [`Accumulator::remove`].
    pub fn new(aggregate: &Aggregate, reversible: bool) -> Accumulator {
        match aggregate.fold {
            Fold::Count => Accumulator::Count(0),
            Fold::Sum | Fold::Avg => Accumulator::Sum(
                Sum::new(aggregate.argument.ty).expect("the planner checked the type"),
            ),
            Fold::Min(_) | Fold::Max(_) if reversible => Accumulator::Ranking(BTreeMap::new()),
            Fold::Min(_) | Fold::Max(_) => Accumulator::Best(Value::Null),
        }
    }

    /// How many different values it holds on to.
    pub fn ranked(&self) -> usize {
        match self {
            Accumulator::Ranking(ranking) => ranking.len(),
            _ => 0,
        }
    }

    pub fn add(&mut self, fold: &Fold, value: Value<'_>) {
        match (self, fold) {
            _ if value.is_null() => {}
            (Accumulator::Count(count), _) => *count += 1,
            (Accumulator::Sum(sum), _) => sum.add(&value),
            (Accumulator::Best(best), Fold::Min(order))
                if !best.is_null() && order.compare(best, &value).is_lt() => {}
            (Accumulator::Best(best), Fold::Max(order))
                if !best.is_null() && order.compare(best, &value).is_gt() => {}
            (Accumulator::Best(best), _) => *best = value.into_owned(),
            (Accumulator::Ranking(ranking), Fold::Min(order) | Fold::Max(order)) => {
                ranking
                    .entry(ranking_key(&value, order))
                    .or_insert_with(|| (0, value.into_owned()))
                    .0 += 1;
            }
            (Accumulator::Ranking(_), _) => unreachable!("only min and max rank"),
        }
    }

    pub fn remove(&mut self, fold: &Fold, value: Value<'_>) {
        match (self, fold) {
            _ if value.is_null() => {}
            (Accumulator::Count(count), _) => *count -= 1,
            (Accumulator::Sum(sum), _) => sum.remove(&value),
            (Accumulator::Ranking(ranking), Fold::Min(order) | Fold::Max(order)) => {
                if let Entry::Occupied(mut entry) = ranking.entry(ranking_key(&value, order)) {
                    entry.get_mut().0 -= 1;
                    if entry.get().0 == 0 {
                        entry.remove();
                    }
                }
            }
            _ => unreachable!("the accumulator is not reversible"),
        }
    }

    pub fn value(&self, fold: &Fold) -> Result<Value<'static>> {
        match self {
            Accumulator::Count(count) => Ok(Value::Int(*count)),
            Accumulator::Sum(sum) if *fold == Fold::Avg => sum.avg(),
            Accumulator::Sum(sum) => sum.sum(),
            Accumulator::Best(best) => Ok(best.clone()),
            Accumulator::Ranking(ranking) => {
                let best = if let Fold::Min(_) = fold {
                    ranking.first_key_value()
                } else {
                    ranking.last_key_value()
                };
                Ok(best.map_or(Value::Null, |(_, (_, value))| value.clone()))
            }
        }
    }
}
