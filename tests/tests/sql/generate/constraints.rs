//! Keys, foreign keys, checks and unique indexes.
//!
//! A cascade meets rows in PostgreSQL's own order. So it can fail with 23503 alone, and two paths
//! from one table to another carry the same actions: RESTRICT on one would race CASCADE on the other.

use super::{
    clause::Clause,
    dice::Dice,
    schema::{ForeignKey, Role, Source, Table},
    types::{Ty, declared},
};

impl Table {
    pub fn add_key(&mut self, dice: &Dice, earlier: &[Table]) {
        let parents = earlier.iter().filter(|table| table.key.len() == 1);
        match (dice.below(100), dice.any(parents)) {
            (0..22, _) => self.add_sequence_column(dice),
            (22..37, Some(parent)) => {
                let action = || dice.word("CASCADE|CASCADE|RESTRICT|NO ACTION");
                let actions = format!("ON DELETE {} ON UPDATE {}", action(), action());
                self.reference(dice, Some(parent), actions);
                self.add_key_column(dice, 3);
            }
            (22..50, _) => {
                self.add_key_column(dice, 4);
                self.add_key_column(dice, 6);
            }
            _ => _ = self.add_key_column(dice, dice.pick([10, 20, 20, 60])),
        }
        self.key = Vec::from_iter(0..self.columns.len());
        for column in &mut self.columns {
            (column.not_null, column.unique, column.identifies) = (true, true, true);
        }
        let (number, names) = (self.number, self.names(self.key.clone()));
        self.constraints
            .push(format!("CONSTRAINT key{number} PRIMARY KEY ({names})"));
        self.arbiters.push(format!("({names})"));
        self.arbiters.push(format!("({names})"));
        self.arbiters.push(format!("ON CONSTRAINT key{number}"));
    }

    pub fn add_foreign_keys(&mut self, dice: &Dice, earlier: &[Table]) {
        let chance = if self.role == Role::Owned { 55 } else { 15 };
        while self.foreign_keys.len() < 2 && dice.percent(chance) {
            let parent = dice.any(earlier.iter().filter(|table| table.role != Role::Log));
            let parent = parent.filter(|_| self.role == Role::Log || dice.percent(80));
            let meets = |first: &&ForeignKey| {
                let others = ancestors(earlier, first.parent);
                let shared = |p: &Table| {
                    ancestors(earlier, p.number)
                        .iter()
                        .any(|a| others.contains(a))
                };
                first.parent == self.number || parent.is_none_or(shared)
            };
            let actions = match self.foreign_keys.first().filter(meets) {
                Some(first) => first.actions.clone(),
                None => {
                    let action =
                        || dice.word("CASCADE|CASCADE|SET NULL|SET DEFAULT|RESTRICT|NO ACTION");
                    let timing = dice.word("|||| DEFERRABLE| DEFERRABLE INITIALLY DEFERRED");
                    format!("ON DELETE {} ON UPDATE {}{timing}", action(), action())
                }
            };
            self.reference(dice, parent, actions);
        }
    }

    /// Adds columns that reference `parent`, or this very table.
    fn reference(&mut self, dice: &Dice, parent: Option<&Table>, actions: String) {
        let target = parent.unwrap_or(self);
        let alternative = (0..target.columns.len())
            .find(|at| target.columns[*at].identifies && !target.key.contains(at))
            .filter(|_| dice.percent(50));
        let targets = alternative.map_or(target.key.clone(), |at| vec![at]);
        let clause = format!("{} ({})", target.name, target.names(targets.clone()));
        let number = target.number;
        let required = parent.is_some() && !actions.contains("SET ") && dice.percent(30);

        let mut columns = Vec::new();
        for at in targets {
            let theirs = &parent.unwrap_or(self).columns[at];
            let (name, keys) = (theirs.name.clone(), theirs.keys);
            let same = match theirs.ty() {
                ty if ty.is_integer() && dice.percent(15) => declared("bigint", Ty::Int8, 0),
                ty if ty.is_integer() => declared(ty.sql(), ty, 0),
                _ => theirs.declared,
            };
            // The same name, for JOIN ... USING.
            let named_alike = self.columns.iter().all(|c| c.name != name) && dice.percent(40);
            columns.push((self.columns.len(), at));
            let column = self.add_column(dice, same);
            (column.keys, column.references, column.not_null) = (keys, true, required);
            if named_alike {
                column.name = name;
            }
            if required {
                column.options += " NOT NULL";
            }
            if actions.contains("SET DEFAULT") && dice.percent(70) {
                column.source = Source::Default;
                column.options += &format!(" DEFAULT {}", column.pool().quoted(dice, 0));
            }
        }
        let names = self.names(columns.iter().map(|pair| pair.0));
        let matching = dice.maybe(20, " MATCH FULL");
        let constraint = format!("FOREIGN KEY ({names}) REFERENCES {clause}{matching} {actions}");
        self.constraints.push(constraint);
        self.foreign_keys.push(ForeignKey {
            parent: number,
            columns,
            actions,
        });
    }

