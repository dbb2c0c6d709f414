//! Between protobuf messages and the engine's types.

use hmhybrid_proto::{self as pb, value::Kind};
use hmhybrid_value::{Code, Error, Result, Type, Value};
use prost::Message;
use sha2::{Digest, Sha256};
use tonic::{Code as Grpc, Status, metadata::MetadataValue};

use crate::{
    engine::{Call, End, Isolation, Key, Target},
    limits::{MAX_ERROR_FIELD_BYTES, PART_BYTES},
    schema::Output,
    txn::{Answer, Param},
};

/// The places of the calls that asked for column names.
pub type Labelled = Vec<usize>;

pub fn calls(calls: Vec<pb::Call>) -> (Vec<Call>, Labelled) {
    let labelled = (0..calls.len())
        .filter(|&at| calls[at].with_columns)
        .collect();
    let call = |call: pb::Call| Call {
        target: match call.target {
            Some(pb::call::Target::Sql(sql)) => Target::Sql(sql),
            Some(pb::call::Target::Statement(name)) => Target::Named(name),
            // No statement has this name, so it fails its transaction like any unknown one.
            None => Target::Named(String::new()),
        },
        params: call.params.into_iter().map(param).collect(),
    };
    (calls.into_iter().map(call).collect(), labelled)
}

pub fn key(text: String, calls: &[pb::Call]) -> Option<Key> {
    if text.is_empty() {
        return None;
    }
    let (mut digest, mut encoded) = (Sha256::new(), Vec::new());
    for call in calls {
        encoded.clear();
        call.encode_length_delimited(&mut encoded)
            .expect("a vector grows");
        digest.update(&encoded);
    }
    let digest = *digest.finalize().first_chunk().expect("it has 32 bytes");
    Some(Key { text, digest })
}

fn param(value: pb::Value) -> Param {
    match value.kind {
        None => Param::Null,
        Some(Kind::Boolean(flag)) => Param::Bool(flag),
        Some(Kind::Integer(n)) => Param::Int(n),
        Some(Kind::Real(x)) => Param::Real(x),
        Some(Kind::Text(text)) => Param::Text(text),
        Some(Kind::Blob(bytes)) => Param::Blob(bytes),
    }
}

pub fn value(cell: Value<'static>, ty: Type) -> pb::Value {
    let kind = match cell {
        Value::Bool(flag) => Some(Kind::Boolean(flag)),
        Value::Int(n) => Some(Kind::Integer(n)),
        Value::Float(x) => Some(Kind::Real(x)),
        Value::Text(text) => Some(Kind::Text(text.into_owned())),
        Value::Bytes(bytes) => Some(Kind::Blob(bytes.into_owned())),
        other => other.to_text(ty).map(Kind::Text),
    };
    pb::Value { kind }
}

pub fn column(output: &Output, type_name: String) -> pb::Column {
    pb::Column {
        name: output.name.clone(),
        type_oid: output.ty.oid(),
        type_name,
    }
}

/// An answer as a result without its rows.
pub fn head(answer: &Answer, labelled: bool) -> pb::Result {
    let outputs = answer.outputs.iter().take_while(|_| labelled);
    pb::Result {
        rows: Vec::new(),
        rows_affected: answer.affected,
        columns: outputs
            .map(|output| column(output, String::new()))
            .collect(),
        forwarded: answer.forwarded,
        repeated: answer.repeated,
    }
}

/// That, and the rows.
fn split(answer: Answer, labelled: bool) -> (pb::Result, impl ExactSizeIterator<Item = pb::Row>) {
    let head = head(&answer, labelled);
    let Answer {
        outputs,
        rows,
        cells,
        ..
    } = answer;
    let mut cells = cells.into_iter();
    let row = move |_| {
        let values = outputs
            .iter()
            .zip(&mut cells)
            .map(|(output, cell)| value(cell, output.ty));
        pb::Row {
            values: values.collect(),
        }
    };
    (head, (0..rows).map(row))
}

pub fn results(answers: Vec<Answer>, labelled: &Labelled) -> Vec<pb::Result> {
    let result = |(at, answer)| {
        let (head, rows) = split(answer, labelled.binary_search(&at).is_ok());
        pb::Result {
            rows: rows.collect(),
            ..head
        }
    };
    answers.into_iter().enumerate().map(result).collect()
}

