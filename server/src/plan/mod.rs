//! Compiles a statement once, into a plan that memory runs exactly as PostgreSQL would.
//!
//! Invariant: the planner accepts a known list of constructs. For anything else it gives the
//! reason, and the statement is forwarded. PostgreSQL has already accepted the statement.
//! No I/O: when the [`Catalog`] lacks something, planning halts, and is begun again once it is there.

mod access;
mod bind;
mod call;
mod catalog;
mod convert;
mod foreign;
mod goal;
mod hoist;
mod insert;
mod join;
mod model;
mod operator;
mod rules;
mod scope;
mod select;
mod subquery;
mod typing;
mod view;
mod write;

use std::{
    cell::{Cell, RefCell},
    collections::HashSet,
    sync::Arc,
};

use hmhybrid_value::Type;
use sqlparser::ast;

pub use catalog::{Catalog, Wanted};
pub use model::*;

use crate::{
    schema::{Signature, TableDef, TypeDef},
    sql::{Parsed, Unsupported, unsupported},
    store::IndexSpec,
};
use scope::Scope;

/// Why there is no plan yet.
pub enum Halt {
    Unsupported(Unsupported),
    Missing(Wanted),
}

impl From<Unsupported> for Halt {
    fn from(reason: Unsupported) -> Halt {
        Halt::Unsupported(reason)
    }
}

impl Halt {
    /// Says which part of the schema the reason is about.
    fn within(self, part: impl std::fmt::Display) -> Halt {
        match self {
            Halt::Unsupported(Unsupported(why)) => Unsupported(format!("{part}: {why}")).into(),
            missing => missing,
        }
    }
}

type Planned<T> = Result<T, Halt>;

/// Fails with the first construct that is present.
fn reject(constructs: &[(bool, &str)]) -> Planned<()> {
    match constructs.iter().find(|(present, _)| *present) {
        Some((_, construct)) => unsupported(construct),
        None => Ok(()),
    }
}

fn because<T>(table: &TableDef, reason: &str) -> Planned<T> {
    Err(Unsupported(format!("table \"{}\" {reason}", table.name)).into())
}

/// `consulted` receives the tables that the outcome depends on.
pub fn compile(
    parsed: &Parsed,
    signature: &Signature,
    catalog: &Catalog,
    consulted: &mut Vec<Arc<TableDef>>,
) -> Planned<Plan> {
    let mut planner = Planner {
        signature,
        catalog,
        consulted,
        tables: Vec::new(),
        indexes: Vec::new(),
        hoisted: Vec::new(),
        lists: Vec::new(),
        scopes: Vec::new(),
        sources: 0,
        depth: 0,
        may_draw: false,
        has_stable_part: Cell::new(false),
        converts: RefCell::default(),
    };
    let action = match &parsed.tree {
        ast::Statement::Query(query) => planner.select(query, parsed.weaker_lock)?,
        ast::Statement::Insert(insert) => planner.insert(insert)?,
        ast::Statement::Update(update) => planner.update(update)?,
        ast::Statement::Delete(delete) => planner.delete(delete)?,
        _ => return unsupported("this kind of statement"),
    };
    let outputs = match &action {
        Action::Select(query, _) => &query.outputs,
        Action::Insert(insert) => &insert.returning,
        Action::Update { target, .. } | Action::Delete(target) => &target.returning,
    };
    // A second opinion on all our type rules.
    if !outputs
        .iter()
        .map(|term| term.ty)
        .eq(signature.outputs.iter().map(|output| output.ty))
    {
        return unsupported("a result of these types");
    }
    let params = signature
        .params
        .iter()
        .map(|&ty| planner.param_rule(ty))
        .collect::<Planned<_>>()?;
    for part in &mut planner.hoisted {
        part.guarded |= planner.has_stable_part.get();
    }
    let Planner {
        tables,
        indexes,
        hoisted,
        lists,
        converts,
        ..
    } = planner;
    Ok(Plan {
        tables,
        indexes,
        params,
        hoisted,
        lists,
        action,
        converts: Vec::from_iter(converts.into_inner()),
    })
}

struct Planner<'a> {
    signature: &'a Signature,
    catalog: &'a Catalog,
    consulted: &'a mut Vec<Arc<TableDef>>,
    tables: Vec<TableUse>,
    indexes: Vec<(TableRef, IndexSpec)>,
    hoisted: Vec<Hoisted>,
    lists: Vec<ListPlan>,
    /// The query being bound is last, after those that enclose it.
    scopes: Vec<Scope>,
    sources: usize,
    depth: usize,
    /// Set while a value to insert is being bound.
    may_draw: bool,
    /// PostgreSQL does not fold something that needs no row. The plan may show no trace of it, as
    /// of a cast that changes no bits.
    has_stable_part: Cell<bool>,
    converts: RefCell<HashSet<Type>>,
}

impl Planner<'_> {
    /// `name` is as `to_regclass` reads it, or an OID.
    fn table(&mut self, name: String, claim: Claim, reads_rows: bool) -> Planned<TableRef> {
        let def = self.catalog.table(name)?;
        let known = self
            .tables
            .iter()
            .position(|table| table.def.oid == def.oid);
        if known.is_none() {
            self.consulted.push(def.clone());
        }
        let obstacle = match claim {
            Claim::Pin | Claim::Own if def.write_through => Some("is listed under write_through"),
            Claim::Pin if def.primary_key.is_empty() => {
                Some("has no primary key that memory can use")
            }
            Claim::Own => def.unownable.as_deref(),
            _ => None,
        };
        if let Some(reason) = def.uncacheable.as_deref().or(obstacle) {
            return because(def, reason);
        }
        let at = known.unwrap_or_else(|| {
            self.tables.push(TableUse {
                def: def.clone(),
                claim,
                reads_rows,
                rules: None,
            });
            self.tables.len() - 1
        });
        let table = &mut self.tables[at];
        (table.claim, table.reads_rows) = (table.claim.max(claim), table.reads_rows || reads_rows);
        Ok(at)
    }

    fn def(&self, table: TableRef) -> Arc<TableDef> {
        self.tables[table].def.clone()
    }

    fn index(&mut self, table: TableRef, spec: IndexSpec) -> IndexRef {
        self.tables[table].reads_rows = true;
        let same =
            |(of, known): &(TableRef, IndexSpec)| *of == table && known.identity == spec.identity;
        self.indexes.iter().position(same).unwrap_or_else(|| {
            self.indexes.push((table, spec));
            self.indexes.len() - 1
        })
    }

    /// Only the types of columns are known, since only their changes are watched for.
    fn with_type<T>(&self, ty: Type, read: impl FnOnce(&TypeDef) -> Option<T>) -> Option<T> {
        read(
            self.tables
                .iter()
                .find_map(|table| table.def.types.get(&ty))?,
        )
    }

    fn labels(&self, ty: Type) -> Option<Arc<[String]>> {
        self.with_type(ty, |def| match def {
            TypeDef::Enum(labels) => Some(labels.clone()),
            _ => None,
        })
    }

    /// The enum that `ty` is an array of.
    fn listed_enum(&self, ty: Type) -> Option<Type> {
        self.with_type(ty, |def| match def {
            TypeDef::Enums(element) => Some(*element),
            _ => None,
        })
    }

    /// A domain's base type, or else the type itself.
    fn base(&self, ty: Type) -> Type {
        let base = |def: &TypeDef| match def {
            TypeDef::Domain { base, .. } => Some(*base),
            _ => None,
        };
        self.with_type(ty, base).unwrap_or(ty)
    }
}
