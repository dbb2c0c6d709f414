//! A table's columns and their history, which give old fragments their meaning. No I/O.
//!
//! Nothing tells the archive of DDL, so it compares what it sees with what it saw before.
//! Invariant: where that leaves the value of an archived cell uncertain, the column is in doubt,
//! and is not read from older fragments until the user has said how.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Object;
use crate::pg::quote;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Shape {
    /// Raised by every change. Each fragment records the one that it was written under.
    pub version: i32,
    pub oid: u32,
    /// With its schema, and quoted.
    pub name: String,
    /// The file of the table or of each partition. A rewrite replaces it, and moves the rows.
    files: BTreeMap<String, u32>,
    pub columns: Vec<Column>,
    last_id: i32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Column {
    /// Never changes, and is never used again.
    pub id: i32,
    pub seen: Seen,
    /// Fragments before this version lack the column.
    pub since: i32,
    /// What it holds in those: this, or if `computed` the result of its expression.
    pub fill: Option<String>,
    pub computed: bool,
    /// The statistics of fragments before this version follow another order.
    pub ordered_since: i32,
    pub doubt: Option<Doubt>,
}

/// What PostgreSQL's catalog says of a column.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Seen {
    pub number: i16,
    pub name: String,
    pub type_name: String,
    pub type_oid: u32,
    /// `pg_type.typtype`
    pub type_kind: char,
    pub collation: Option<String>,
    collation_version: Option<String>,
    not_null: bool,
    pub generated: Option<String>,
    /// Changes with any ALTER of the column.
    xmin: String,
    /// ALTER ... TYPE makes the default anew.
    default_oid: Option<u32>,
    /// The default that it was added with, which PostgreSQL keeps until the next rewrite.
    added_with: Vec<String>,
    /// The enum labels and composite fields within its type, by oid.
    spelling: BTreeMap<String, String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Doubt {
    /// It concerns fragments before this version.
    before: i32,
    reason: String,
}

/// The table as it is now.
#[derive(Deserialize)]
pub struct Sighting {
    oid: u32,
    name: String,
    files: BTreeMap<String, u32>,
    columns: Vec<Seen>,
}

#[derive(Clone, Copy, PartialEq)]
enum Storage {
    Same,
    Rewritten,
    /// Another table stands in for it, as after a dump and restore. Only names carry over.
    Replaced,
}

impl Shape {
    /// The next version, or this one if nothing has changed.
    pub fn advance(&self, now: Sighting) -> Shape {
        let kept = |(rel, file): (&String, &u32)| now.files.get(rel).map(|now| now == file);
        let kept: Vec<bool> = self.files.iter().filter_map(kept).collect();
        let storage = match now.oid == self.oid {
            false => Storage::Replaced,
            true if kept.is_empty() || kept.contains(&false) => Storage::Rewritten,
            true => Storage::Same,
        };
        let (version, mut last_id) = (self.version + 1, self.last_id);
        let column = |seen: Seen| {
            let known = self.columns.iter().find(|known| match storage {
                Storage::Replaced => known.seen.name == seen.name,
                _ => known.seen.number == seen.number,
            });
            match known {
                Some(known) => known.advance(seen, storage, version),
                None => {
                    last_id += 1;
                    Column::added(last_id, seen, storage, version)
                }
            }
        };
        let mut next = Shape {
            version: self.version,
            oid: now.oid,
            name: now.name,
            files: now.files,
            columns: now.columns.into_iter().map(column).collect(),
            last_id,
        };
        if next != *self {
            next.version = version;
        }
        next
    }

    pub fn column(&self, name: &str) -> Option<&Column> {
        self.columns.iter().find(|column| column.seen.name == name)
    }

    /// Why `column` cannot be read from `fragment`, if it cannot.
    pub fn doubt<'a>(&'a self, column: &'a Column, fragment: &Object) -> Option<&'a str> {
        let own = |column: &'a Column| {
            let doubt = column.doubt.as_ref();
            let doubt = doubt.filter(|doubt| fragment.shape_version < doubt.before);
            doubt.map(|doubt| doubt.reason.as_str())
        };
        own(column).or_else(|| {
            let expression = column.expression_in(fragment)?;
            let mut sources = self.columns.iter().filter(|other| {
                let name = &other.seen.name;
                other.id != column.id && expression.contains(&name.replace('"', "\"\""))
            });
            let is_absent = sources.any(|other| own(other).is_some() || fragment.is_apart(other));
            is_absent.then_some("it is computed from a column that is in doubt or stored apart")
        })
    }
}

impl Column {
    fn added(id: i32, seen: Seen, storage: Storage, version: i32) -> Column {
        let computed = seen.generated.is_some();
        let (fill, is_known) = match &seen.added_with[..] {
            [default] if storage != Storage::Replaced => (Some(default.clone()), true),
            // Any default would have been recorded, or have caused a rewrite.
            [] if storage == Storage::Same => (None, !seen.not_null),
            _ => (None, false),
        };
        let doubt = (!is_known && !computed && version > 1).then(|| Doubt {
            before: version,
            reason: "it was added later, and PostgreSQL has no value for older rows".into(),
        });
        Column {
            id,
            seen,
            since: version,
            fill,
            computed,
            ordered_since: version,
            doubt,
        }
    }

    fn advance(&self, now: Seen, storage: Storage, version: i32) -> Column {
        let before = &self.seen;
        let retyped = before.type_name != now.type_name;
        // Any rewrite erases the default that a column was added with, and so touches its entry.
        let just_erased =
            before.added_with != now.added_with && before.default_oid == now.default_oid;
        let altered = before.xmin != now.xmin && !just_erased;
        let respelled = storage != Storage::Replaced
            && (before.spelling.iter())
                .any(|(part, was)| now.spelling.get(part).is_some_and(|is| is != was));
        let mut next = self.clone();
        let reason = if retyped && storage != Storage::Same {
            let (old, new) = (&before.type_name, &now.type_name);
            Some(format!("its type changed from {old} to {new}"))
        } else if altered && storage == Storage::Rewritten {
            Some("it was altered and its table rewritten, as by ALTER ... USING".into())
        } else if respelled {
            Some("a label or a field of its type has changed".into())
        } else {
            None
        };
        if let Some(reason) = reason {
            next.ordered_since = version;
            next.doubt = Some(Doubt {
                before: version,
                reason,
            });
        }
        if next.computed && now.generated.is_none() {
            next.computed = false;
            next.doubt.get_or_insert_with(|| Doubt {
                before: self.since,
                reason: "it was added later, and has since lost its expression".into(),
            });
        }
        let order = |seen: &Seen| (seen.collation.clone(), seen.collation_version.clone());
        let has_labels = storage == Storage::Replaced && !now.spelling.is_empty();
        if retyped || has_labels || order(before) != order(&now) {
            next.ordered_since = version;
        }
        Column { seen: now, ..next }
    }

    /// The expression that stands in for the column in a fragment that lacks it.
    pub fn expression_in(&self, fragment: &Object) -> Option<&str> {
        let expression = self.seen.generated.as_deref();
        expression.filter(|_| self.computed && fragment.shape_version < self.since)
    }

    pub fn sql_name(&self) -> String {
        quote(&self.seen.name)
    }

    /// As in CREATE TABLE.
    pub fn definition(&self) -> String {
        let plain = format!("{} {}", self.sql_name(), self.seen.type_name);
        match &self.seen.collation {
            Some(collation) => format!("{plain} COLLATE {collation}"),
            None => plain,
        }
    }
}
