//! Conditions and subqueries. All are total, as the plan decides which rows they see.

use super::{
    clause::{Clause, Named},
    schema::{Column, Role, Table},
    types::Ty,
    values::{Nulls, Pool},
};

const COMPARISONS: &str = "=|=|<>|<|<=|>|>=|!=";

/// The values to look for in a column.
fn sought(column: &Column) -> Pool {
    column.pool().nulls(Nulls::Seldom)
}

impl<'a> Clause<'a> {
    pub fn predicate(&self, depth: usize) -> String {
        let dice = self.dice;
        let inner = || self.predicate(dice.below(depth.max(1)));
        match dice.below(100) {
            0..12 if depth > 0 => format!("{} AND {}", inner(), inner()),
            12..27 if depth > 0 => format!("({} OR {})", inner(), inner()),
            27..32 if depth > 0 => format!("NOT ({})", inner()),
            32..42 if depth > 0 => {
                let ty = self.some_type();
                let comparison = match dice.percent(15) {
                    true => dice.word("IS DISTINCT FROM|IS NOT DISTINCT FROM"),
                    false => dice.word(COMPARISONS),
                };
                format!(
                    "({} {comparison} {})",
                    self.total(ty, depth),
                    self.total(ty, 0)
                )
            }
            42..50 if depth > 0 => self.total(Ty::Bool, depth),
            50..58 if depth > 0 && !self.tables.is_empty() => self.subquery_test(),
            _ => self.column_test(),
        }
    }

    /// What an index can answer, and its near misses.
    pub fn column_test(&self) -> String {
        let dice = self.dice;
        let keyed = dice.percent(25);
        let column = self.column(|column| !keyed || column.keys.is_some());
        let Some((name, column)) = column.or_else(|| self.column(|_| true)) else {
            return self.total(Ty::Bool, 0);
        };
        let (ty, pool) = (column.ty(), sought(column));
        let value = || self.untyped(pool);
        let not = dice.maybe(20, "NOT ");
        let null_test = || format!("{name} IS {}NULL", dice.maybe(50, "NOT "));
        match dice.below(100) {
            _ if ty.is_carried() => null_test(),
            0..40 if ty == Ty::Bool => format!("{}{name}", dice.maybe(40, "NOT ")),
            0..30 if matches!(ty, Ty::Text | Ty::Char) => {
                format!("{name} {not}LIKE {}", self.untyped(Pool::of(Ty::Pattern)))
            }
            // A bound of another type, which may lie between or beyond the column's values.
            0..10 if ty.is_integer() => {
                let other = Pool::of(dice.pick([Ty::Int8, Ty::Numeric, Ty::Float8]));
                format!("{name} {} {}", dice.word(COMPARISONS), self.typed(other))
            }
            0..45 => format!("{name} = {}", value()),
            45..60 => format!("{name} {} {}", dice.word(COMPARISONS), value()),
            60..64 => format!("{} {} {name}", value(), dice.word(COMPARISONS)),
            64..70 => format!("{name} {not}BETWEEN {} AND {}", value(), value()),
            70..74 => format!("{name} >= {} AND {name} < {}", value(), value()),
            74..82 => {
                let (list, null) = (dice.repeat(1..=4, value), dice.maybe(8, ", NULL"));
                format!("{name} {not}IN ({}{null})", list.join(", "))
            }
            82..89 if !self.definition => {
                let array = self.param(Pool {
                    array: true,
                    ..pool
                });
                let test = dice.word("= ANY|= ANY|= ANY|= ANY|<> ALL|> ANY");
                format!("{name} {test}({array})")
            }
            89..92 if !self.definition => {
                let param = self.param(pool.nulls(Nulls::Often));
                format!("({param}::{} IS NULL OR {name} = {param})", ty.sql())
            }
            92..94 => {
                let (second, other) = self
                    .column(|c| !c.ty().is_carried())
                    .expect("the first is such a column");
                let (comparison, last) = (dice.word("<|>|>=|="), self.untyped(sought(other)));
                format!("({name}, {second}) {comparison} ({}, {last})", value())
            }
            _ => null_test(),
        }
    }

    /// A WHERE clause, or nothing.
    pub fn filter(&self) -> String {
        let count = self.dice.pick([0, 1, 1, 1, 1, 1, 2, 2, 3]);
        let test = || self.predicate(self.dice.pick([0, 0, 1, 2]));
        match count {
            0 => String::new(),
            _ => format!(
                " WHERE {}",
                self.dice.repeat(count..=count, test).join(" AND ")
            ),
        }
    }

    /// Matches one row at most of the table in scope.
    pub fn by_key(&self, table: &Table) -> String {
        let equal = |named: &Named| {
            format!(
                "{} = {}",
                self.spell(named),
                self.param(sought(named.column))
            )
        };
        let mut tests = Vec::from_iter(table.key.iter().map(|&at| equal(&self.scope[at])));
        if self.dice.percent(15) {
            tests.push(self.predicate(1));
        }
        format!(" WHERE {}", tests.join(" AND "))
    }

