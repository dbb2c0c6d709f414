//! What a query does with the rows that it finds: grouping, DISTINCT, order, OFFSET and LIMIT.

use std::collections::BinaryHeap;

use hashbrown::{HashMap, HashSet};
use hmhybrid_value::{Code, Error, Result, Value};

use super::{
    Ran, Stop,
    scan::{Reader, passes, until_false},
    spend,
};
use crate::{
    expr::{Accumulator, Env, Expr, SortKey},
    plan::{Grouping, Query},
    store::{Key, RowId},
};

/// Locks a row on its way out, or says to leave it out.
pub(super) type Admit<'a> = dyn FnMut(RowId) -> Ran<bool> + 'a;

/// Takes one result row, and says whether to go on.
type Sink<'s> = dyn FnMut(&Env<'_>, Option<RowId>) -> Ran<bool> + 's;

/// A row that waits to be sorted. Its key ends in its number, so no two are equal.
struct Sorted {
    key: SortKey,
    id: Option<RowId>,
    cells: Vec<Value<'static>>,
}

impl Ord for Sorted {
    fn cmp(&self, other: &Sorted) -> std::cmp::Ordering {
        self.key.cmp(&other.key)
    }
}

impl PartialOrd for Sorted {
    fn partial_cmp(&self, other: &Sorted) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Sorted {
    fn eq(&self, other: &Sorted) -> bool {
        self.key == other.key
    }
}

impl Eq for Sorted {}

fn count(clause: &Option<Expr>, env: &Env<'_>, name: &str, code: Code) -> Result<Option<usize>> {
    match clause.as_ref().map(|clause| clause.eval(env)).transpose()? {
        Some(Value::Int(n)) => usize::try_from(n)
            .map(Some)
            .map_err(|_| Error::new(code, format!("{name} must not be negative"))),
        _ => Ok(None),
    }
}

impl Reader<'_> {
    /// Adds at most `wanted` of the query's rows to `cells`, and returns how many.
    pub fn select<'e>(
        &'e self,
        query: &'e Query,
        env: &Env<'e>,
        wanted: usize,
        mut admit: Option<&mut Admit<'_>>,
        cells: &mut Vec<Value<'static>>,
    ) -> Ran<usize> {
        let offset = count(&query.offset, env, "OFFSET", Code::BAD_OFFSET)?.unwrap_or(0);
        let limit = count(&query.limit, env, "LIMIT", Code::BAD_LIMIT)?
            .unwrap_or(usize::MAX)
            .min(wanted);
        let (end, context) = (offset.saturating_add(limit), self.context);
        if limit == 0 {
            return Ok(0);
        }
        let mut known = query.distinct.then(HashSet::new);
        // Adds the current row to `cells`, unless it repeats an earlier one.
        let mut compute = |env: &Env<'_>, cells: &mut Vec<Value<'static>>| -> Ran<bool> {
            let start = cells.len();
            match context.emit(&query.outputs, env, cells) {
                // Whether PostgreSQL computes this row at all depends on its plan.
                Err(_) if query.limit.is_some() && !query.order.is_empty() => {
                    return Err(Stop::Forward);
                }
                emitted => emitted?,
            }
            let is_new = known.as_mut().is_none_or(|known| {
                let mut key = Key::default();
                cells[start..]
                    .iter()
                    .zip(&query.outputs)
                    .for_each(|(cell, term)| key.push_nullable(cell, term.ty));
                known.insert(key)
            });
            if !is_new {
                self.discard(cells, start);
            }
            Ok(is_new)
        };
        let may_skip = admit.is_some();
        let mut admitted = |id: Option<RowId>| {
            admit
                .as_mut()
                .zip(id)
                .map_or(Ok(true), |(admit, id)| admit(id))
        };

        let mut rows = 0;
        let ends_early = query.order.is_empty() && query.grouping.is_none();
        let _horizon = context.watch.horizon(ends_early.then_some(end));
        if query.order.is_empty() {
            self.produce(query, env, &mut |env, id| {
                let start = cells.len();
                if admitted(id)? && compute(env, cells)? {
                    rows += 1;
                    if rows <= offset {
                        self.discard(cells, start);
                    }
                }
                Ok(rows < end)
            })?;
        } else {
            let keep = if may_skip { usize::MAX } else { end };
            let sorted = self.best(query, env, keep, &mut compute)?;
            until_false(sorted, |mut row| {
                if admitted(row.id)? {
                    rows += 1;
                    if rows > offset {
                        cells.append(&mut row.cells);
                    }
                }
                Ok(rows < end)
            })?;
        }
        Ok(rows.saturating_sub(offset))
    }

    fn discard(&self, cells: &mut Vec<Value<'static>>, from: usize) {
        self.context.refund(&cells[from..]);
        cells.truncate(from);
    }

    /// The first `keep` rows in the query's order, found without sorting the rest.
    fn best<'e>(
        &'e self,
        query: &'e Query,
        env: &Env<'e>,
        keep: usize,
        compute: &mut impl FnMut(&Env<'_>, &mut Vec<Value<'static>>) -> Ran<bool>,
    ) -> Ran<Vec<Sorted>> {
        let (mut heap, mut number) = (BinaryHeap::<Sorted>::new(), 0u32);
        let bytes_left = &self.context.bytes_left;
        self.produce(query, env, &mut |env, id| {
            let mut key = SortKey::default();
            for term in &query.order {
                key.push(&term.expr.eval(env)?, term);
            }
            number += 1;
            let mut row = Sorted {
                key: key.and(&number.to_be_bytes()),
                id,
                cells: Vec::new(),
            };
            let full = heap.len() == keep;
            if (!full || heap.peek().is_some_and(|worst| row < *worst))
                && compute(env, &mut row.cells)?
            {
                spend(bytes_left, row.key.len_bytes())?;
                if let Some(worst) = full.then(|| heap.pop()).flatten() {
                    self.context.refund(&worst.cells);
                    bytes_left.update(|left| left + worst.key.len_bytes());
                }
                heap.push(row);
            }
            Ok(true)
        })?;
        bytes_left.update(|left| left + heap.iter().map(|row| row.key.len_bytes()).sum::<usize>());
        Ok(heap.into_sorted_vec())
    }

    /// Hands `sink` each row of the join, or each group.
    fn produce<'e>(&'e self, query: &'e Query, env: &Env<'e>, sink: &mut Sink<'_>) -> Ran<()> {
        let Some(grouping) = &query.grouping else {
            return self.join(&query.join, env, &mut |env, id| sink(env, id));
        };
        let mut any = false;
        let mut group = |env: &Env<'_>, aggregates: &[Value<'_>]| {
            any = true;
            let env = Env { aggregates, ..*env };
            Ok(!passes(&grouping.having, &env, true)? || sink(&env, None)?)
        };
        if grouping.summarised {
            self.summarised(query, grouping, env, &mut group)?;
        } else {
            self.grouped(query, grouping, env, &mut group)?;
        }
        // Without GROUP BY, no rows still make a group.
        if !any && grouping.keys.is_empty() {
            let empty = grouping
                .aggregates
                .iter()
                .map(|of| Accumulator::new(of, false).value(&of.fold));
            let env = Env {
                aggregates: &empty.collect::<Result<Vec<_>>>()?,
                ..*env
            };
            if passes(&grouping.having, &env, true)? {
                sink(&env, None)?;
            }
        }
        Ok(())
    }

    fn summarised<'e>(
        &'e self,
        query: &Query,
        grouping: &Grouping,
        env: &Env<'e>,
        each: &mut impl FnMut(&Env<'_>, &[Value<'_>]) -> Ran<bool>,
    ) -> Ran<bool> {
        let (step, mut env) = (&query.join.steps[0], *env);
        let table = self.table(step);
        let index = self.index(table, &step.probes[0]);
        if !passes(&query.join.precondition, &env, false)? {
            return Ok(true);
        }
        let keys = self
            .keys(table, &step.probes[0], &env)
            .map_err(|_| Stop::Forward)?;
        until_false(keys.iter().flat_map(|key| index.groups(key)), |group| {
            spend(&self.context.rows_left, 1)?;
            env.rows[step.source] = &group.sample;
            each(&env, &group.values(&grouping.aggregates)?)
        })
    }

    fn grouped<'e>(
        &'e self,
        query: &'e Query,
        grouping: &Grouping,
        env: &Env<'e>,
        each: &mut impl FnMut(&Env<'_>, &[Value<'_>]) -> Ran<bool>,
    ) -> Ran<bool> {
        let Grouping {
            keys, aggregates, ..
        } = grouping;
        // Each group keeps its first rows, to read what it is grouped by.
        let mut groups: Vec<(Env<'e>, Vec<Accumulator>)> = Vec::new();
        let mut places: HashMap<Key, usize> = HashMap::new();
        let mut counted: HashSet<(usize, usize, Key)> = HashSet::new();
        let mut held_bytes = 0;
        let mut hold = |bytes: usize| {
            held_bytes += bytes;
            spend(&self.context.bytes_left, bytes)
        };
        self.join(&query.join, env, &mut |env, _| {
            let mut key = Key::default();
            for term in keys {
                key.push_nullable(&term.expr.eval(env)?, term.ty);
            }
            let key_bytes = key.len_bytes();
            let place = *places.entry(key).or_insert(groups.len());
            if place == groups.len() {
                hold(
                    key_bytes + size_of::<Env<'_>>() + aggregates.len() * size_of::<Accumulator>(),
                )?;
                groups.push((
                    *env,
                    aggregates
                        .iter()
                        .map(|of| Accumulator::new(of, false))
                        .collect(),
                ));
            }
            for (at, (state, of)) in groups[place].1.iter_mut().zip(aggregates).enumerate() {
                let value = of.argument.expr.eval(env)?;
                if of.distinct {
                    let mut key = Key::default();
                    key.push_nullable(&value, of.argument.ty);
                    let key_bytes = key.len_bytes();
                    if !counted.insert((place, at, key)) {
                        continue;
                    }
                    hold(key_bytes)?;
                }
                state.add(&of.fold, value);
            }
            Ok(true)
        })?;
        self.context.bytes_left.update(|left| left + held_bytes);
        until_false(&groups, |(env, states)| {
            let values = states
                .iter()
                .zip(aggregates)
                .map(|(state, of)| state.value(&of.fold));
            each(env, &values.collect::<Result<Vec<_>>>()?)
        })
    }
}
