//! Which names an expression can see.

use hmhybrid_value::Type;
use sqlparser::ast;

use super::{
    Planned, Planner, TableRef,
    typing::{Collated, Typed},
};
use crate::{
    expr::{Aggregate, Expr, Source, Sources},
    limits::MAX_SOURCES,
    schema::ColumnId,
    sql::{name_of, parse_expr, unsupported, words},
};

/// Unquoted, these are functions even where a column has the name.
const BARE_FUNCTIONS: [&str; 7] = [
    "current_catalog",
    "current_role",
    "current_schema",
    "current_user",
    "session_user",
    "system_user",
    "user",
];

#[derive(Clone)]
pub(super) struct Named {
    pub name: String,
    pub value: Typed,
}

pub(super) struct Item {
    pub alias: String,
    pub renamed: bool,
    pub source: Source,
    pub table: TableRef,
}

#[derive(Default)]
pub(super) struct Scope {
    pub items: Vec<Item>,
    /// What `*` and bare names mean, once USING has merged its columns.
    pub columns: Vec<Named>,
    pub aggregates: Vec<Aggregate>,
    /// The sources of enclosing queries that this one, or one within it, has referred to.
    pub outer: Sources,
    pub volatile: bool,
}

impl Scope {
    pub fn of_domain(base: Type) -> Scope {
        let value = Named {
            name: "value".into(),
            value: Typed::new(Expr::Param(0), base),
        };
        Scope {
            columns: vec![value],
            ..Scope::default()
        }
    }

    pub fn sources(&self) -> Sources {
        self.items.iter().map(|item| 1 << item.source).sum()
    }
}

impl Planner<'_> {
    pub(super) fn scope(&mut self) -> &mut Scope {
        self.scopes
            .last_mut()
            .expect("expressions are bound within a scope")
    }

    pub(super) fn column(&self, table: TableRef, source: Source, column: ColumnId) -> Typed {
        let def = &self.tables[table].def;
        let field = def.field(column);
        Typed::new(Expr::Column(source, field), field.ty)
            .collated(Collated::ByColumn(def.columns[column].collation))
    }

    pub(super) fn columns_of(&self, table: TableRef, source: Source) -> Vec<Named> {
        let columns = self.tables[table].def.columns.iter().enumerate();
        columns
            .map(|(at, def)| Named {
                name: def.name.clone(),
                value: self.column(table, source, at),
            })
            .collect()
    }

    /// Makes a mention of `table` visible by its alias. Its bare names are the caller's to add.
    pub(super) fn mention(&mut self, table: TableRef, alias: Option<String>) -> Planned<Source> {
        if self.sources == MAX_SOURCES {
            return unsupported(format!("a statement with over {MAX_SOURCES} tables"));
        }
        let source = self.sources;
        self.sources += 1;
        let renamed = alias.is_some();
        let alias = alias.unwrap_or_else(|| self.tables[table].def.name.clone());
        self.scope().items.push(Item {
            alias,
            renamed,
            source,
            table,
        });
        Ok(source)
    }

    /// The scope in which a table's own expressions stand.
    pub(super) fn table_scope(&self, table: TableRef) -> Scope {
        Scope {
            columns: self.columns_of(table, 0),
            ..Scope::default()
        }
    }

    /// Binds SQL from the catalog, which sees `scope` alone.
    pub(super) fn stored_sql(&mut self, scope: Scope, sql: &str) -> Planned<Typed> {
        let parsed = parse_expr(sql)?;
        let scopes = std::mem::replace(&mut self.scopes, vec![scope]);
        let bound = self.bind(&parsed);
        self.scopes = scopes;
        bound
    }

    /// Whether `schema.alias` can name the item. It cannot if the alias was written.
    fn is_in_schema(&self, item: &Item, schema: &str) -> bool {
        let own = words(&self.tables[item.table].def.sql_name).next();
        !item.renamed && own.as_deref() == Some(schema)
    }

    pub(super) fn resolve(&mut self, parts: &[ast::Ident]) -> Planned<Typed> {
        let names: Vec<String> = parts.iter().map(name_of).collect();
        let is_function =
            parts[0].quote_style.is_none() && BARE_FUNCTIONS.contains(&names[0].as_str());
        for level in (0..self.scopes.len()).rev().filter(|_| !is_function) {
            let scope = &self.scopes[level];
            let found: Vec<Typed> = match &names[..] {
                [name] => scope
                    .columns
                    .iter()
                    .filter(|c| c.name == *name)
                    .map(|c| c.value.clone())
                    .collect(),
                [schema @ .., alias, name] if schema.len() <= 1 => {
                    let items: Vec<&Item> = scope
                        .items
                        .iter()
                        .filter(|item| item.alias == *alias)
                        .filter(|item| schema.iter().all(|schema| self.is_in_schema(item, schema)))
                        .collect();
                    match items[..] {
                        [] => continue,
                        [item] => match self.tables[item.table].def.column(name) {
                            Some(column) => vec![self.column(item.table, item.source, column)],
                            None => break,
                        },
                        _ => break,
                    }
                }
                _ => break,
            };
            match &found[..] {
                [] => {}
                [only] => {
                    for inner in &mut self.scopes[level + 1..] {
                        inner.outer |= only.expr.sources();
                    }
                    return Ok(only.clone());
                }
                _ => break,
            }
        }
        unsupported(format!("the name {}", names.join(".")))
    }
}
