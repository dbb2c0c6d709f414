//! The types we compute on, and their modifiers.

/// A PostgreSQL type. Any that we do not compute on is `Opaque`, with its OID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Type {
    Bool,
    Int2,
    Int4,
    Int8,
    Float4,
    Float8,
    Numeric,
    Text,
    Varchar,
    Bpchar,
    Uuid,
    Bytea,
    Date,
    Timestamp,
    TimestampTz,
    Opaque(u32),
}

impl Type {
    /// Every type but the opaque ones.
    pub const NATIVE: [Type; 15] = [
        Type::Bool,
        Type::Int2,
        Type::Int4,
        Type::Int8,
        Type::Float4,
        Type::Float8,
        Type::Numeric,
        Type::Text,
        Type::Varchar,
        Type::Bpchar,
        Type::Uuid,
        Type::Bytea,
        Type::Date,
        Type::Timestamp,
        Type::TimestampTz,
    ];

    pub fn from_oid(oid: u32) -> Type {
        let native = Type::NATIVE.into_iter().find(|ty| ty.oid() == oid);
        native.unwrap_or(Type::Opaque(oid))
    }

    pub fn oid(self) -> u32 {
        self.catalog_entry().0
    }

    /// As `format_type` spells it. Only the catalog knows an opaque type's name.
    pub fn name(self) -> &'static str {
        self.catalog_entry().1
    }

    fn catalog_entry(self) -> (u32, &'static str) {
        match self {
            Type::Bool => (16, "boolean"),
            Type::Int2 => (21, "smallint"),
            Type::Int4 => (23, "integer"),
            Type::Int8 => (20, "bigint"),
            Type::Float4 => (700, "real"),
            Type::Float8 => (701, "double precision"),
            Type::Numeric => (1700, "numeric"),
            Type::Text => (25, "text"),
            Type::Varchar => (1043, "character varying"),
            Type::Bpchar => (1042, "character"),
            Type::Uuid => (2950, "uuid"),
            Type::Bytea => (17, "bytea"),
            Type::Date => (1082, "date"),
            Type::Timestamp => (1114, "timestamp without time zone"),
            Type::TimestampTz => (1184, "timestamp with time zone"),
            Type::Opaque(oid) => (oid, "opaque"),
        }
    }

    #[inline]
    pub fn is_integer(self) -> bool {
        matches!(self, Type::Int2 | Type::Int4 | Type::Int8)
    }

    #[inline]
    pub fn is_float(self) -> bool {
        matches!(self, Type::Float4 | Type::Float8)
    }

    #[inline]
    pub fn is_number(self) -> bool {
        self.is_integer() || self.is_float() || self == Type::Numeric
    }

    #[inline]
    pub fn is_text(self) -> bool {
        matches!(self, Type::Text | Type::Varchar | Type::Bpchar)
    }

    #[inline]
    pub fn is_datetime(self) -> bool {
        matches!(self, Type::Date | Type::Timestamp | Type::TimestampTz)
    }

    #[inline]
    pub fn is_opaque(self) -> bool {
        matches!(self, Type::Opaque(_))
    }

    /// Whether this integer type is wide enough for `int`.
    #[inline]
    pub(crate) fn holds(self, int: i64) -> bool {
        match self {
            Type::Int2 => i16::try_from(int).is_ok(),
            Type::Int4 => i32::try_from(int).is_ok(),
            _ => true,
        }
    }
}

/// A type modifier, encoded as in `pg_attribute.atttypmod`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Typmod(pub i32);

impl Typmod {
    pub const NONE: Typmod = Typmod(-1);

    /// What PostgreSQL adds to the modifiers of the text types and of `numeric`.
    const OFFSET: i32 = 4;

    /// The modifier of `varchar(chars)` and `char(chars)`.
    pub fn length(chars: i32) -> Typmod {
        Typmod(chars.saturating_add(Typmod::OFFSET))
    }

    /// The modifier of `numeric(precision, scale)`, both within PostgreSQL's limit of 1000.
    pub fn numeric(precision: i32, scale: i32) -> Typmod {
        Typmod(((precision << 16) | (scale & 0x7ff)) + Typmod::OFFSET)
    }

    pub(crate) fn as_length(self) -> Option<usize> {
        usize::try_from(self.0.checked_sub(Typmod::OFFSET)?).ok()
    }

    pub(crate) fn as_precision_and_scale(self) -> Option<(i32, i32)> {
        let bits = self.as_length()? as i32;
        // The scale is a signed field of eleven bits.
        Some((bits >> 16, (bits << 21) >> 21))
    }
}
