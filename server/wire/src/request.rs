//! Encodes requests. Whatever cannot be sent is refused before its first byte is queued.

use bytes::BytesMut;
use hmhybrid_value::{Code, Error, Result};
use postgres_protocol::IsNull;
use postgres_protocol::message::frontend;

use crate::limits::{MAX_PARAMS, MAX_QUEUED_BYTES};

const UNNAMED: &str = "";
const CHECKED: &str = "the request was checked";
/// At most this much framing surrounds a parameter: its length and its type.
const PARAM_FRAMING_BYTES: usize = 8;
/// The server holds each message of a COPY whole.
const COPY_CHUNK_BYTES: usize = 256 << 10;

/// Passes only requests that the functions below can encode.
pub(crate) fn check(
    queue: &BytesMut,
    texts: &[&str],
    param_types: &[u32],
    params: &[Option<&str>],
) -> Result<()> {
    let param_bytes = params.iter().flatten().map(|text| text.len()).sum();
    check_sizes(
        queue,
        texts,
        params.len().max(param_types.len()),
        param_bytes,
    )
}

pub(crate) fn check_sizes(
    queue: &BytesMut,
    texts: &[&str],
    count: usize,
    param_bytes: usize,
) -> Result<()> {
    if texts.iter().any(|text| text.contains('\0')) {
        let message = "invalid byte sequence for encoding \"UTF8\": 0x00";
        return Err(Error::new(Code::BAD_ENCODING, message)
            .hint("Remove the NUL character from the statement."));
    }
    if count > MAX_PARAMS {
        return Err(Error::new(Code::LIMIT_EXCEEDED, "too many parameters")
            .detail(format!("There are {count}; the limit is {MAX_PARAMS}."))
            .hint("Pass arrays, or split the statement."));
    }
    let text_bytes: usize = texts.iter().map(|text| text.len()).sum();
    let queued_bytes = queue.len() + count * PARAM_FRAMING_BYTES + text_bytes + param_bytes;
    if queued_bytes > MAX_QUEUED_BYTES {
        let message = "too much to send to PostgreSQL at once";
        return Err(Error::new(Code::LIMIT_EXCEEDED, message)
            .detail(format!(
                "There are {queued_bytes} bytes; the limit is {MAX_QUEUED_BYTES}."
            ))
            .hint("Send the data in smaller parts."));
    }
    Ok(())
}

pub(crate) fn parse(queue: &mut BytesMut, name: &str, sql: &str, param_types: &[u32]) {
    frontend::parse(name, sql, param_types.iter().copied(), queue).expect(CHECKED);
}

pub(crate) fn bind(queue: &mut BytesMut, name: &str, params: &[Option<&str>]) {
    let write = |param: &Option<&str>, queue: &mut BytesMut| {
        Ok(param.map_or(IsNull::Yes, |text| {
            queue.extend_from_slice(text.as_bytes());
            IsNull::No
        }))
    };
    // No format codes means text for all.
    let outcome = frontend::bind(UNNAMED, name, [], params, write, [], queue);
    assert!(outcome.is_ok(), "{CHECKED}");
}

pub(crate) fn bind_binary(queue: &mut BytesMut, params: &[&[u8]]) {
    let write = |param: &&[u8], queue: &mut BytesMut| {
        queue.extend_from_slice(param);
        Ok(IsNull::No)
    };
    // One format code stands for all parameters.
    let outcome = frontend::bind(UNNAMED, UNNAMED, [1], params, write, [], queue);
    assert!(outcome.is_ok(), "{CHECKED}");
}

pub(crate) fn describe_statement(queue: &mut BytesMut) {
    frontend::describe(b'S', UNNAMED, queue).expect(CHECKED);
}

pub(crate) fn describe_portal(queue: &mut BytesMut) {
    frontend::describe(b'P', UNNAMED, queue).expect(CHECKED);
}

pub(crate) fn execute(queue: &mut BytesMut) {
    frontend::execute(UNNAMED, 0, queue).expect(CHECKED);
}

pub(crate) fn simple_query(queue: &mut BytesMut, sql: &str) {
    frontend::query(sql, queue).expect(CHECKED);
}

/// Errs towards yes, which costs one message that the server ignores.
pub(crate) fn may_copy(sql: &str) -> bool {
    let mut windows = sql.as_bytes().windows(4);
    windows.any(|word| word.eq_ignore_ascii_case(b"copy"))
}

/// Goes right behind a statement that may be `COPY FROM STDIN`. Waiting to be asked for data
/// would be too late: the server would by then have swallowed the Sync, or hung up on meeting
/// the next statement. Outside a COPY it ignores this message.
pub(crate) fn refuse_copy(queue: &mut BytesMut) {
    frontend::copy_fail("not supported", queue).expect(CHECKED);
}

/// Goes right behind a `COPY FROM STDIN`. If that fails, the server ignores these messages.
pub(crate) fn feed_copy(queue: &mut BytesMut, data: &[u8]) {
    for chunk in data.chunks(COPY_CHUNK_BYTES) {
        frontend::CopyData::new(chunk).expect(CHECKED).write(queue);
    }
    frontend::copy_done(queue);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn queue_has_a_ceiling() {
        let mebibyte = "x".repeat(1 << 20);
        let params = vec![Some(mebibyte.as_str()); MAX_QUEUED_BYTES >> 20];
        let error = check(&BytesMut::new(), &[], &[], &params).unwrap_err();
        assert_eq!(error.code, Code::LIMIT_EXCEEDED);
        check(&BytesMut::new(), &[], &[], &params[1..]).unwrap();
    }
}