/// An answer in parts of about [`PART_BYTES`], of which there is at least one.
pub fn parts(answer: Answer, labelled: bool) -> impl Iterator<Item = pb::Result> {
    let (mut head, mut rows) = split(answer, labelled);
    let mut finished = false;
    std::iter::from_fn(move || {
        if finished {
            return None;
        }
        let columns = std::mem::take(&mut head.columns);
        let mut part = pb::Result {
            columns,
            forwarded: head.forwarded,
            ..pb::Result::default()
        };
        let mut bytes = 0;
        while bytes < PART_BYTES
            && let Some(row) = rows.next()
        {
            bytes += row.encoded_len() + 2;
            part.rows.push(row);
        }
        finished = rows.len() == 0;
        part.rows_affected = if finished { head.rows_affected } else { 0 };
        Some(part)
    })
}

/// Errors quote the user's input, so each field is cut at `limit_bytes`.
pub fn error(error: &Error, limit_bytes: usize) -> pb::Error {
    let cut = |text: &str| match text.floor_char_boundary(limit_bytes) {
        end if end < text.len() => format!("{}...", &text[..end]),
        _ => text.to_owned(),
    };
    pb::Error {
        sqlstate: error.code.as_str().to_owned(),
        message: cut(&error.message),
        detail: cut(&error.detail),
        hint: cut(&error.hint),
        table: cut(&error.table),
        column: cut(&error.column),
        constraint: cut(&error.constraint),
    }
}

fn grpc_code(code: Code) -> Grpc {
    match (code, code.class()) {
        // Not UNAVAILABLE, which invites a retry that could apply a write twice.
        (Code::OUTCOME_UNKNOWN, _) => Grpc::Unknown,
        (Code::UNKNOWN_STATEMENT, _) => Grpc::NotFound,
        (Code::UNIQUE_VIOLATION | Code::DUPLICATE_STATEMENT, _) => Grpc::AlreadyExists,
        (Code::NO_PRIVILEGE, _) => Grpc::PermissionDenied,
        (_, "28") => Grpc::Unauthenticated,
        (Code::CANCELED, _) => Grpc::Cancelled,
        (Code::PROTOCOL_VIOLATION, _) | (_, "22" | "42") => Grpc::InvalidArgument,
        (Code::LOCK_TIMEOUT, _) | (_, "40") => Grpc::Aborted,
        (_, "08" | "57") => Grpc::Unavailable,
        (_, "53" | "54") => Grpc::ResourceExhausted,
        (_, "0A") => Grpc::Unimplemented,
        (_, "58" | "XX") => Grpc::Internal,
        _ => Grpc::FailedPrecondition,
    }
}

pub fn status(failure: Error) -> Status {
    let fields = error(&failure, MAX_ERROR_FIELD_BYTES);
    // For clients that show the message alone.
    let message = match fields.hint.as_str() {
        "" => fields.message.clone(),
        hint => format!("{}\nHINT: {hint}", fields.message),
    };
    let mut status = Status::new(grpc_code(failure.code), message);
    if let Ok(code) = fields.sqlstate.parse() {
        status.metadata_mut().insert(pb::SQLSTATE_KEY, code);
    }
    status.metadata_mut().insert_bin(
        pb::ERROR_KEY,
        MetadataValue::from_bytes(&fields.encode_to_vec()),
    );
    status
}

/// How a step begins its transaction, if it does, and how it ends it.
pub fn step(step: &pb::Step) -> Result<(Option<Isolation>, End)> {
    let unknown = |_| {
        Error::new(
            Code::PROTOCOL_VIOLATION,
            "a step begins or ends in a way that this server does not know",
        )
    };
    let begin = match pb::Begin::try_from(step.begin).map_err(unknown)? {
        pb::Begin::Unspecified => None,
        pb::Begin::Default => Some(Isolation::Default),
        pb::Begin::ReadCommitted => Some(Isolation::ReadCommitted),
        pb::Begin::RepeatableRead => Some(Isolation::RepeatableRead),
        pb::Begin::Serializable => Some(Isolation::Serializable),
    };
    let end = match pb::End::try_from(step.end).map_err(unknown)? {
        pb::End::Unspecified => End::StayOpen,
        pb::End::Commit => End::Commit,
        pb::End::Rollback => End::Rollback,
    };
    Ok((begin, end))
}
