//! The messages that the door sends on its own account.

use bytes::BytesMut;
use hmhybrid_value::{Error, Type};
use pgwire::messages::{
    Message,
    data::{FieldDescription, NoData, ParameterDescription, RowDescription},
    response::{CommandComplete, ErrorResponse, NoticeResponse},
};

use super::message::Formats;
use crate::{limits::MAX_SMALL_MESSAGE_BYTES, schema::Output};

pub fn put(out: &mut BytesMut, message: impl Message) {
    let start = out.len();
    // Only a message of absurd size fails, and half of one would confuse the client more than none.
    if message.encode(out).is_err() {
        out.truncate(start);
    }
}

fn fields(severity: &str, error: &Error) -> Vec<(u8, String)> {
    let fields = [
        (b'S', severity),
        (b'V', severity),
        (b'C', error.code.as_str()),
        (b'M', &error.message),
        (b'D', &error.detail),
        (b'H', &error.hint),
        (b's', &error.schema),
        (b't', &error.table),
        (b'c', &error.column),
        (b'n', &error.constraint),
    ];
    // Errors quote the user's input.
    let fit =
        |text: &str| text[..text.floor_char_boundary(MAX_SMALL_MESSAGE_BYTES)].replace('\0', "");
    fields
        .into_iter()
        .filter(|(_, text)| !text.is_empty())
        .map(|(code, text)| (code, fit(text)))
        .collect()
}

pub fn error(out: &mut BytesMut, error: &Error) {
    put(out, ErrorResponse::new(fields("ERROR", error)));
}

pub fn fatal(out: &mut BytesMut, error: &Error) {
    put(out, ErrorResponse::new(fields("FATAL", error)));
}

pub fn warning(out: &mut BytesMut, warning: &Error) {
    put(out, NoticeResponse::new(fields("WARNING", warning)));
}

pub fn complete(out: &mut BytesMut, tag: impl Into<String>) {
    put(out, CommandComplete::new(tag.into()));
}

pub fn parameters(out: &mut BytesMut, types: &[Type]) {
    put(
        out,
        ParameterDescription::new(types.iter().map(|ty| ty.oid()).collect()),
    );
}

pub fn columns(out: &mut BytesMut, outputs: &[Output], formats: &Formats) {
    if outputs.is_empty() {
        return put(out, NoData::new());
    }
    let field = |(at, Output { name, ty, origin }): (usize, &Output)| {
        let format = formats.is_binary(at).into();
        FieldDescription::new(
            name.clone(),
            origin.table_oid as i32,
            origin.attnum,
            ty.oid(),
            origin.type_size,
            origin.typmod,
            format,
        )
    };
    put(
        out,
        RowDescription::new(outputs.iter().enumerate().map(field).collect()),
    );
}
