//! The one error of the server: PostgreSQL's code, message, detail and hint.

use std::fmt;

/// A five-character SQLSTATE.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Code([u8; 5]);

impl Code {
    pub const CANNOT_CONNECT: Code = Code(*b"08001");
    pub const CONNECTION_FAILURE: Code = Code(*b"08006");
    pub const OUTCOME_UNKNOWN: Code = Code(*b"08007");
    pub const PROTOCOL_VIOLATION: Code = Code(*b"08P01");
    pub const NOT_SUPPORTED: Code = Code(*b"0A000");
    pub const CARDINALITY: Code = Code(*b"21000");
    pub const STRING_TOO_LONG: Code = Code(*b"22001");
    pub const OUT_OF_RANGE: Code = Code(*b"22003");
    pub const DATETIME_OVERFLOW: Code = Code(*b"22008");
    pub const BAD_SUBSTRING: Code = Code(*b"22011");
    pub const DIVISION_BY_ZERO: Code = Code(*b"22012");
    pub const BAD_POWER: Code = Code(*b"2201F");
    pub const BAD_LIMIT: Code = Code(*b"2201W");
    pub const BAD_OFFSET: Code = Code(*b"2201X");
    pub const BAD_ENCODING: Code = Code(*b"22021");
    pub const INVALID_PARAMETER: Code = Code(*b"22023");
    pub const BAD_ESCAPE: Code = Code(*b"22025");
    pub const BAD_BINARY: Code = Code(*b"22P03");
    pub const RESTRICT_VIOLATION: Code = Code(*b"23001");
    pub const NOT_NULL_VIOLATION: Code = Code(*b"23502");
    pub const FOREIGN_KEY_VIOLATION: Code = Code(*b"23503");
    pub const UNIQUE_VIOLATION: Code = Code(*b"23505");
    pub const CHECK_VIOLATION: Code = Code(*b"23514");
    pub const ALREADY_IN_TRANSACTION: Code = Code(*b"25001");
    pub const READ_ONLY: Code = Code(*b"25006");
    pub const NO_TRANSACTION: Code = Code(*b"25P01");
    pub const TRANSACTION_FAILED: Code = Code(*b"25P02");
    pub const IDLE_TIMEOUT: Code = Code(*b"25P03");
    pub const NOT_AUTHORIZED: Code = Code(*b"28000");
    pub const BAD_PASSWORD: Code = Code(*b"28P01");
    pub const UNKNOWN_DATABASE: Code = Code(*b"3D000");
    pub const DUPLICATE_PORTAL: Code = Code(*b"42P03");
    pub const UNKNOWN_PORTAL: Code = Code(*b"34000");
    pub const PORTAL_SPENT: Code = Code(*b"55000");
    pub const TOO_MANY_CONNECTIONS: Code = Code(*b"53300");
    pub const SHUTDOWN: Code = Code(*b"57P01");
    pub const UNKNOWN_STATEMENT: Code = Code(*b"26000");
    pub const SERIALIZATION_FAILURE: Code = Code(*b"40001");
    pub const DEADLOCK: Code = Code(*b"40P01");
    pub const NO_PRIVILEGE: Code = Code(*b"42501");
    pub const SYNTAX_ERROR: Code = Code(*b"42601");
    pub const TYPE_MISMATCH: Code = Code(*b"42804");
    pub const DUPLICATE_STATEMENT: Code = Code(*b"42P05");
    pub const BACKLOG_FULL: Code = Code(*b"53000");
    pub const LIMIT_EXCEEDED: Code = Code(*b"54000");
    pub const WRONG_STATE: Code = Code(*b"55000");
    pub const IN_USE: Code = Code(*b"55006");
    pub const LOCK_TIMEOUT: Code = Code(*b"55P03");
    pub const CANCELED: Code = Code(*b"57014");
    pub const NOT_READY: Code = Code(*b"57P03");
    pub const IO_ERROR: Code = Code(*b"58030");
    pub const BAD_FILE: Code = Code(*b"F0000");
    /// Our own, and never shown to a client: see [`Error::defer`].
    pub const DEFER: Code = Code(*b"HM001");
    pub const INTERNAL: Code = Code(*b"XX000");
    pub const CORRUPT: Code = Code(*b"XX001");

    /// Reads a code that PostgreSQL sent. Anything malformed becomes [`Code::INTERNAL`].
    pub fn parse(text: &str) -> Code {
        match text.as_bytes().try_into() {
            Ok(bytes) if text.is_ascii() => Code(bytes),
            _ => Code::INTERNAL,
        }
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).expect("codes are ASCII")
    }

    /// The first two characters, which name the kind of failure.
    pub fn class(&self) -> &str {
        &self.as_str()[..2]
    }
}

impl fmt::Debug for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// What an [`Error`] says. An empty string is an absent field.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fields {
    pub code: Code,
    pub message: String,
    pub detail: String,
    pub hint: String,
    pub schema: String,
    pub table: String,
    pub column: String,
    pub constraint: String,
}

/// Boxed, so that a `Result` on the hot path stays small.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Box<Fields>);

pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    #[cold]
    pub fn new(code: Code, message: impl Into<String>) -> Error {
        Error(Box::new(Fields {
            code,
            message: message.into(),
            detail: String::new(),
            hint: String::new(),
            schema: String::new(),
            table: String::new(),
            column: String::new(),
            constraint: String::new(),
        }))
    }

    /// Only PostgreSQL can say what the result is, so the transaction must be forwarded.
    #[cold]
    pub fn defer() -> Error {
        Error::new(Code::DEFER, "only PostgreSQL can compute this")
    }

    pub fn detail(mut self, detail: impl Into<String>) -> Error {
        self.0.detail = detail.into();
        self
    }

    pub fn hint(mut self, hint: impl Into<String>) -> Error {
        self.0.hint = hint.into();
        self
    }

    pub fn schema(mut self, schema: impl Into<String>) -> Error {
        self.0.schema = schema.into();
        self
    }

    pub fn table(mut self, table: impl Into<String>) -> Error {
        self.0.table = table.into();
        self
    }

    pub fn column(mut self, column: impl Into<String>) -> Error {
        self.0.column = column.into();
        self
    }

    pub fn constraint(mut self, constraint: impl Into<String>) -> Error {
        self.0.constraint = constraint.into();
        self
    }

    /// Starts the message with where or during what it happened.
    pub fn context(mut self, context: impl fmt::Display) -> Error {
        self.0.message = format!("{context}: {}", self.0.message);
        self
    }
}

impl std::ops::Deref for Error {
    type Target = Fields;

    fn deref(&self) -> &Fields {
        &self.0
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        for (label, text) in [("DETAIL", &self.0.detail), ("HINT", &self.0.hint)] {
            if !text.is_empty() {
                write!(f, "\n{label}: {text}")?;
            }
        }
        Ok(())
    }
}

impl std::error::Error for Error {}
