//! Foreign keys: checks and actions, after each statement and in PostgreSQL's order.

use std::sync::Arc;

use super::{Context, Linked, Ran, Stop, Txn, check::evaluate, spend, violation};
use crate::{
    expr::Env,
    journal::record::Flags,
    plan::{Child, LockMode, Lookup, Parent, TableRef},
    row::Row,
    schema::KeyAction,
    store::{Key, RowId},
};

/// `parent` and `child` are places in the table's rules.
pub(super) enum Event {
    /// A row has come to refer to a key.
    Refers {
        table: TableRef,
        id: RowId,
        parent: usize,
    },
    /// A row has given up a key, by a delete or for that of `new`.
    Released {
        table: TableRef,
        child: usize,
        old: Row,
        new: Option<Row>,
    },
}

/// A check that waits for the commit.
#[derive(Clone)]
pub struct Deferred {
    pub linked: Arc<Linked>,
    table: TableRef,
    row: Row,
    side: Side,
}

#[derive(Clone, Copy)]
enum Side {
    Refers(usize),
    Released(usize),
}

impl Txn<'_> {
    /// Works off the events of a statement, and those that its actions add.
    pub(super) fn follow_keys(&mut self, context: &Context, linked: &Arc<Linked>) -> Ran<()> {
        self.flags = Flags::DERIVED;
        while let Some(event) = self.scratch.events.pop_front() {
            spend(&context.rows_left, 1)?;
            match event {
                Event::Refers {
                    table,
                    id,
                    parent: at,
                } => {
                    let parent = &linked.rules(table).parents[at];
                    let Some(row) = self.table(linked, table).get(id) else {
                        continue;
                    };
                    if linked.def(table).foreign_keys[parent.position].deferred {
                        let row = row.into();
                        self.deferred.push(Deferred {
                            linked: linked.clone(),
                            table,
                            row,
                            side: Side::Refers(at),
                        });
                    } else {
                        let found = self.find_parent(context, linked, table, parent, row)?;
                        self.lock_parent(linked, parent, found)?;
                    }
                }
                Event::Released {
                    table,
                    child,
                    old,
                    new,
                } => self.react(context, linked, table, child, old, new.as_deref())?,
            }
        }
        Ok(())
    }

    pub fn check_deferred(&mut self, context: &Context, earlier: &[Deferred]) -> Ran<()> {
        let own = self.deferred.clone();
        for Deferred {
            linked,
            table,
            row,
            side,
        } in earlier.iter().chain(&own)
        {
            let rules = linked.rules(*table);
            match *side {
                Side::Released(child) => {
                    self.check_unreferenced(linked, *table, &rules.children[child], row, false)?
                }
                Side::Refers(parent) => {
                    let (stored, parent) = (self.table(linked, *table), &rules.parents[parent]);
                    let current = match stored.primary_key(row) {
                        Some(key) => stored.by_primary_key(&key).map(|id| stored.row(id)),
                        None => Some(&row[..]),
                    };
                    let found =
                        current.map(|row| self.find_parent(context, linked, *table, parent, row));
                    self.lock_parent(linked, parent, found.transpose()?.flatten())?;
                }
            }
        }
        Ok(())
    }

    /// The rows that `lookup` finds for `row`. `None` if its key has a NULL.
    fn look_up(
        &self,
        linked: &Linked,
        lookup: &Lookup,
        row: &[u8],
    ) -> Option<impl Iterator<Item = RowId> + use<'_>> {
        let mut key = Key::default();
        for field in &lookup.fields {
            key.push(&field.get(row), field.ty)?;
        }
        Some(
            self.store[linked.tables[lookup.table]]
                .index(linked.indexes[lookup.index])
                .rows(&key),
        )
    }

    /// `None` if the row needs no parent.
    fn find_parent(
        &self,
        context: &Context,
        linked: &Linked,
        table: TableRef,
        parent: &Parent,
        row: &[u8],
    ) -> Ran<Option<RowId>> {
        let (def, lookup) = (linked.def(table), &parent.parent);
        let key = &def.foreign_keys[parent.position];
        match self
            .look_up(linked, lookup, row)
            .map(|mut found| found.next())
        {
            Some(Some(id)) => Ok(Some(id)),
            Some(None) if linked.followed[lookup.table] && !context.fresh => Err(Stop::Stale),
            Some(None) => {
                Err(violation::no_parent(def, key, Some(linked.def(lookup.table)), row).into())
            }
            None if key.match_full && !lookup.fields.iter().all(|field| field.is_null(row)) => {
                Err(violation::no_parent(def, key, None, row).into())
            }
            None => Ok(None),
        }
    }

    fn lock_parent(&mut self, linked: &Linked, parent: &Parent, row: Option<RowId>) -> Ran<()> {
        let table = linked.tables[parent.parent.table];
        row.map_or(Ok(()), |id| self.lock(table, id, LockMode::KeyShare, false))
    }

    fn check_unreferenced(
        &mut self,
        linked: &Linked,
        table: TableRef,
        child: &Child,
        old: &[u8],
        restrict: bool,
    ) -> Ran<()> {
        let first = |lookup| {
            self.look_up(linked, lookup, old)
                .and_then(|mut found| found.next())
        };
        if let Some(successor) = first(&child.successor).filter(|_| !restrict) {
            return self.lock(linked.tables[table], successor, LockMode::KeyShare, false);
        }
        let Some(referrer) = first(&child.children) else {
            return Ok(());
        };
        // Whoever is deleting it, or moving it to another parent, may yet commit.
        self.lock(
            linked.tables[child.children.table],
            referrer,
            LockMode::KeyShare,
            false,
        )?;
        let (def, child_def) = (linked.def(table), linked.def(child.children.table));
        Err(violation::still_referenced(
            def,
            &def.foreign_keys[child.position],
            child_def,
            old,
            restrict,
        )
        .into())
    }

    fn react(
        &mut self,
        context: &Context,
        linked: &Arc<Linked>,
        table: TableRef,
        at: usize,
        old: Row,
        new: Option<&[u8]>,
    ) -> Ran<()> {
        let child = &linked.rules(table).children[at];
        let key = &linked.def(table).foreign_keys[child.position];
        let (action, set) = if new.is_some() {
            (key.on_update, &child.on_update)
        } else {
            (key.on_delete, &child.on_delete)
        };
        match action {
            KeyAction::NoAction if key.deferred => {
                self.deferred.push(Deferred {
                    linked: linked.clone(),
                    table,
                    row: old,
                    side: Side::Released(at),
                });
                return Ok(());
            }
            KeyAction::NoAction | KeyAction::Restrict => {
                return self.check_unreferenced(
                    linked,
                    table,
                    child,
                    &old,
                    action == KeyAction::Restrict,
                );
            }
            _ => {}
        }
        let theirs = child.children.table;
        let ids: Vec<RowId> = self
            .look_up(linked, &child.children, &old)
            .into_iter()
            .flatten()
            .collect();
        for id in ids {
            if context.watch.row(self.table(linked, theirs), id)?.is_none() {
                continue;
            }
            let Some(set) = set else {
                self.delete(linked, theirs, id)?;
                continue;
            };
            let mut env = Env::default().on(self.table(linked, theirs).row(id));
            env.rows[1] = new.unwrap_or_default();
            let row = linked
                .def(theirs)
                .layout
                .patch(env.rows[0], &evaluate(&set.values, &env)?);
            self.update(
                linked,
                theirs,
                id,
                linked.complete(theirs, row)?,
                set,
                false,
            )?;
        }
        match action {
            // The default may be the very key that has gone.
            KeyAction::SetDefault => self.check_unreferenced(linked, table, child, &old, false),
            _ => Ok(()),
        }
    }
}
