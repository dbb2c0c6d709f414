//! Decides what each table of a query must supply. PostgreSQL judges every piece of SQL.
//!
//! Invariant: a plan errs towards supplying too much. The user's whole statement runs last, on what
//! was supplied, so a column or a condition that is missed here costs time, never a row.

use std::collections::BTreeSet;
use std::ops::Range;

use hmhybrid_files::TokenKind;
use hmhybrid_value::{Code, Result};

use super::clock::{is_unsteady, names_a_moment};
use super::params::Params;
use super::select::{Select, unsupported};
use super::side::{Condition, Side};
use super::words::{Word, called};
use crate::catalog::{Shape, Table};
use crate::pg::{Session, json};

pub struct Plan {
    pub select: Select,
    pub sides: Vec<Side>,
    /// Each result row comes from one row of each table, whichever transaction computes it.
    pub is_row_by_row: bool,
    /// If the join can be tried on part of each table: the columns of each that it looks at.
    pub join_columns: Option<[BTreeSet<i32>; 2]>,
    /// Columns of the two tables that are equal in every row of the join.
    pub equal: Vec<[i32; 2]>,
}

impl Plan {
    pub async fn make(session: &mut Session, select: Select, params: &Params) -> Result<Plan> {
        let mut tables = Vec::new();
        for mention in &select.tables {
            let name = &select.words[mention.name.clone()];
            let name = name.iter().filter_map(Word::name).map(crate::pg::quote);
            let name = name.collect::<Vec<_>>().join(".");
            let table = Table::named(session, &name).await?;
            table.check_readable(false)?;
            tables.push(table);
        }
        let names = Names {
            select: &select,
            tables: &tables,
        };
        let has_aggregate = check_functions(session, &names.functions()).await?;
        let moving_params = params.texts().any(names_a_moment);
        let is_steady = |range: Range<usize>| {
            let words = &select.words[range];
            let has_param = words.iter().any(|word| word.kind == TokenKind::Param);
            !(is_unsteady(words) || moving_params && has_param)
        };

        let mut sides = Vec::new();
        for (at, table) in tables.iter().enumerate() {
            let used = names.columns(at, 0..select.words.len());
            let used = used.unwrap_or_else(|| all_columns(&table.shape));
            sides.push(Side::new(at, table.clone(), select.alias(at), used));
        }
        let on = select.on.iter().map(|term| (term, true));
        for (term, is_on) in on.chain(select.filter.iter().map(|term| (term, false))) {
            let owner = owner(session, &select, &tables, term, params).await?;
            // An outer join keeps rows that fail its ON, and invents NULLs for its WHERE to see.
            let narrows = |&at: &usize| !select.preserved[if is_on { at } else { 1 - at }];
            // A staged row has columns of ours, so a term on the whole row has to wait.
            if let Some(at) = owner.filter(narrows).filter(|_| is_steady(term.clone()))
                && let Some(columns) = names.columns(at, term.clone())
            {
                sides[at].conditions.push(Condition {
                    sql: select.text(term.clone()).to_owned(),
                    columns,
                    words: term.clone(),
                });
            }
        }

        let body = select.head.end..select.tail.start;
        let can_split = select.is_inner_join() && is_steady(body.clone());
        let join_columns = can_split.then(|| {
            let columns = |at| names.columns(at, body.clone());
            Some([columns(0)?, columns(1)?])
        });
        let is_plain = (select.tail.is_empty() || select.plain_limit().is_some())
            && !select.words[1].is("distinct");
        Ok(Plan {
            is_row_by_row: is_plain && !has_aggregate && is_steady(0..select.words.len()),
            join_columns: join_columns.flatten(),
            equal: names.equalities(),
            sides,
            select,
        })
    }
}

/// Refuses functions that could make the answer inconsistent. Returns whether any aggregates.
async fn check_functions(session: &mut Session, names: &BTreeSet<&str>) -> Result<bool> {
    #[derive(serde::Deserialize)]
    struct Function {
        name: String,
        aggregates: bool,
        is_volatile: bool,
        reads: bool,
    }
    let sql = "
        SELECT proname AS name, prokind IN ('a', 'w') AS aggregates, provolatile = 'v' AS is_volatile,
               provolatile = 's' AND (l.lanname NOT IN ('c', 'internal') AND p.oid >= 16384
                                      OR proname ~ '^(table|schema|database)_to_xml') AS reads
        FROM pg_proc p JOIN pg_language l ON l.oid = prolang
        WHERE proname = ANY (ARRAY(SELECT json_array_elements_text($1))::name[])";

    let functions: Vec<Function> = session.all(sql, &[&json(names)]).await?;
    for function in &functions {
        let name = &function.name;
        if function.is_volatile {
            return Err(unsupported(format!("the volatile function {name}")).hint(
                "Pass its result as a parameter. A function of your own must be IMMUTABLE.",
            ));
        }
        if function.reads {
            return Err(
                unsupported(format!("the function {name}, which may read tables"))
                    .hint("It would miss archived rows. If it reads none, declare it IMMUTABLE."),
            );
        }
    }
    // These two are syntax, which the catalog has under other names.
    let is_syntax = names.contains("json_arrayagg") || names.contains("json_objectagg");
    Ok(is_syntax || functions.iter().any(|function| function.aggregates))
}

