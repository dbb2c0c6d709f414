//! What an index holds.

use std::collections::BTreeSet;

use hmhybrid_value::{Result, Type, Value};
use smallvec::SmallVec;

use crate::{
    expr::{Aggregate, Expr, SortTerm, Term},
    schema::{ColumnId, TableDef},
};

/// Values as bytes that are equal exactly when the values are. No key starts with another of the
/// same types.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Key(pub(super) SmallVec<[u8; 48]>);

impl Key {
    /// Adds a value. NULL equals nothing, so it leaves no key.
    #[must_use]
    pub fn push(&mut self, value: &Value<'_>, ty: Type) -> Option<()> {
        (!value.is_null()).then(|| value.write_key(ty, &mut self.0))
    }

    /// Adds a value as GROUP BY and DISTINCT see it, for which NULLs are alike.
    pub fn push_nullable(&mut self, value: &Value<'_>, ty: Type) {
        self.0.push(u8::from(value.is_null()));
        let _ = self.push(value, ty);
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn len_bytes(&self) -> usize {
        size_of::<Key>() + self.0.len()
    }
}

/// What an index keeps for each key.
#[derive(Clone, Debug)]
pub enum Form {
    /// The rows.
    Hash,
    /// The rows, in this order.
    Ordered(Vec<SortTerm>),
    /// Aggregates of the rows, for each of their groups.
    Summary {
        groups: Vec<Term>,
        aggregates: Vec<Aggregate>,
    },
}

/// All its expressions are over source 0, and fixed by the row.
#[derive(Clone, Debug)]
pub struct IndexSpec {
    pub key: Vec<Term>,
    pub condition: Option<Expr>,
    pub form: Form,
    pub unique: bool,
    /// Equal for indexes that hold the same entries.
    pub identity: String,
}

impl IndexSpec {
    pub fn new(key: Vec<Term>, conditions: Vec<Expr>, form: Form) -> IndexSpec {
        let in_any_order: BTreeSet<String> = conditions.iter().map(|c| format!("{c:?}")).collect();
        let identity = format!("{key:?} {in_any_order:?} {form:?}");
        IndexSpec {
            key,
            condition: Expr::all(conditions),
            form,
            unique: false,
            identity,
        }
    }

    pub fn on_columns(table: &TableDef, columns: &[ColumnId]) -> IndexSpec {
        let key = columns
            .iter()
            .map(|&column| Term::column(0, table.field(column)));
        IndexSpec::new(key.collect(), Vec::new(), Form::Hash)
    }

    /// The columns whose change can alter a row's entry.
    pub fn columns(&self) -> BTreeSet<ColumnId> {
        let mut exprs: Vec<&Expr> = self
            .key
            .iter()
            .map(|term| &term.expr)
            .chain(&self.condition)
            .collect();
        match &self.form {
            Form::Hash => {}
            Form::Ordered(terms) => exprs.extend(terms.iter().map(|term| &term.expr)),
            Form::Summary { groups, aggregates } => {
                let arguments = aggregates.iter().map(|aggregate| &aggregate.argument);
                exprs.extend(groups.iter().chain(arguments).map(|term| &term.expr));
            }
        }
        exprs.into_iter().flat_map(Expr::columns).collect()
    }

    /// The key under which `row` belongs in the index, if it does.
    pub fn key_of(&self, row: &[u8]) -> Result<Option<Key>> {
        if let Some(condition) = &self.condition
            && !matches!(condition.of(row)?, Value::Bool(true))
        {
            return Ok(None);
        }
        let mut key = Key::default();
        for term in &self.key {
            if key.push(&term.expr.of(row)?, term.ty).is_none() {
                return Ok(None);
            }
        }
        Ok(Some(key))
    }
}
