//! Finds rows: index probes inside nested loops.

use std::{cell::RefCell, ops::Range as Span};

use hashbrown::HashSet;
use hmhybrid_value::{Error, Result, Value, array_elements, like_prefix};
use smallvec::{SmallVec, smallvec};

use super::{Context, Linked, Ran, Stop, spend};
use crate::{
    expr::{Env, Expr, List, SortKey, SortTerm, Sub, Subqueries},
    plan::{Bound, Join, KeyValues, ListPlan, Probe, Range, Step},
    store::{CommitSeq, Form, Index, Key, RowId, Store, Table},
};

/// Comparing a value with this many list items counts as much as visiting a row.
const ITEMS_PER_ROW: usize = 8;

/// Takes the rows of a join, with the id of the innermost, and says whether to go on.
pub(super) type Visitor<'v, 'e> = dyn FnMut(&Env<'e>, Option<RowId>) -> Ran<bool> + 'v;

pub(super) struct Reader<'a> {
    store: &'a Store,
    linked: &'a Linked,
    pub context: &'a Context,
    /// The lists that depend on no row, once computed.
    lists: RefCell<Vec<Option<List>>>,
}

impl<'a> Reader<'a> {
    pub fn new(store: &'a Store, linked: &'a Linked, context: &'a Context) -> Reader<'a> {
        Reader {
            store,
            linked,
            context,
            lists: RefCell::new(vec![None; linked.plan.lists.len()]),
        }
    }

    pub fn env<'e>(&'e self, env: &Env<'e>) -> Env<'e> {
        Env {
            subqueries: Some(self),
            ..*env
        }
    }

    pub fn table(&self, step: &Step) -> &'a Table {
        &self.store[self.linked.tables[step.table]]
    }

    /// Notes a commit that the answer may depend on.
    fn saw(&self, table: &Table, seq: CommitSeq) {
        // A transaction that was undone leaves stamps of a commit that never came.
        self.context
            .seen
            .update(|seen| seen.max(seq.min(table.last_commit)));
    }

    pub fn index(&self, table: &'a Table, probe: &Probe) -> &'a Index {
        let index = table.index(self.linked.indexes[probe.index]);
        self.saw(table, index.last_unstamped);
        index
    }

    pub fn join<'e>(
        &'e self,
        join: &'e Join,
        env: &Env<'e>,
        visit: &mut Visitor<'_, 'e>,
    ) -> Ran<()> {
        let alone = join.steps.len() == 1;
        if passes(&join.precondition, env, join.steps.is_empty())? {
            self.steps(&join.steps, &mut env.clone(), None, alone, visit)?;
        }
        Ok(())
    }

    fn steps<'e>(
        &'e self,
        steps: &'e [Step],
        env: &mut Env<'e>,
        last: Option<RowId>,
        alone: bool,
        visit: &mut Visitor<'_, 'e>,
    ) -> Ran<bool> {
        let Some((step, inner)) = steps.split_first() else {
            return visit(env, last);
        };
        let table = self.table(step);
        let outer = *env;
        let mut matched = false;
        let go_on = self.candidates(step, &outer, &mut |id| {
            spend(&self.context.rows_left, 1)?;
            self.saw(table, table.stamp(id));
            let Some(row) = self.context.watch.row(table, id)? else {
                return Ok(self.context.watch.looks_further());
            };
            env.rows[step.source] = row;
            if !passes(&step.filter, env, alone)? {
                return Ok(true);
            }
            matched = true;
            Ok(!passes(&step.after, env, alone)?
                || self.steps(inner, env, Some(id), alone, visit)?)
        })?;
        if go_on && step.optional && !matched {
            env.rows[step.source] = table.def.layout.blank();
            return Ok(
                !passes(&step.after, env, alone)? || self.steps(inner, env, None, alone, visit)?
            );
        }
        Ok(go_on)
    }

    fn candidates(
        &self,
        step: &Step,
        env: &Env<'_>,
        each: &mut dyn FnMut(RowId) -> Ran<bool>,
    ) -> Ran<bool> {
        let table = self.table(step);
        match &step.probes[..] {
            [] => {
                self.saw(table, table.last_commit);
                until_false(table.row_ids(), each)
            }
            [probe] => self.probe(table, probe, env, each),
            several => {
                let mut found = HashSet::new();
                let mut once = |id| Ok(!found.insert(id) || each(id)?);
                until_false(several, |probe| self.probe(table, probe, env, &mut once))
            }
        }
    }

    fn probe(
        &self,
        table: &'a Table,
        probe: &Probe,
        env: &Env<'_>,
        each: &mut dyn FnMut(RowId) -> Ran<bool>,
    ) -> Ran<bool> {
        let index = self.index(table, probe);
        // Whether PostgreSQL gets as far as computing a key depends on its plan.
        let keys = self.keys(table, probe, env).map_err(|_| Stop::Forward)?;
        until_false(&keys, |key| match &index.spec.form {
            Form::Ordered(terms) => {
                match span(key, &terms[0], &probe.range, env).map_err(|_| Stop::Forward)? {
                    Some(span) => until_false(index.range(&span), &mut *each),
                    None => Ok(true),
                }
            }
            _ => until_false(index.rows(key), &mut *each),
        })
    }

    /// Every combination of the probe's values, each once.
    pub fn keys(&self, table: &Table, probe: &Probe, env: &Env<'_>) -> Result<SmallVec<[Key; 1]>> {
        let id = self.linked.indexes[probe.index];
        let mut keys: SmallVec<[Key; 1]> = smallvec![Key::default()];
        for (values, term) in probe.key.iter().zip(&table.index(id).spec.key) {
            let values: List = match values {
                KeyValues::One(expr) => {
                    let value = expr.eval(env)?;
                    keys.retain(|key| key.push(&value, term.ty).is_some());
                    continue;
                }
                KeyValues::Several(exprs) => exprs
                    .iter()
                    .map(|e| e.eval(env).map(Value::into_owned))
                    .collect::<Result<_>>()?,
                KeyValues::List(sub) => env.list(*sub, usize::MAX)?,
            };
            spend(
                &self.context.rows_left,
                keys.len().saturating_mul(values.len()),
            )?;
            let mut known = HashSet::new();
            let extended = keys.iter().flat_map(|start| {
                values.iter().filter_map(|value| {
                    let mut key = start.clone();
                    key.push(value, term.ty).map(|()| key)
                })
            });
            keys = extended.filter(|key| known.insert(key.clone())).collect();
        }
        self.context.watch.probed(table, id, &keys);
        Ok(keys)
    }

    fn compute_list<'e>(&'e self, sub: Sub, wanted: usize, env: &Env<'e>) -> Result<List> {
        match &self.linked.plan.lists[sub.id] {
            ListPlan::Array {
                array,
                element,
                compared_as,
            } => match array.eval(env)? {
                Value::Text(text) => {
                    let elements = array_elements(&text, *element).ok_or_else(Error::defer)?;
                    elements
                        .into_iter()
                        .map(|value| value.cast(*element, *compared_as))
                        .collect()
                }
                // Compared with anything, a NULL array gives what a NULL item does.
                _ => Ok([Value::Null].into()),
            },
            ListPlan::Query(query) => {
                let mut cells = Vec::new();
                match self.select(query, env, wanted, None, &mut cells) {
                    Ok(_) if sub.outer != 0 => self.context.refund(&cells),
                    Ok(_) => {}
                    // PostgreSQL may make a join of the subquery, and meet other rows.
                    Err(_) => return Err(Error::defer()),
                }
                Ok(cells.into())
            }
        }
    }
}

