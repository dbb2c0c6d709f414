//! INSERT, UPDATE and DELETE.
//!
//! VALUES are taken in order, so anything may go wrong in them. An UPDATE of several rows meets
//! them in no fixed order, so they can fail in one way at most, and no unique value is computed:
//! whether `n = n + 1` collides depends on which row comes first.

use super::{
    clause::Clause,
    operations::Fails,
    schema::{Column, Role, Source, Table},
    types::Ty,
    values::{Nulls, Pool},
};

pub struct Write {
    pub sql: String,
    /// The most values that it can take from each of the table's sequences.
    pub draws: usize,
}

fn is_settable(column: &Column) -> bool {
    !matches!(column.source, Source::Generated | Source::SequenceAlways)
}

impl<'a> Clause<'a> {
    /// One row of parameters, which gives every sequence its turn.
    pub fn plain_insert(&self, table: &'a Table) -> Write {
        let given = |c: &&Column| c.source != Source::Generated && !c.has_sequence();
        let columns = Vec::from_iter(table.columns.iter().filter(given));
        let names = Vec::from_iter(columns.iter().map(|c| c.name.as_str())).join(", ");
        let values = Vec::from_iter(columns.iter().map(|c| self.param(c.pool()))).join(", ");
        Write {
            sql: format!("INSERT INTO {} ({names}) VALUES ({values})", table.name),
            draws: table.columns.iter().any(Column::has_sequence).into(),
        }
    }

    pub fn insert(&self, table: &'a Table) -> Write {
        let dice = self.dice;
        let numbered = dice.percent(50);
        let given = |column: &&Column| match column.source {
            Source::Generated => false,
            Source::Sequence | Source::SequenceAlways => numbered,
            Source::Default => dice.percent(60),
            Source::Given => dice.percent(if column.not_null { 99 } else { 85 }),
        };
        let mut columns = Vec::from_iter(table.columns.iter().filter(given));
        if dice.percent(20) {
            columns = dice.several(usize::MAX, columns);
        }
        if columns.is_empty() {
            return self.plain_insert(table);
        }
        let rows = dice.pick([1, 1, 1, 2, 3]);
        let computed = dice.below(columns.len() * 4);
        let value = |(at, column): (usize, &&Column)| match dice.below(100) {
            _ if at == computed && column.keys.is_none() && rows == 1 => {
                bounded(column, self.fallible(column.ty(), dice.below(2)))
            }
            0..4 if !column.has_sequence() => "DEFAULT".into(),
            4..7 if column.keys.is_none() => self.convertible(column),
            _ => self.untyped(column.pool()),
        };
        let row = || Vec::from_iter(columns.iter().enumerate().map(value)).join(", ");
        let values = dice.repeat(rows..=rows, row).join("), (");
        let names = Vec::from_iter(columns.iter().map(|c| c.name.as_str())).join(", ");
        let always = columns.iter().any(|c| c.source == Source::SequenceAlways);
        let overriding = if always {
            " OVERRIDING SYSTEM VALUE"
        } else {
            ""
        };
        let (clause, target) = self.on(table);
        let conflict = match table.role != Role::Log && dice.percent(45) {
            true => clause.on_conflict(table),
            false => String::new(),
        };
        let returning = clause.returning(table, false);
        let draws = !numbered && table.columns.iter().any(Column::has_sequence);
        Write {
            sql: format!(
                "INSERT INTO {target} ({names}){overriding} VALUES ({values}){conflict}{returning}"
            ),
            draws: if draws { rows } else { 0 },
        }
    }

    fn on_conflict(&self, table: &'a Table) -> String {
        let dice = self.dice;
        let arbiter = dice.pick(&table.arbiters);
        let both = self.with(table, "excluded").without_subqueries();
        let columns = table
            .columns
            .iter()
            .filter(|c| is_settable(c) && !c.identifies);
        let columns = dice.several(dice.within(1..=3), columns);
        match dice.below(100) {
            0..15 => return " ON CONFLICT DO NOTHING".into(),
            15..35 => return format!(" ON CONFLICT {arbiter} DO NOTHING"),
            _ => {}
        }
        let assign = |column: &&Column| {
            let (name, own) = (&column.name, &self.scope[0].qualifier);
            let value = match dice.below(100) {
                0..40 if is_number(column) => format!("{own}.{name} + excluded.{name}"),
                0..70 => format!("excluded.{name}"),
                70..85 => bounded(column, both.total(column.ty(), 2)),
                _ => self.untyped(column.pool()),
            };
            format!("{name} = {value}")
        };
        let assignments = Vec::from_iter(columns.iter().map(assign)).join(", ");
        let condition = match dice.percent(25) {
            true => format!(" WHERE {}", both.predicate(1)),
            false => String::new(),
        };
        format!(" ON CONFLICT {arbiter} DO UPDATE SET {assignments}{condition}")
    }

