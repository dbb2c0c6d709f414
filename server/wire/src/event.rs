//! What the server answers, decoded.

use std::{fmt, io};

use fallible_iterator::FallibleIterator;
use hmhybrid_value::{Code, Error, Result};
use postgres_protocol::message::backend::{DataRowBody, ErrorResponseBody, RowDescriptionBody};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Column {
    pub name: String,
    pub type_oid: u32,
    pub origin: Origin,
}

/// What else PostgreSQL says of a result column.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Origin {
    /// With `attnum`, 0 unless it is a table's column.
    pub table_oid: u32,
    pub attnum: i16,
    pub type_size: i16,
    pub typmod: i32,
}

/// What a statement takes and returns.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Description {
    pub params: Vec<u32>,
    /// `None` if it returns no rows, which differs from rows of no columns.
    pub columns: Option<Vec<Column>>,
}

/// The whole result of one statement.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Rows {
    pub columns: Vec<Column>,
    pub rows: Vec<Vec<Option<String>>>,
    pub tag: String,
}

impl Rows {
    /// See [`rows_affected`].
    pub fn affected(&self) -> u64 {
        rows_affected(&self.tag)
    }
}

/// The count in the command tag of an INSERT, UPDATE, DELETE or MERGE, and 0 for any other.
pub fn rows_affected(tag: &str) -> u64 {
    let mut words = tag.split(' ');
    match (words.next(), words.next_back()) {
        (Some("INSERT" | "UPDATE" | "DELETE" | "MERGE"), Some(count)) => count.parse().unwrap_or(0),
        _ => 0,
    }
}

#[derive(Debug)]
pub enum Event {
    /// The parameter types of a described statement.
    Params(Vec<u32>),
    /// Absent for a statement that returns no rows, and for a prepared one.
    Columns(Vec<Column>),
    Row(DataRow),
    /// A statement ended. The command tag is empty for an empty query.
    Done(String),
    /// A statement failed, and the server skips to the next Sync.
    ///
    /// `COPY TO STDOUT` is the exception: only its output is refused. The server has run it, sees
    /// no failure, and goes on with what follows.
    Failed(Error),
    /// The answer to a Sync.
    Ready(TxStatus),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TxStatus {
    Idle,
    InTransaction,
    Failed,
}

impl TxStatus {
    pub(crate) fn from_byte(byte: u8) -> TxStatus {
        match byte {
            b'I' => TxStatus::Idle,
            b'T' => TxStatus::InTransaction,
            _ => TxStatus::Failed,
        }
    }
}

/// One row, still in the buffer that it arrived in.
pub struct DataRow(pub(crate) DataRowBody);

impl DataRow {
    /// Each value's text, or `None` for NULL.
    pub fn cells(&self) -> Result<Vec<Option<&str>>> {
        let buffer = self.0.buffer();
        let ranges = self.0.ranges().iterator();
        let mut cells = Vec::with_capacity(ranges.size_hint().0);
        for range in ranges {
            let bytes = range.map_err(malformed)?.map(|range| &buffer[range]);
            cells.push(bytes.map(str::from_utf8).transpose().map_err(|_| {
                Error::new(Code::BAD_ENCODING, "PostgreSQL sent text that is not UTF-8")
                    .hint("Leave client_encoding at UTF8, and do not use binary cursors.")
            })?);
        }
        Ok(cells)
    }

    pub fn len_bytes(&self) -> usize {
        self.0.buffer().len()
    }
}

impl fmt::Debug for DataRow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "DataRow({} bytes)", self.len_bytes())
    }
}

pub(crate) fn columns(body: &RowDescriptionBody) -> Result<Vec<Column>> {
    let columns = body.fields().map(|field| {
        Ok(Column {
            name: field.name().to_owned(),
            type_oid: field.type_oid(),
            origin: Origin {
                table_oid: field.table_oid(),
                attnum: field.column_id(),
                type_size: field.type_size(),
                typmod: field.type_modifier(),
            },
        })
    });
    columns.collect().map_err(malformed)
}

/// The server's error. It is `Err` if the session ends with it.
pub(crate) fn server_error(body: &ErrorResponseBody) -> Result<Error> {
    let fields: Vec<_> = body.fields().collect().map_err(malformed)?;
    let text = |kind: u8| {
        let field = fields.iter().find(|field| field.type_() == kind);
        String::from_utf8_lossy(field.map_or(&[], |field| field.value_bytes()))
    };
    let error = Error::new(Code::parse(&text(b'C')), text(b'M'))
        .detail(text(b'D'))
        .hint(text(b'H'))
        .schema(text(b's'))
        .table(text(b't'))
        .column(text(b'c'))
        .constraint(text(b'n'));
    match &*text(b'V') {
        "FATAL" | "PANIC" => Err(error),
        _ => Ok(error),
    }
}

pub(crate) fn malformed(cause: io::Error) -> Error {
    violation(format_args!("a malformed message: {cause}"))
}

pub(crate) fn violation(what: impl fmt::Display) -> Error {
    Error::new(Code::PROTOCOL_VIOLATION, format!("the server sent {what}"))
}
