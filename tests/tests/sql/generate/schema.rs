//! Tables and their columns.

use super::{
    clause::Clause,
    dice::Dice,
    types::{COLUMN_TYPES, Declared, KEY_TYPES, Ty, USER_TYPES, declared},
    values::{Nulls, Pool},
};

/// The default collation of the database.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Locale {
    C,
    English,
}

impl Locale {
    pub fn name(self) -> &'static str {
        match self {
            Locale::C => "C",
            Locale::English => "en_US.UTF-8",
        }
    }
}

pub struct Schema {
    pub locale: Locale,
    pub(super) tables: Vec<Table>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// Registered statements write it.
    Owned,
    /// Only unregistered statements write it.
    Followed,
    /// It has no key, and is only inserted into.
    Log,
}

pub struct Table {
    pub number: usize,
    pub name: String,
    pub role: Role,
    pub columns: Vec<Column>,
    pub key: Vec<usize>,
    pub foreign_keys: Vec<ForeignKey>,
    /// What may follow ON CONFLICT.
    pub arbiters: Vec<String>,
    /// Columns filled from the clock or at random, which no statement names.
    pub unseen: Vec<(String, &'static str)>,
    pub constraints: Vec<String>,
    pub indexes: Vec<String>,
}

pub struct ForeignKey {
    pub parent: usize,
    /// Each column with the parent's.
    pub columns: Vec<(usize, usize)>,
    pub actions: String,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Given,
    Default,
    Sequence,
    /// GENERATED ALWAYS AS IDENTITY.
    SequenceAlways,
    Generated,
}

pub struct Column {
    pub name: String,
    pub declared: Declared,
    /// What follows the type in its definition.
    pub options: String,
    pub source: Source,
    pub keys: Option<usize>,
    pub not_null: bool,
    /// A CHECK reads it.
    pub checked: bool,
    /// A unique index reads it.
    pub unique: bool,
    /// It is part of a key that others may reference.
    pub identifies: bool,
    pub references: bool,
}

impl Column {
    pub fn ty(&self) -> Ty {
        self.declared.ty
    }

    /// The values to store in it.
    pub fn pool(&self) -> Pool {
        let required = self.not_null || self.declared.sql == "code";
        Pool {
            keys: self.keys,
            nulls: if required {
                Nulls::Seldom
            } else {
                Nulls::Often
            },
            ..Pool::of(self.ty())
        }
    }

    pub fn has_sequence(&self) -> bool {
        matches!(self.source, Source::Sequence | Source::SequenceAlways)
    }
}

impl Schema {
    pub fn draw(dice: &Dice, locale: Locale) -> Schema {
        let mut tables = Vec::new();
        for number in 0..dice.within(3..=5) {
            let table = Table::draw(dice, number, &tables, locale);
            tables.push(table);
        }
        Schema { locale, tables }
    }

    pub fn sql(&self) -> String {
        let tables = String::from_iter(self.tables.iter().map(Table::sql));
        format!("{USER_TYPES}CREATE SCHEMA other;\nCREATE SCHEMA \"Odd One\";\n{tables}")
    }

    /// For each sequence, its table's number and a query for its name.
    pub fn sequences(&self) -> impl Iterator<Item = (usize, String)> {
        self.tables.iter().flat_map(|table| {
            table
                .columns
                .iter()
                .filter(|c| c.has_sequence())
                .map(|column| {
                    let (name, column) = (&table.name, &column.name);
                    let lookup = format!(
                        "SELECT pg_get_serial_sequence($${name}$$, (parse_ident('{column}'))[1])"
                    );
                    (table.number, lookup)
                })
        })
    }

    pub fn names(&self) -> impl ExactSizeIterator<Item = &str> {
        self.tables.iter().map(|table| table.name.as_str())
    }

