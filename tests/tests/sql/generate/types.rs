//! The types of expressions, and the ways to declare a column of each.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ty {
    Bool,
    Int2,
    Int4,
    Int8,
    Float4,
    Float8,
    Numeric,
    /// Also varchar.
    Text,
    Char,
    Bytea,
    Uuid,
    Date,
    Timestamp,
    TimestampTz,
    Interval,
    Mood,
    Time,
    Json,
    Jsonb,
    Ints,
    Texts,
    Inet,
    /// An int4 near zero, such as a length or a number of digits.
    Small,
    /// Text for LIKE that does not end in the escape character.
    Pattern,
    /// An int8 for LIMIT and OFFSET.
    Count,
}

use Ty::*;

const NAMES: [(Ty, &str); 25] = [
    (Bool, "bool"),
    (Int2, "int2"),
    (Int4, "int4"),
    (Int8, "int8"),
    (Float4, "float4"),
    (Float8, "float8"),
    (Numeric, "numeric"),
    (Text, "text"),
    (Char, "bpchar"),
    (Bytea, "bytea"),
    (Uuid, "uuid"),
    (Date, "date"),
    (Timestamp, "timestamp"),
    (TimestampTz, "timestamptz"),
    (Interval, "interval"),
    (Mood, "mood"),
    (Time, "time"),
    (Json, "json"),
    (Jsonb, "jsonb"),
    (Ints, "int4[]"),
    (Texts, "text[]"),
    (Inet, "inet"),
    (Small, "small"),
    (Pattern, "pattern"),
    (Count, "count"),
];

impl Ty {
    pub fn named(name: &str) -> Ty {
        let found = NAMES.iter().find(|entry| entry.1 == name);
        found.unwrap_or_else(|| panic!("no type {name}")).0
    }

    pub fn sql(self) -> &'static str {
        match self {
            Small => "int4",
            Pattern => "text",
            Count => "int8",
            _ => NAMES[self as usize].1,
        }
    }

    /// Stored and returned, and seldom compared.
    pub fn is_carried(self) -> bool {
        matches!(self, Time | Json | Jsonb | Ints | Texts | Inet)
    }

    pub fn is_integer(self) -> bool {
        matches!(self, Int2 | Int4 | Int8)
    }

    /// Equal values print alike, unlike 1.0 and 1.00, 0 and -0, or 1 day and 24 hours.
    pub fn is_canonical(self) -> bool {
        !self.is_carried() && !matches!(self, Numeric | Float4 | Float8 | Interval | Char)
    }
}

/// The types and the collation that every schema has.
pub const USER_TYPES: &str = "\
CREATE COLLATION english (locale = 'en_US.UTF-8');
CREATE TYPE mood AS ENUM ('sad', 'meh', 'ok', 'Glad', 'très bien');
CREATE DOMAIN natural_number AS int CHECK (VALUE >= 0);
CREATE DOMAIN code AS varchar(6) NOT NULL DEFAULT 'x' CHECK (VALUE <> 'b');
CREATE DOMAIN price AS numeric(8,2) CHECK (VALUE < 1000);
";

/// A column's type as it is declared.
#[derive(Clone, Copy)]
pub struct Declared {
    pub sql: &'static str,
    pub ty: Ty,
    /// With how many SQLSTATEs it can refuse a value of `ty`.
    pub refusals: usize,
}

impl Declared {
    /// A fixed scale or width makes equal values print alike.
    pub fn is_canonical(self) -> bool {
        self.ty.is_canonical() || matches!(self.ty, Numeric | Char) && self.refusals > 0
    }
}

pub const fn declared(sql: &'static str, ty: Ty, refusals: usize) -> Declared {
    Declared { sql, ty, refusals }
}

pub const KEY_TYPES: &[Declared] = &[
    declared("int", Int4, 0),
    declared("int", Int4, 0),
    declared("int", Int4, 0),
    declared("bigint", Int8, 0),
    declared("bigint", Int8, 0),
    declared("smallint", Int2, 0),
    declared("text", Text, 0),
    declared("varchar(8)", Text, 1),
    declared("char(5)", Char, 1),
    declared("uuid", Uuid, 0),
    declared("numeric", Numeric, 0),
    declared("date", Date, 0),
];

/// The commoner types appear more than once.
pub const COLUMN_TYPES: &[Declared] = &[
    declared("boolean", Bool, 0),
    declared("boolean", Bool, 0),
    declared("smallint", Int2, 0),
    declared("int", Int4, 0),
    declared("int", Int4, 0),
    declared("int", Int4, 0),
    declared("bigint", Int8, 0),
    declared("bigint", Int8, 0),
    declared("real", Float4, 0),
    declared("double precision", Float8, 0),
    declared("numeric", Numeric, 0),
    declared("numeric", Numeric, 0),
    declared("numeric(6,2)", Numeric, 1),
    declared("numeric(4)", Numeric, 1),
    declared("numeric(40,20)", Numeric, 1),
    declared("text", Text, 0),
    declared("text", Text, 0),
    declared("text", Text, 0),
    declared("varchar", Text, 0),
    declared("varchar(5)", Text, 1),
    declared("char(4)", Char, 1),
    declared("char(7)", Char, 1),
    declared("bytea", Bytea, 0),
    declared("uuid", Uuid, 0),
    declared("date", Date, 0),
    declared("timestamp", Timestamp, 0),
    declared("timestamp(0)", Timestamp, 0),
    declared("timestamptz", TimestampTz, 0),
    declared("timestamptz(3)", TimestampTz, 0),
    declared("interval", Interval, 0),
    declared("interval", Interval, 0),
    declared("mood", Mood, 0),
    declared("mood", Mood, 0),
    declared("natural_number", Int4, 1),
    declared("code", Text, 3),
    declared("price", Numeric, 2),
    declared("time", Time, 0),
    declared("json", Json, 0),
    declared("jsonb", Jsonb, 0),
    declared("int[]", Ints, 0),
    declared("text[]", Texts, 0),
    declared("inet", Inet, 0),
];
