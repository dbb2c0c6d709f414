//! One table of a query, and the two temporary tables that stand in for it: `hot` has its rows as
//! of the snapshot, and `kept` collects rows from fragments. Both have just the columns in use.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use hmhybrid_value::{Code, Error, Result};

use crate::cache::{LARGE, ROW, Source};
use crate::catalog::{Column, Object, Table};
use crate::pg::commas;

pub const FRAGMENT: &str = "\"hmhybrid fragment\"";

pub struct Side {
    pub place: usize,
    pub table: Table,
    pub alias: String,
    used: BTreeSet<i32>,
    /// A row that fails one of these plays no part in the answer.
    pub conditions: Vec<Condition>,
    pub fragments: Vec<Arc<Object>>,
    pub hot_rows: u64,
}

pub struct Condition {
    pub sql: String,
    /// Those that it could use.
    pub columns: BTreeSet<i32>,
    /// Its place in the statement.
    pub words: Range<usize>,
}

impl Side {
    pub fn new(place: usize, table: Table, alias: &str, used: BTreeSet<i32>) -> Side {
        Side {
            place,
            table,
            alias: alias.to_owned(),
            used,
            conditions: Vec::new(),
            fragments: Vec::new(),
            hot_rows: 0,
        }
    }

    pub fn columns(&self) -> impl Iterator<Item = &Column> {
        let all = self.table.shape.columns.iter();
        all.filter(|column| self.used.contains(&column.id))
    }

    /// `extra`, and then the columns in use.
    pub fn list(&self, extra: &[&str]) -> String {
        let extra = extra.iter().map(|&item| item.to_owned());
        commas(extra.chain(self.columns().map(Column::sql_name)))
    }

    pub fn hot(&self) -> String {
        format!("pg_temp.hmhybrid_hot_{}", self.place)
    }

    pub fn kept(&self) -> String {
        format!("pg_temp.hmhybrid_kept_{}", self.place)
    }

    pub fn create(&self) -> String {
        let own = || self.columns().map(Column::definition);
        let marks = [(FRAGMENT, "bigint"), (ROW, "int"), (LARGE, "jsonb")];
        let marks = marks.map(|(name, ty)| format!("{name} {ty}"));
        let (hot, kept) = (self.hot(), self.kept());
        format!(
            "DROP TABLE IF EXISTS {hot}, {kept}; CREATE TABLE {hot} ({}); CREATE TABLE {kept} ({})",
            commas(own()),
            commas(marks.into_iter().chain(own())),
        )
    }

    /// Lets a row be kept twice without harm, and be found again.
    pub fn index_kept(&self) -> String {
        let (name, kept) = (format!("hmhybrid_rows_{}", self.place), self.kept());
        format!("CREATE UNIQUE INDEX IF NOT EXISTS {name} ON {kept} ({FRAGMENT}, {ROW})")
    }

    /// A query for the columns in use.
    pub fn rows_of(&self, table: &str) -> String {
        format!("SELECT {} FROM {table}", self.list(&[]))
    }

    pub fn all_rows(&self) -> String {
        let (hot, kept) = (self.rows_of(&self.hot()), self.rows_of(&self.kept()));
        format!("{hot} UNION ALL {kept}")
    }

    /// The conditions that need none of the `absent` columns.
    pub fn filter(&self, absent: &BTreeSet<i32>) -> String {
        let usable = self.conditions.iter();
        let usable = usable.filter(|condition| condition.columns.is_disjoint(absent));
        usable.fold("true".into(), |all, condition| {
            format!("{all} AND ({})", condition.sql)
        })
    }

    pub fn copy_hot(&self) -> String {
        let rows = self.rows_of(&self.table.shape.name);
        let (hot, alias, filter) = (self.hot(), &self.alias, self.filter(&BTreeSet::new()));
        format!("INSERT INTO {hot} {rows} AS {alias} WHERE {filter}")
    }

    /// Keeps the rows of a staged fragment that pass `test`.
    fn keep(&self, fragment: &Object, staged: &str, test: &str) -> String {
        let list = self.list(&[&fragment.id.to_string(), ROW, LARGE]);
        let (kept, alias) = (self.kept(), &self.alias);
        format!("INSERT INTO {kept} SELECT {list} FROM {staged} AS {alias} WHERE {test}")
    }

    /// Keeps the rows of a staged fragment that may qualify.
    pub fn keep_qualifying(&self, fragment: &Object, staged: &str) -> String {
        self.keep(fragment, staged, &self.filter(&self.apart_in(fragment)))
    }

    /// Keeps the rows of a staged fragment whose numbers `matches` gives.
    pub fn keep_matching(&self, fragment: &Object, staged: &str, matches: &str) -> String {
        let test = format!("{ROW} IN ({matches}) ON CONFLICT DO NOTHING");
        self.keep(fragment, staged, &test)
    }

    /// The columns in use of which the fragment stores some values apart.
    pub fn apart_in(&self, fragment: &Object) -> BTreeSet<i32> {
        let apart = self.columns().filter(|column| fragment.is_apart(column));
        apart.map(|column| column.id).collect()
    }

    pub fn apart(&self) -> BTreeSet<i32> {
        let each = self.fragments.iter();
        each.flat_map(|fragment| self.apart_in(fragment)).collect()
    }

    pub fn source(&self, object: Arc<Object>, token: &Arc<str>) -> Source {
        Source {
            object,
            shape: self.table.shape.clone(),
            token: token.clone(),
        }
    }

    pub fn check_doubts(&self) -> Result<()> {
        let shape = &self.table.shape;
        for fragment in &self.fragments {
            for column in self.columns() {
                if let Some(reason) = shape.doubt(column, fragment) {
                    let (name, fragment) = (column.sql_name(), fragment.name());
                    let message = format!("column {name} cannot be read from {fragment}: {reason}");
                    return Err(Error::new(Code::WRONG_STATE, message)
                        .table(&shape.name)
                        .column(&column.seen.name)
                        .hint(
                            "If the archived values are right as they are, say so with \
                             `hmhybrid archive accept`; its --fill gives an added column a value.",
                        ));
                }
            }
        }
        Ok(())
    }
}
