//! Follows a statement's writes along foreign keys, and plans the checks and actions on the way.
//!
//! A write that must find a parent pins the parent's table, and one that takes a key away owns
//! every table that refers to it. So no outside write can invalidate a pending one.

use std::collections::{BTreeMap, BTreeSet};

use super::{
    Assignments, Child, Claim, Halt, Lookup, Parent, Planned, Planner, Set, TableRef, reject,
    typing::{Typed, is_relabelling},
    write::TARGET,
};
use crate::{
    expr::Expr,
    schema::{ColumnId, DiskIndex, ForeignKey, KeyAction},
    store::IndexSpec,
};

/// What a plan can do to one table.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Writes {
    pub inserts: bool,
    pub deletes: bool,
    /// The columns that updates can change.
    pub updated: Option<BTreeSet<ColumnId>>,
}

impl Writes {
    pub fn touches(&self, columns: impl IntoIterator<Item = ColumnId>) -> bool {
        columns.into_iter().any(|column| {
            self.updated
                .as_ref()
                .is_some_and(|updated| updated.contains(&column))
        })
    }
}

impl Planner<'_> {
    /// Gives rules to the statement's target, and to every table that its actions reach.
    pub(super) fn plan_writes(&mut self, writes: Writes) -> Planned<()> {
        let mut all = BTreeMap::from([(TARGET, writes)]);
        let mut due = vec![TARGET];
        while let Some(table) = due.pop() {
            let (def, writes) = (self.def(table), all[&table].clone());
            let mut rules = self.rules(table, &writes)?;
            for (position, key) in def.foreign_keys.iter().enumerate() {
                let named = |halt: Halt| halt.within(format!("foreign key \"{}\"", key.name));
                let rekeyed = writes.touches(def.numbered(&key.parent_columns));
                if key.parent == def.oid && (writes.deletes || rekeyed) {
                    let child = self
                        .child(table, position, writes.deletes, rekeyed)
                        .map_err(named)?;
                    let deletes = writes.deletes && key.on_delete == KeyAction::Cascade;
                    let sets: Vec<&Set> = child.on_delete.iter().chain(&child.on_update).collect();
                    if deletes || !sets.is_empty() {
                        let theirs = all.entry(child.children.table).or_default();
                        let before = theirs.clone();
                        theirs.deletes |= deletes;
                        sets.iter().for_each(|set| {
                            theirs.updated.get_or_insert_default().extend(&set.changing)
                        });
                        due.extend((*theirs != before).then_some(child.children.table));
                    }
                    rules.children.push(child);
                }
                if key.child == def.oid
                    && (writes.inserts || writes.touches(def.numbered(&key.child_columns)))
                {
                    let parent = self
                        .table(key.parent.0.to_string(), Claim::Pin, true)
                        .map_err(named)?;
                    let parent = self
                        .lookup(parent, &key.parent_columns, table, &key.child_columns)
                        .map_err(named)?;
                    rules.parents.push(Parent { position, parent });
                }
            }
            self.tables[table].rules = Some(rules);
        }
        Ok(())
    }

    /// Finds rows of `table` whose `columns` equal the `from_columns` of a row of `from`.
    fn lookup(
        &mut self,
        table: TableRef,
        columns: &[i16],
        from: TableRef,
        from_columns: &[i16],
    ) -> Planned<Lookup> {
        let (def, from) = (self.def(table), self.def(from));
        let mut pairs: Vec<(ColumnId, ColumnId)> = def
            .numbered(columns)
            .into_iter()
            .zip(from.numbered(from_columns))
            .collect();
        for &(a, b) in &pairs {
            let (a, b) = (self.equatable(def.columns[a].ty)?, from.columns[b].ty);
            reject(&[(
                !is_relabelling(a, b) && !is_relabelling(b, a),
                "matching columns of unlike types",
            )])?;
        }
        // In the order of an index that is likely to exist already.
        let same = |key: &Vec<ColumnId>| {
            key.len() == pairs.len() && pairs.iter().all(|(column, _)| key.contains(column))
        };
        let unique = def
            .indexes
            .iter()
            .filter_map(DiskIndex::unique_columns)
            .find(same);
        pairs.sort_by_key(|&(column, _)| {
            (unique.iter().flatten().position(|c| *c == column), column)
        });
        let (columns, from_columns): (Vec<_>, Vec<_>) = pairs.into_iter().unzip();
        let index = self.index(
            table,
            IndexSpec {
                unique: unique.is_some(),
                ..IndexSpec::on_columns(&def, &columns)
            },
        );
        Ok(Lookup {
            table,
            index,
            fields: from_columns
                .into_iter()
                .map(|column| from.field(column))
                .collect(),
        })
    }

    fn child(
        &mut self,
        parent: TableRef,
        position: usize,
        deletes: bool,
        rekeyed: bool,
    ) -> Planned<Child> {
        let key = &self.def(parent).foreign_keys[position];
        let table = self.table(key.child.0.to_string(), Claim::Own, true)?;
        let delete_sets = key.delete_sets.as_ref().unwrap_or(&key.child_columns);
        let on_delete = match key.on_delete {
            action @ (KeyAction::SetNull | KeyAction::SetDefault) if deletes => {
                Some(self.reaction(action, key, delete_sets, table, parent)?)
            }
            _ => None,
        };
        let on_update = match key.on_update {
            KeyAction::NoAction | KeyAction::Restrict => None,
            action => rekeyed
                .then(|| self.reaction(action, key, &key.child_columns, table, parent))
                .transpose()?,
        };
        Ok(Child {
            position,
            children: self.lookup(table, &key.child_columns, parent, &key.parent_columns)?,
            successor: self.lookup(parent, &key.parent_columns, parent, &key.parent_columns)?,
            on_delete,
            on_update,
        })
    }

    fn reaction(
        &mut self,
        action: KeyAction,
        key: &ForeignKey,
        columns: &[i16],
        table: TableRef,
        parent: TableRef,
    ) -> Planned<Set> {
        let def = self.def(table);
        let from_parent = self.def(parent).numbered(&key.parent_columns);
        let mut values = Assignments::new();
        for (column, from) in def.numbered(columns).into_iter().zip(from_parent) {
            let value: Expr = match action {
                KeyAction::SetDefault => self.default(table, column)?,
                KeyAction::Cascade => {
                    self.assign(self.column(parent, 1, from), &def.columns[column])?
                }
                _ => self.assign(Typed::literal(None), &def.columns[column])?,
            };
            // PostgreSQL acts again when the write is flushed, and must get the same values.
            reject(&[(!value.is_fixed_by_row(), "SET DEFAULT to a changing value")])?;
            values.push((column, value));
        }
        self.set(table, values)
    }
}