    /// The columns that no cascade changes, and that no constraint reads yet.
    fn unconstrained(&self) -> impl Iterator<Item = usize> {
        (0..self.columns.len()).filter(|&at| {
            let column = &self.columns[at];
            column.keys.is_none() && !column.ty().is_carried() && !column.checked && !column.unique
        })
    }

    pub fn add_checks(&mut self, dice: &Dice) {
        for _ in 0..dice.pick([0, 0, 1, 1, 2]) {
            let read = dice.several(dice.within(1..=2), self.unconstrained());
            let Some(&first) = read.first() else { return };
            let column = &self.columns[first];
            let (name, value) = (&column.name, column.pool().quoted(dice, 0));
            let test = match column.ty() {
                _ if read.len() > 1 => {
                    let clause = Clause::of_columns(dice, self, &read);
                    format!("{name} <> {value} OR {}", clause.predicate(1))
                }
                Ty::Int2 | Ty::Int4 | Ty::Int8 | Ty::Numeric => format!("{name} >= 0"),
                Ty::Text => format!("length({name}) BETWEEN 1 AND 8"),
                _ => format!("{name} NOT IN ({value})"),
            };
            self.constraints.push(format!("CHECK ({test})"));
            read.iter().for_each(|&at| self.columns[at].checked = true);
        }
    }

    pub fn add_unique_indexes(&mut self, dice: &Dice) {
        if dice.percent(20) {
            let column = self.add_key_column(dice, 40);
            (column.unique, column.identifies) = (true, true);
            column.options += " UNIQUE";
            let arbiter = format!("({})", column.name);
            self.arbiters.push(arbiter);
        }
        for _ in 0..dice.pick([0, 0, 1, 1, 2]) {
            let mut read = dice.several(3, self.unconstrained());
            let condition = match read.len() > 1 && dice.percent(50) {
                true => {
                    let clause = Clause::of_columns(dice, self, &read[..1]);
                    format!(" WHERE {}", clause.column_test())
                }
                false => String::new(),
            };
            read.truncate(dice.within(2..=3));
            let keyed = &read[usize::from(!condition.is_empty())..];
            let mut parts = Vec::from_iter(keyed.iter().map(|&at| {
                let name = &self.columns[at].name;
                match self.columns[at].ty() {
                    Ty::Text if dice.percent(50) => format!("lower({name})"),
                    Ty::Int4 | Ty::Int8 if dice.percent(30) => format!("({name} % 100)"),
                    Ty::Numeric if dice.percent(30) => format!("coalesce({name}, 0)"),
                    Ty::Timestamp if dice.percent(30) => format!("({name}::date)"),
                    _ => name.clone(),
                }
            }));
            // Only where a cascade cannot make two rows meet.
            let scope = self
                .foreign_keys
                .iter()
                .find(|key| !key.actions.contains("DEF"));
            if let Some(key) = scope.filter(|_| dice.percent(40)) {
                parts.insert(0, self.names(key.columns.iter().map(|pair| pair.0)));
                read.extend(key.columns.iter().map(|pair| pair.0));
            }
            if parts.is_empty() {
                return;
            }
            let index = format!("({}){condition}", parts.join(", "));
            self.indexes
                .push(format!("CREATE UNIQUE INDEX ON {} {index};\n", self.name));
            self.arbiters.push(index);
            read.iter().for_each(|&at| self.columns[at].unique = true);
        }
    }
}

/// The table, and all from which a cascade can reach it.
fn ancestors(tables: &[Table], number: usize) -> Vec<usize> {
    let keys = tables.get(number).into_iter().flat_map(|t| &t.foreign_keys);
    let above = keys.filter(|key| key.parent != number);
    let above = above.flat_map(|key| ancestors(tables, key.parent));
    above.chain([number]).collect()
}