    pub fn update_one(&self, table: &'a Table) -> Write {
        let dice = self.dice;
        let (clause, target) = self.on(table);
        let rekeys = dice.percent(30);
        let fits = |c: &&Column| is_settable(c) && (rekeys || !c.identifies);
        let columns = dice.several(dice.within(1..=3), table.columns.iter().filter(fits));
        let assign = |(at, column): (usize, &&Column)| {
            let name = &column.name;
            let value = match dice.below(100) {
                0..20 if is_number(column) => clause.step(column),
                20..25 if !column.has_sequence() => "DEFAULT".into(),
                _ if column.keys.is_some() => clause.untyped(column.pool()),
                25..45 if at == 0 => bounded(column, clause.fallible(column.ty(), dice.below(3))),
                25..55 => bounded(column, clause.total(column.ty(), 2)),
                55..63 => clause.convertible(column),
                _ => clause.untyped(column.pool()),
            };
            format!("{name} = {value}")
        };
        let assignments = Vec::from_iter(columns.iter().enumerate().map(assign)).join(", ");
        let (filter, returning) = (clause.by_key(table), clause.returning(table, false));
        Write {
            sql: format!("UPDATE {target} SET {assignments}{filter}{returning}"),
            draws: 0,
        }
    }

    pub fn update_many(&self, table: &'a Table) -> Write {
        let dice = self.dice;
        let (clause, target) = self.on(table);
        let column = dice.pick(
            table
                .columns
                .iter()
                .filter(|c| is_settable(c) && !c.identifies),
        );
        let (name, ty) = (&column.name, column.ty());
        let refusals = column.declared.refusals + usize::from(column.checked);
        let computable = !column.unique && column.keys.is_none() && refusals <= 1;
        let not_null = |sql: String| match column.not_null {
            true => format!("coalesce({sql}, {})", clause.qualified(column)),
            false => sql,
        };
        let value = match dice.below(100) {
            0..30 if computable && refusals == 0 && is_number(column) => clause.step(column),
            0..45 if computable && refusals == 0 => {
                not_null(bounded(column, clause.failing(ty, Fails::OneWay)))
            }
            0..70 if computable => not_null(bounded(column, clause.total(ty, 2))),
            _ => clause.untyped(column.pool()),
        };
        let (filter, returning) = (clause.filter(), clause.returning(table, false));
        Write {
            sql: format!("UPDATE {target} SET {name} = {value}{filter}{returning}"),
            draws: 0,
        }
    }

    pub fn delete(&self, table: &'a Table) -> Write {
        let (clause, target) = self.on(table);
        let one = self.dice.percent(60);
        let filter = match one {
            true => clause.by_key(table),
            false => format!(
                " WHERE {} AND {}",
                clause.column_test(),
                clause.predicate(2)
            ),
        };
        Write {
            sql: format!(
                "DELETE FROM {target}{filter}{}",
                clause.returning(table, one)
            ),
            draws: 0,
        }
    }

    fn returning(&self, table: &Table, may_fail: bool) -> String {
        let outputs = match self.dice.below(100) {
            0..35 => return String::new(),
            35..70 if table.unseen.is_empty() => "*".into(),
            _ if may_fail => self.row_outputs(table),
            _ => self.dice.repeat(1..=3, || self.term().sql).join(", "),
        };
        format!(" RETURNING {outputs}")
    }

    fn qualified(&self, column: &Column) -> String {
        let named = self.scope.iter().find(|n| std::ptr::eq(n.column, column));
        self.spell(named.expect("the column is in scope"))
    }

    /// A counter's change.
    fn step(&self, column: &Column) -> String {
        let amount = self.untyped(Pool::of(column.ty()));
        format!(
            "{} {} {amount}",
            self.qualified(column),
            self.dice.word("+|-")
        )
    }

    /// A value of another type, which storing converts.
    fn convertible(&self, column: &Column) -> String {
        let from = match column.ty() {
            Ty::Int2 | Ty::Int4 | Ty::Int8 | Ty::Float4 | Ty::Float8 | Ty::Numeric => {
                "int4|int8|float8|numeric"
            }
            Ty::Text | Ty::Char => "text|bpchar|int4|numeric|bool|date|mood",
            Ty::Date | Ty::Timestamp | Ty::TimestampTz => "date|timestamp|timestamptz",
            _ => return self.untyped(column.pool().nulls(Nulls::Often)),
        };
        self.total(Ty::named(self.dice.word(from)), 0)
    }
}

fn is_number(column: &Column) -> bool {
    column.ty().is_integer() || matches!(column.ty(), Ty::Numeric | Ty::Float8)
}

/// Keeps a value that is computed from itself, over and over, from growing without end.
fn bounded(column: &Column, sql: String) -> String {
    match column.declared.sql {
        "text" | "varchar" => format!("left({sql}, 20)"),
        "numeric" => format!("round({sql} % 1e30, 12)"),
        "bytea" => format!("CASE WHEN length({sql}) < 20 THEN {sql} END"),
        _ => sql,
    }
}
