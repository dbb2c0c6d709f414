//! Compiles a statement once, into a plan that memory runs exactly as PostgreSQL would.
//!
//! Invariant: the planner accepts a known list of constructs. For anything else it gives the
//! reason, and the statement is forwarded. No I/O: tables come from a [`Catalog`].

mod bind;
mod hoist;
mod scan;
mod select;
mod typing;
mod write;

use std::{cell::RefCell, collections::HashMap, sync::Arc};

use sqlparser::ast;

use crate::{
    expr::Expr,
    row::Field,
    schema::{ColumnId, Signature, TableDef},
    sql::{Planned, Unsupported, name_of, relation_name, unsupported},
    store::IndexSpec,
};
use bind::Binder;
pub use hoist::Hoisted;

#[derive(Debug)]
pub struct Plan {
    pub table: Arc<TableDef>,
    /// Computed once a call, before any row is read.
    pub hoisted: Vec<Hoisted>,
    pub action: Action,
    /// The select list, or RETURNING.
    pub outputs: Vec<Expr>,
}

#[derive(Debug)]
pub enum Action {
    Select(Scan),
    Insert {
        rows: Vec<Assignments>,
        rules: Rules,
    },
    Update {
        scan: Scan,
        set: Assignments,
        rules: Rules,
    },
    Delete(Scan),
}

/// New values, in the order in which PostgreSQL computes them.
pub type Assignments = Vec<(ColumnId, Expr)>;

/// How a statement finds its rows.
#[derive(Debug)]
pub struct Scan {
    /// `None` reads the whole table.
    pub index: Option<IndexSpec>,
    /// A value for each column of the index's key.
    pub key: Vec<Expr>,
    /// What the index leaves to check.
    pub filter: Option<Expr>,
}

/// What a new row must satisfy besides uniqueness.
#[derive(Debug)]
pub struct Rules {
    pub not_null: Vec<Field>,
    pub checks: Vec<(String, Expr)>,
    /// The variable-width columns of each of PostgreSQL's indexes, whose entries have a size limit.
    pub indexed: Vec<Vec<Field>>,
}

impl Plan {
    pub fn writes(&self) -> bool {
        !matches!(self.action, Action::Select(_))
    }

    pub fn index(&self) -> Option<&IndexSpec> {
        match &self.action {
            Action::Select(scan) | Action::Update { scan, .. } | Action::Delete(scan) => {
                scan.index.as_ref()
            }
            Action::Insert { .. } => None,
        }
    }
}

/// The tables looked up so far, by the name that a statement gave.
pub type Catalog = HashMap<String, Arc<TableDef>>;

/// Why there is no plan yet.
pub enum Halt {
    Unsupported(Unsupported),
    /// Add this table to the catalog and try again.
    Missing(String),
}

impl From<Unsupported> for Halt {
    fn from(reason: Unsupported) -> Halt {
        Halt::Unsupported(reason)
    }
}

/// `consulted` receives the tables that the outcome depends on.
pub fn compile(
    statement: &ast::Statement,
    signature: &Signature,
    catalog: &Catalog,
    consulted: &mut Vec<Arc<TableDef>>,
) -> Result<Plan, Halt> {
    let planner = Planner {
        signature,
        catalog,
        consulted: RefCell::default(),
    };
    let plan = match statement {
        ast::Statement::Query(query) => planner.select(query),
        ast::Statement::Insert(insert) => planner.insert(insert),
        ast::Statement::Update(update) => planner.update(update),
        ast::Statement::Delete(delete) => planner.delete(delete),
        _ => Ok(unsupported("this kind of statement")?),
    };
    *consulted = planner.consulted.take();
    plan
}

struct Planner<'a> {
    signature: &'a Signature,
    catalog: &'a Catalog,
    consulted: RefCell<Vec<Arc<TableDef>>>,
}

/// Fails with the first construct that is present.
fn reject(constructs: &[(bool, &str)]) -> Planned<()> {
    match constructs.iter().find(|(present, _)| *present) {
        Some((_, construct)) => unsupported(construct),
        None => Ok(()),
    }
}

impl<'a> Planner<'a> {
    fn table(
        &self,
        name: &ast::ObjectName,
        alias: Option<&ast::Ident>,
    ) -> Result<Binder<'a>, Halt> {
        let name = relation_name(name);
        let table = self.catalog.get(&name).ok_or(Halt::Missing(name))?;
        self.consulted.borrow_mut().push(table.clone());
        if let Some(reason) = &table.uncacheable {
            return Err(Unsupported(format!("table \"{}\" {reason}", table.name)).into());
        }
        let alias = alias.map_or_else(|| table.name.clone(), name_of);
        Ok(Binder::new(table, alias, &self.signature.params))
    }

    fn from(&self, from: &[ast::TableWithJoins]) -> Result<Binder<'a>, Halt> {
        reject(&[
            (from.is_empty(), "a statement without a table"),
            (
                from.len() > 1 || from.iter().any(|f| !f.joins.is_empty()),
                "a join",
            ),
        ])?;
        match &from[0].relation {
            ast::TableFactor::Table {
                name,
                alias,
                args: None,
                sample: None,
                ..
            } if alias.as_ref().is_none_or(|alias| alias.columns.is_empty()) => {
                self.table(name, alias.as_ref().map(|alias| &alias.name))
            }
            _ => Ok(unsupported("this kind of FROM item")?),
        }
    }
}