    /// For each table, a query for all that can be compared of it.
    pub fn dumps(&self) -> impl Iterator<Item = String> {
        self.tables.iter().map(|table| {
            let seen = table.columns.iter().map(|column| column.name.clone());
            let unseen = table
                .unseen
                .iter()
                .map(|(name, _)| format!("{name} IS NULL"));
            let columns = Vec::from_iter(seen.chain(unseen)).join(", ");
            format!("SELECT {columns} FROM {}", table.name)
        })
    }
}

impl Table {
    fn draw(dice: &Dice, number: usize, earlier: &[Table], locale: Locale) -> Table {
        let name = dice.word("t#|t#|t#|other.t#|\"Order #\"|\"Odd One\".\"it's \"\"#\"\"\"|Größe#");
        let mut table = Table {
            number,
            name: name.replace('#', &number.to_string()),
            role: match dice.below(100) {
                0..15 if number != 1 => Role::Followed,
                15..30 if number > 1 => Role::Log,
                _ => Role::Owned,
            },
            columns: Vec::new(),
            key: Vec::new(),
            foreign_keys: Vec::new(),
            arbiters: Vec::new(),
            unseen: Vec::new(),
            constraints: Vec::new(),
            indexes: Vec::new(),
        };
        if table.role != Role::Log {
            table.add_key(dice, earlier);
        }
        table.add_foreign_keys(dice, earlier);
        for _ in 0..dice.within(3..=7) {
            table.add_plain_column(dice, locale);
        }
        if dice.percent(10) {
            table.add_sequence_column(dice);
        }
        table.add_checks(dice);
        if table.role != Role::Log {
            table.add_unique_indexes(dice);
        }
        if dice.percent(30) {
            table.add_generated_column(dice);
        }
        for definition in [
            "timestamptz NOT NULL DEFAULT now()",
            "uuid DEFAULT gen_random_uuid()",
        ] {
            if dice.percent(12) {
                let name = format!("unseen{}", table.unseen.len());
                table.unseen.push((name, definition));
            }
        }
        table
    }

    /// Its name is unique in the schema.
    pub fn add_column(&mut self, dice: &Dice, declared: Declared) -> &mut Column {
        let tag = format!(
            "{}{}",
            self.number,
            (b'a' + self.columns.len() as u8) as char
        );
        let name = dice.word("c#|c#|c#|c#|c#|C#|\"Col #\"|\"é.#\"");
        self.columns.push(Column {
            name: name.replace('#', &tag),
            declared,
            options: String::new(),
            source: Source::Given,
            keys: None,
            not_null: false,
            checked: false,
            unique: false,
            identifies: false,
            references: false,
        });
        self.columns.last_mut().expect("just added")
    }

    pub fn add_key_column(&mut self, dice: &Dice, keys: usize) -> &mut Column {
        let column = self.add_column(dice, *dice.pick(KEY_TYPES));
        column.keys = Some(keys);
        column
    }

    pub fn add_sequence_column(&mut self, dice: &Dice) {
        let (sql, ty, options) = dice.pick([
            ("serial", Ty::Int4, ""),
            ("bigserial", Ty::Int8, ""),
            ("int", Ty::Int4, " GENERATED BY DEFAULT AS IDENTITY"),
            ("bigint", Ty::Int8, " GENERATED ALWAYS AS IDENTITY"),
            (
                "smallint",
                Ty::Int2,
                " GENERATED ALWAYS AS IDENTITY (START 60 INCREMENT -1 MAXVALUE 60)",
            ),
        ]);
        let column = self.add_column(dice, declared(sql, ty, 0));
        column.options = options.into();
        column.source = match options.contains("ALWAYS") {
            true => Source::SequenceAlways,
            false => Source::Sequence,
        };
        (column.keys, column.not_null) = (Some(60), true);
    }

    fn add_plain_column(&mut self, dice: &Dice, locale: Locale) {
        let column = self.add_column(dice, *dice.pick(COLUMN_TYPES));
        // One collation besides the default: two that meet are an error.
        if matches!(column.ty(), Ty::Text | Ty::Char) && dice.percent(15) {
            column.options += match locale {
                Locale::C => " COLLATE english",
                Locale::English => " COLLATE \"C\"",
            };
        }
        if dice.percent(25) {
            column.not_null = true;
            column.options += " NOT NULL";
        }
        if dice.percent(30) {
            column.source = Source::Default;
            column.options += &format!(" DEFAULT {}", column.pool().quoted(dice, 0));
        }
    }

    /// It cannot fail, so it adds no SQLSTATE to those of the columns that it reads.
    fn add_generated_column(&mut self, dice: &Dice) {
        let (sql, ty) = Clause::of_table(dice, self).generated();
        let column = self.add_column(dice, declared(ty.sql(), ty, 0));
        column.source = Source::Generated;
        column.options = format!(" GENERATED ALWAYS AS ({sql}) STORED");
    }

    pub fn names(&self, columns: impl IntoIterator<Item = usize>) -> String {
        let names = columns.into_iter().map(|at| self.columns[at].name.as_str());
        Vec::from_iter(names).join(", ")
    }

    fn sql(&self) -> String {
        let seen = self.columns.iter();
        let seen = seen.map(|c| format!("{} {}{}", c.name, c.declared.sql, c.options));
        let unseen = self
            .unseen
            .iter()
            .map(|(name, rest)| format!("{name} {rest}"));
        let parts = Vec::from_iter(seen.chain(unseen).chain(self.constraints.clone()));
        let (parts, indexes) = (parts.join(",\n  "), self.indexes.concat());
        format!("CREATE TABLE {} (\n  {parts});\n{indexes}", self.name)
    }
}