    /// Equalities that tie `table`, called `alias`, to what is in scope.
    pub fn link(&self, table: &Table, alias: &str) -> Option<String> {
        let mut links = Vec::new();
        for named in &self.scope {
            let mut owners = self.tables.iter();
            let near = owners.find(|t| std::ptr::eq(&t.columns[0], named.column));
            let Some(near) = near else { continue };
            let equal = |(far, near_at): (usize, usize)| {
                let (far, near) = (&table.columns[far].name, &near.columns[near_at].name);
                format!("{alias}.{far} = {}.{near}", named.qualifier)
            };
            for key in table
                .foreign_keys
                .iter()
                .filter(|k| k.parent == near.number)
            {
                links.push(Vec::from_iter(key.columns.iter().copied().map(equal)));
            }
            for key in near
                .foreign_keys
                .iter()
                .filter(|k| k.parent == table.number)
            {
                links.push(Vec::from_iter(
                    key.columns.iter().map(|&(a, b)| equal((b, a))),
                ));
            }
        }
        if let Some(link) = self.dice.any(links).filter(|_| self.dice.percent(85)) {
            return Some(link.join(" AND "));
        }
        let is_number = |ty: Ty| ty.is_integer() || ty == Ty::Numeric;
        let is_text = |ty: Ty| matches!(ty, Ty::Text | Ty::Char);
        let pairs = self
            .scope
            .iter()
            .flat_map(|near| table.columns.iter().map(move |far| (near, far)));
        let (near, far) = self.dice.any(pairs.filter(|(near, far)| {
            let (a, b) = (near.column.ty(), far.ty());
            let alike = a == b || is_number(a) && is_number(b) || is_text(a) && is_text(b);
            alike && !a.is_carried() && a != Ty::Bool
        }))?;
        Some(format!(
            "{}.{} = {alias}.{}",
            near.qualifier, near.column.name, far.name
        ))
    }

    /// A table to read. One without a key comes up less often.
    pub fn table(&self) -> Option<&'a Table> {
        let logs = self.dice.percent(40);
        self.dice
            .any(self.tables.iter().filter(|t| logs || t.role != Role::Log))
    }

    /// A subquery from FROM on, and a clause with its own columns alone in scope.
    fn subquery(&self, table: &'a Table) -> (String, Clause<'a>) {
        let alias = format!("s{}", self.scope.len());
        let own = self.only(table, &alias).without_subqueries();
        let mut tests = Vec::from_iter(
            self.dice
                .percent(80)
                .then(|| self.link(table, &alias))
                .flatten(),
        );
        if tests.is_empty() || self.dice.percent(35) {
            tests.push(match self.dice.percent(20) {
                true => self.with(table, &alias).predicate(1),
                false => own.column_test(),
            });
        }
        let from = format!("FROM {} {alias} WHERE {}", table.name, tests.join(" AND "));
        (from, own)
    }

    pub fn subquery_test(&self) -> String {
        let (from, own) = self.subquery(self.table().expect("there are tables"));
        let not = self.dice.maybe(35, "NOT ");
        match own.column(|column| !column.ty().is_carried()) {
            Some((name, column)) if self.dice.percent(30) => {
                format!(
                    "{} {not}IN (SELECT {name} {from})",
                    self.total(column.ty(), 0)
                )
            }
            Some((name, column)) if self.dice.percent(12) => {
                let (test, all) = (self.dice.word(COMPARISONS), self.dice.word("ANY|ALL"));
                format!(
                    "{} {test} {all} (SELECT {name} {from})",
                    self.total(column.ty(), 0)
                )
            }
            _ => format!("{not}EXISTS (SELECT {} {from})", self.dice.word("1|1|*")),
        }
    }

    /// It gives one row at most.
    pub fn scalar_subquery(&self, ty: Ty) -> Option<String> {
        let table = self.table()?;
        let column = self.dice.any(table.columns.iter().filter(|c| c.ty() == ty));
        let column = column.filter(|_| !table.key.is_empty());
        if column.is_none() && ty != Ty::Int8 {
            return None;
        }
        let (from, own) = self.subquery(table);
        let Some(column) = column.filter(|_| ty != Ty::Int8 || self.dice.percent(40)) else {
            return Some(format!("(SELECT count(*) {from})"));
        };
        let alias = &own.scope[0].qualifier;
        let name = format!("{alias}.{}", column.name);
        let key = table.key.iter().map(|&at| &table.columns[at]);
        Some(match self.dice.below(3) {
            0 if column.declared.is_canonical() && has_extremes(ty) => {
                format!("(SELECT {}({name}) {from})", self.dice.word("min|max"))
            }
            1 => {
                let equal =
                    |c: &Column| format!(" AND {alias}.{} = {}", c.name, self.untyped(sought(c)));
                format!(
                    "(SELECT {name} {from}{})",
                    String::from_iter(key.map(equal))
                )
            }
            _ => {
                let direction = self.dice.maybe(50, " DESC");
                let order = Vec::from_iter(key.map(|c| format!("{alias}.{}{direction}", c.name)));
                format!(
                    "(SELECT {name} {from} ORDER BY {} LIMIT 1)",
                    order.join(", ")
                )
            }
        })
    }
}

/// Whether PostgreSQL has min and max for the type.
pub fn has_extremes(ty: Ty) -> bool {
    !ty.is_carried() && !matches!(ty, Ty::Bool | Ty::Uuid | Ty::Bytea)
}