/// The one table on which the term makes sense by itself, if there is just one.
async fn owner(
    session: &mut Session,
    select: &Select,
    tables: &[Table],
    term: &Range<usize>,
    params: &Params,
) -> Result<Option<usize>> {
    let mut owners = Vec::new();
    for (at, table) in tables.iter().enumerate() {
        let (name, alias, term) = (
            &table.shape.name,
            select.alias(at),
            select.text(term.clone()),
        );
        let sql = format!("SELECT FROM {name} AS {alias} WHERE ({term})");
        match session.describe_as(&sql, &params.types).await {
            Ok(_) => owners.push(at),
            Err(error) if !session.is_idle() || error.code == Code::LOCK_TIMEOUT => {
                return Err(error);
            }
            Err(_) => {}
        }
    }
    Ok(owners.pop().filter(|_| owners.is_empty()))
}

fn all_columns(shape: &Shape) -> BTreeSet<i32> {
    shape.columns.iter().map(|column| column.id).collect()
}

/// What the query's names could refer to.
struct Names<'a> {
    select: &'a Select,
    tables: &'a [Table],
}

impl Names<'_> {
    /// Those that could be called, counting `t.count`, which means `count(t)`.
    fn functions(&self) -> BTreeSet<&str> {
        let select = self.select;
        let is_elsewhere =
            |&(at, _): &(usize, _)| !select.tables.iter().any(|table| table.name.contains(&at));
        let triples = select.words.windows(3).enumerate().filter(is_elsewhere);
        let fields = triples.filter(|(_, words)| words[1].is(".") && self.column(words).is_none());
        let fields = fields.filter_map(|(_, words)| words[2].name());
        called(&select.words).chain(fields).collect()
    }

    /// The columns of a table that these words could use. `None` if they use its whole row.
    fn columns(&self, side: usize, range: Range<usize>) -> Option<BTreeSet<i32>> {
        let (select, shape) = (self.select, &self.tables[side].shape);
        let words = &select.words;
        let is = |at: usize, symbol| words.get(at).is_some_and(|word| word.is(symbol));
        let name_at = |at: usize| words.get(at).and_then(Word::name);
        let mut found = BTreeSet::new();
        if select.is_natural && range.contains(&select.head.end) {
            let other = &self.tables[1 - side].shape;
            let shared = shape.columns.iter();
            let shared = shared.filter(|column| other.column(&column.seen.name).is_some());
            found.extend(shared.map(|column| column.id));
        }
        for at in range.filter(|&at| at > 0) {
            let mut mentions = select.tables.iter();
            if mentions.any(|table| (table.name.start..=table.alias).contains(&at)) {
                continue;
            }
            let ends_item = is(at + 1, ",") || at + 1 == select.head.end;
            if is(at, "*") && ends_item && !is(at - 1, ".") {
                return None;
            }
            let Some(name) = name_at(at) else { continue };
            found.extend(shape.column(name).map(|column| column.id));
            if Some(name) == name_at(select.tables[side].alias) {
                // A bare name means a column before it means a table.
                let is_column = match is(at + 1, ".") {
                    true => name_at(at + 2).is_some_and(|name| shape.column(name).is_some()),
                    false => shape.column(name).is_some(),
                };
                if !is_column {
                    return None;
                }
            }
        }
        Some(found)
    }

    /// The table and the column that these words name, if they are just that.
    fn column(&self, words: &[Word]) -> Option<(usize, i32)> {
        let (alias, name) = match words {
            [name] => (None, name.name()?),
            [alias, dot, name] if dot.is(".") => (Some(alias.name()?), name.name()?),
            _ => return None,
        };
        let select = self.select;
        let mut found = self.tables.iter().enumerate().filter_map(|(side, table)| {
            let fits = alias.is_none() || alias == select.words[select.tables[side].alias].name();
            let column = table.shape.column(name).filter(|_| fits)?;
            // Unquoted, such a name is a keyword.
            let is_keyword = matches!(words, [word] if word.is_any(&VALUE_KEYWORDS));
            (!is_keyword).then_some((side, column.id))
        });
        found.next().filter(|_| found.next().is_none())
    }

    fn equalities(&self) -> Vec<[i32; 2]> {
        let select = self.select;
        let [left, right] = self.tables else {
            return Vec::new();
        };
        let shared =
            |name: &String| Some([left.shape.column(name)?.id, right.shape.column(name)?.id]);
        let equated = |term: &Range<usize>| {
            let words = &select.words[term.clone()];
            let sign = words.iter().position(|word| word.is("="))?;
            match (
                self.column(&words[..sign])?,
                self.column(&words[sign + 1..])?,
            ) {
                ((0, a), (1, b)) | ((1, b), (0, a)) => Some([a, b]),
                _ => None,
            }
        };
        let terms = select.on.iter().chain(&select.filter);
        let using = select.using.iter().filter_map(shared);
        using.chain(terms.filter_map(equated)).collect()
    }
}

/// Reserved words that stand for a value of a type with bounds.
pub const VALUE_KEYWORDS: [&str; 6] = [
    "true",
    "false",
    "null",
    "current_date",
    "current_timestamp",
    "localtimestamp",
];
