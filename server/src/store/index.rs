//! One index: for each key, the rows that have it and satisfy the condition.
//!
//! Invariant: a row is in the index exactly when its key has no NULL and its condition is true.
//! Keys are held here, not read from rows, so an index answers without its rows.

use std::ops::Range;

use hmhybrid_value::Value;

use super::{
    CommitSeq, Form, IndexSpec, Key, RowId,
    hash::Postings,
    ordered::Entries,
    slots::Slots,
    summary::{Group, Groups},
};
use crate::{
    expr::{Order, SortKey, SortTerm},
    limits::INDEX_BUILD_ROWS,
};

enum Body {
    Hash(Postings),
    Ordered(Entries),
    Summary(Groups),
}

pub struct Index {
    pub spec: IndexSpec,
    body: Body,
    /// While the index is being built, the first row that the builder has yet to reach.
    pub unbuilt_from: Option<RowId>,
    /// The latest commit whose effect on an answer the stamps of the answer's rows do not show:
    /// one that took a row out or changed a summary.
    pub last_unstamped: CommitSeq,
}

impl Key {
    /// What all of the key's entries in an ordered index start with.
    pub fn prefix(&self) -> SortKey {
        SortKey::default().and(&self.0)
    }
}

fn entry(key: Key, terms: &[SortTerm], row: &[u8], id: RowId) -> SortKey {
    let mut entry = key.prefix();
    for term in terms {
        entry.push(&term.expr.of(row).unwrap_or(Value::Null), term);
    }
    entry.and(&[SortKey::VALUE]).and(&id.0.to_be_bytes())
}

impl Index {
    pub(super) fn new(spec: IndexSpec) -> Index {
        let body = match &spec.form {
            Form::Hash => Body::Hash(Postings::default()),
            Form::Ordered(terms) => {
                let is_collated = |term: &SortTerm| matches!(term.order, Order::Collated(..));
                Body::Ordered(Entries::new(terms.iter().any(is_collated)))
            }
            Form::Summary { .. } => Body::Summary(Groups::default()),
        };
        Index {
            spec,
            body,
            unbuilt_from: None,
            last_unstamped: CommitSeq::default(),
        }
    }

    /// About what it takes in memory.
    pub fn bytes(&self) -> usize {
        match &self.body {
            Body::Hash(postings) => postings.bytes(),
            Body::Ordered(entries) => entries.bytes,
            Body::Summary(groups) => groups.bytes,
        }
    }

    /// Fills an empty index, from a table that has all its rows in memory.
    pub(super) fn fill(&mut self, rows: &Slots) {
        let all = (0..rows.end().0).map(|id| (RowId(id), rows.row(RowId(id))));
        let Body::Hash(postings) = &mut self.body else {
            return all.for_each(|(id, row)| _ = self.shift(id, None, row));
        };
        let spec = &self.spec;
        let add = |postings: &mut Postings, (id, row): (RowId, Option<&[u8]>)| {
            if let Some(Ok(Some(key))) = row.map(|row| spec.key_of(row)) {
                postings.add(&key, id);
            }
        };
        // A table that grows by doubling is hashed twice over, and leaves its old halves behind.
        let (mut sample, stride) = (Postings::default(), rows.rows() / INDEX_BUILD_ROWS);
        if stride > 1 {
            all.clone()
                .step_by(stride)
                .for_each(|row| add(&mut sample, row));
            postings.reserve_like(&sample, stride);
        }
        all.for_each(|row| add(postings, row));
        postings.shrink();
    }

    pub fn rows(&self, key: &Key) -> impl Iterator<Item = RowId> + use<'_> {
        let Body::Hash(postings) = &self.body else {
            unreachable!("the plan asked for a hash index");
        };
        postings.rows(key)
    }

    pub fn range<'a>(&'a self, range: &'a Range<SortKey>) -> impl Iterator<Item = RowId> {
        let Body::Ordered(entries) = &self.body else {
            unreachable!("the plan asked for an ordered index");
        };
        entries.range(range)
    }

    pub fn groups<'a>(&'a self, key: &Key) -> impl Iterator<Item = &'a Group> {
        let Body::Summary(groups) = &self.body else {
            unreachable!("the plan asked for a summary");
        };
        groups.under(key)
    }

    /// Follows one row from `old` to `new`, either of which may be absent: the maintenance
    /// algorithm of Koyanagi and Ozawa's Fig. 4.
    pub(super) fn maintain(
        &mut self,
        id: RowId,
        old: Option<&[u8]>,
        new: Option<&[u8]>,
        seq: CommitSeq,
    ) {
        if self.unbuilt_from.is_none_or(|first| id < first) && self.shift(id, old, new) {
            self.last_unstamped = self.last_unstamped.max(seq);
        }
    }

    /// Returns whether the change is one that rows' stamps do not show.
    pub(super) fn shift(&mut self, id: RowId, old: Option<&[u8]>, new: Option<&[u8]>) -> bool {
        // Expressions that can fail are those of unique indexes, and such rows are refused.
        let spec = &self.spec;
        let [old, new] = [old, new].map(|row| Some((spec.key_of(row?).ok()??, row?)));
        match (&mut self.body, &spec.form) {
            (Body::Hash(postings), _) => {
                let [old, new] = [old, new].map(|found| found.map(|(key, _)| key));
                if old == new {
                    return false;
                }
                old.iter().for_each(|key| postings.remove(key, id));
                new.iter().for_each(|key| postings.add(key, id));
                old.is_some()
            }
            (Body::Ordered(entries), Form::Ordered(terms)) => {
                let [old, new] =
                    [old, new].map(|found| found.map(|(key, row)| entry(key, terms, row, id)));
                if old == new {
                    return false;
                }
                old.iter().for_each(|entry| entries.remove(entry));
                new.into_iter().for_each(|entry| entries.insert(entry));
                old.is_some()
            }
            (Body::Summary(summary), Form::Summary { groups, aggregates }) => {
                let [old, new] = [old, new].map(|found| {
                    let (mut key, row) = found?;
                    for term in groups {
                        key.push_nullable(&term.expr.of(row).ok()?, term.ty);
                    }
                    Some((key, row))
                });
                new.iter()
                    .for_each(|(key, row)| summary.add(key, row, aggregates, !groups.is_empty()));
                old.iter()
                    .for_each(|(key, row)| summary.remove(key, row, aggregates));
                old.is_some() || new.is_some()
            }
            _ => unreachable!("the body has the spec's form"),
        }
    }
}
