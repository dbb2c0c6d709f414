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
    Interval,
    Opaque(u32),
}

impl Type {
    /// Every type but the opaque ones.
    pub const NATIVE: [Type; 16] = [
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
        Type::Interval,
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

    /// The element type, if this is the built-in array of a native type.
    pub fn element(self) -> Option<Type> {
        Type::NATIVE.into_iter().find(|ty| ty.array() == Some(self))
    }

    /// The array of a native type.
    pub fn array(self) -> Option<Type> {
        (!self.is_opaque()).then(|| Type::Opaque(self.catalog_entry().2))
    }

    /// The OID, the name, and the OID of the array.
    fn catalog_entry(self) -> (u32, &'static str, u32) {
        match self {
            Type::Bool => (16, "boolean", 1000),
            Type::Int2 => (21, "smallint", 1005),
            Type::Int4 => (23, "integer", 1007),
            Type::Int8 => (20, "bigint", 1016),
            Type::Float4 => (700, "real", 1021),
            Type::Float8 => (701, "double precision", 1022),
            Type::Numeric => (1700, "numeric", 1231),
            Type::Text => (25, "text", 1009),
            Type::Varchar => (1043, "character varying", 1015),
            Type::Bpchar => (1042, "character", 1014),
            Type::Uuid => (2950, "uuid", 2951),
            Type::Bytea => (17, "bytea", 1001),
            Type::Date => (1082, "date", 1182),
            Type::Timestamp => (1114, "timestamp without time zone", 1115),
            Type::TimestampTz => (1184, "timestamp with time zone", 1185),
            Type::Interval => (1186, "interval", 1187),
            Type::Opaque(oid) => (oid, "opaque", 0),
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