impl Subqueries for Reader<'_> {
    fn list<'e>(&'e self, sub: Sub, wanted: usize, env: &Env<'e>) -> Result<List> {
        let known = self.lists.borrow()[sub.id].clone();
        let list = known.map_or_else(|| self.compute_list(sub, wanted, env), Ok)?;
        if sub.outer == 0 {
            self.lists.borrow_mut()[sub.id] = Some(list.clone());
        }
        spend(&self.context.rows_left, list.len() / ITEMS_PER_ROW)?;
        Ok(list)
    }
}

/// In a join, whether PostgreSQL tests a condition on a given row depends on its plan, so only a
/// condition that is `alone` may fail the statement here.
pub(super) fn passes(condition: &Option<Expr>, env: &Env<'_>, alone: bool) -> Ran<bool> {
    match condition
        .as_ref()
        .map_or(Ok(true), |condition| condition.is_true(env))
    {
        Err(_) if !alone => Err(Stop::Forward),
        truth => Ok(truth?),
    }
}

/// Returns whether `each` was content to the end.
pub(super) fn until_false<T>(
    items: impl IntoIterator<Item = T>,
    mut each: impl FnMut(T) -> Ran<bool>,
) -> Ran<bool> {
    for item in items {
        if !each(item)? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// The entries of an ordered index that lie in `range` under `key`. `None` if a bound is NULL.
fn span(key: &Key, term: &SortTerm, range: &Range, env: &Env<'_>) -> Result<Option<Span<SortKey>>> {
    let (low, high) = match range {
        Range::All => return Ok(Some(key.prefix()..key.prefix().and(&[SortKey::PAST]))),
        Range::Like(pattern) => {
            let Value::Text(pattern) = pattern.eval(env)? else {
                return Ok(None);
            };
            let start = key
                .prefix()
                .and(&[SortKey::VALUE])
                .and(like_prefix(&pattern).as_bytes());
            return Ok(Some(start.clone()..start.and(&[SortKey::PAST])));
        }
        Range::Between(low, high) if term.descending => (high, low),
        Range::Between(low, high) => (low, high),
    };
    let edge = |bound: &Option<Bound>, is_end: bool| -> Result<Option<SortKey>> {
        let mut edge = key.prefix();
        let Some(Bound { value, inclusive }) = bound else {
            return Ok(Some(edge.and(&[if is_end {
                SortKey::NULL_LAST
            } else {
                SortKey::VALUE
            }])));
        };
        let value = value.eval(env)?;
        edge.push(&value, term);
        let past: &[u8] = if *inclusive == is_end {
            &[SortKey::PAST]
        } else {
            &[]
        };
        Ok((!value.is_null()).then(|| edge.and(past)))
    };
    Ok(edge(low, false)?
        .zip(edge(high, true)?)
        .map(|(start, end)| start..end))
}
