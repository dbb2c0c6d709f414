//! What a part of a statement can name: columns in scope, parameters and literals.

use std::{cell::RefCell, rc::Rc};

use super::{
    dice::Dice,
    schema::{Column, Table},
    types::Ty,
    values::{Nulls, Pool},
};

/// Tries at drawing something that a condition then accepts.
pub const MAX_TRIES: usize = 8;

/// A column as a statement names it.
#[derive(Clone)]
pub struct Named<'a> {
    pub qualifier: String,
    pub column: &'a Column,
}

#[derive(Clone)]
pub struct Clause<'a> {
    pub dice: &'a Dice,
    /// For subqueries. Empty where there may be none.
    pub tables: &'a [Table],
    pub scope: Vec<Named<'a>>,
    /// One table is in scope, and its columns go unqualified.
    pub bare: bool,
    /// Part of a table's definition: immutable, and without parameters.
    pub definition: bool,
    params: Rc<RefCell<Vec<Pool>>>,
}

impl<'a> Clause<'a> {
    /// The start of a statement, with nothing in scope.
    pub fn new(dice: &'a Dice, tables: &'a [Table]) -> Clause<'a> {
        Clause {
            dice,
            tables,
            scope: Vec::new(),
            bare: false,
            definition: false,
            params: Rc::default(),
        }
    }

    pub fn of_table(dice: &'a Dice, table: &'a Table) -> Clause<'a> {
        Clause {
            bare: true,
            definition: true,
            ..Clause::new(dice, &[]).with(table, "")
        }
    }

    pub fn of_columns(dice: &'a Dice, table: &'a Table, columns: &[usize]) -> Clause<'a> {
        let mut clause = Clause::of_table(dice, table);
        clause.scope = Vec::from_iter(columns.iter().map(|&at| clause.scope[at].clone()));
        clause
    }

    /// With one more table in scope.
    pub fn with(&self, table: &'a Table, qualifier: &str) -> Clause<'a> {
        let mut clause = self.clone();
        clause.bare = false;
        clause
            .scope
            .extend(table.columns.iter().map(|column| Named {
                qualifier: qualifier.into(),
                column,
            }));
        clause
    }

    /// With this table alone in scope.
    pub fn only(&self, table: &'a Table, qualifier: &str) -> Clause<'a> {
        self.without_columns().with(table, qualifier)
    }

    /// With the statement's one table in scope, and how to write that in FROM.
    pub fn on(&self, table: &'a Table) -> (Clause<'a>, String) {
        if self.dice.percent(25) {
            return (self.only(table, "a"), format!("{} AS a", table.name));
        }
        let mut clause = self.only(table, &table.name);
        clause.bare = self.dice.percent(90);
        (clause, table.name.clone())
    }

    pub fn without_columns(&self) -> Clause<'a> {
        Clause {
            scope: Vec::new(),
            ..self.clone()
        }
    }

    pub fn without_subqueries(&self) -> Clause<'a> {
        Clause {
            tables: &[],
            ..self.clone()
        }
    }

    pub fn spell(&self, named: &Named) -> String {
        match self.bare {
            true => named.column.name.clone(),
            false => format!("{}.{}", named.qualifier, named.column.name),
        }
    }

    pub fn column(&self, fits: impl Fn(&Column) -> bool) -> Option<(String, &'a Column)> {
        let named = self
            .dice
            .any(self.scope.iter().filter(|n| fits(n.column)))?;
        Some((self.spell(named), named.column))
    }

    /// A type to compute on, mostly that of a column in scope.
    pub fn some_type(&self) -> Ty {
        match self.column(|column| !column.ty().is_carried()) {
            Some((_, column)) if self.dice.percent(65) => column.ty(),
            _ => Ty::named(self.dice.word(
                "bool|int2|int4|int4|int8|float4|float8|numeric|numeric|text|text|bpchar|date|\
                 timestamp|timestamptz|interval",
            )),
        }
    }

    pub fn param(&self, pool: Pool) -> String {
        let mut params = self.params.borrow_mut();
        params.push(pool);
        format!("${}", params.len())
    }

    pub fn params(&self) -> Vec<Pool> {
        self.params.borrow().clone()
    }

    /// A parameter or literal that takes its type from where it stands.
    pub fn untyped(&self, pool: Pool) -> String {
        match self.definition || self.dice.percent(20) {
            true => self.literal(pool),
            false => self.param(pool),
        }
    }

    /// A parameter or literal of exactly the pool's type.
    pub fn typed(&self, pool: Pool) -> String {
        let ty = pool.ty.sql();
        if pool.nulls != Nulls::Never && self.dice.percent(2) {
            return format!("NULL::{ty}");
        }
        if !self.definition && self.dice.percent(55) {
            return format!("{}::{ty}", self.param(pool));
        }
        match self.literal(pool) {
            digits if ty == "int4" && digits.parse::<u16>().is_ok() => digits,
            quoted if quoted.starts_with('\'') && !ty.ends_with(']') && self.dice.percent(20) => {
                format!("({ty} {quoted})")
            }
            literal => format!("{literal}::{ty}"),
        }
    }

    fn literal(&self, pool: Pool) -> String {
        let quoted = pool.quoted(self.dice, 15);
        let text = quoted.trim_matches('\'');
        let is_plain = text.len() < 5 && text.starts_with(|c: char| c.is_ascii_digit());
        match pool.ty {
            Ty::Int2 | Ty::Int4 | Ty::Int8 | Ty::Small | Ty::Count | Ty::Numeric | Ty::Float8
                if is_plain =>
            {
                text.into()
            }
            Ty::Bool if text == "true" || text == "false" => text.into(),
            _ => quoted,
        }
    }

    /// Draws until the text names a column: a constant means something else in ORDER BY.
    pub fn reading_a_column(&self, draw: impl Fn(&Self) -> String) -> Option<String> {
        let reads = |sql: &String| self.scope.iter().any(|n| sql.contains(&self.spell(n)));
        self.retry(|| Some(draw(self)).filter(reads))
    }

    /// Forgets the parameters of each try that fails.
    pub fn retry<T>(&self, draw: impl Fn() -> Option<T>) -> Option<T> {
        let params = self.params.borrow().len();
        (0..MAX_TRIES).find_map(|_| {
            draw().or_else(|| {
                self.params.borrow_mut().truncate(params);
                None
            })
        })
    }
}
