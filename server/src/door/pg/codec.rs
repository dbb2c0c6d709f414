//! Values in the protocol's text and binary formats.

use bytes::{BufMut, BytesMut};
use hmhybrid_value::{Type, Value, array_text};

use super::message::{Formats, Reader};
use crate::{plan::Plan, schema::Output, txn::Param};

const JSON: Type = Type::Opaque(114);
const JSONB: Type = Type::Opaque(3802);
const JSONB_VERSION: u8 = 1;

/// Whether it is a type whose text no setting changes, and whose binary form is that text.
pub fn is_plain_text(ty: Type, plan: &Plan) -> bool {
    ty == JSON || ty == JSONB || plan.is_enum(ty)
}

/// False for text that is most likely an error, which PostgreSQL reports at Parse or Bind. Dates and
/// the like have many valid spellings that memory lacks, and the engine has those cast.
pub fn is_readable(text: &str, ty: Type) -> bool {
    let is_simple = ty.is_integer() || matches!(ty, Type::Bool | Type::Uuid | Type::Numeric);
    !is_simple || Value::parse(text, ty).is_some()
}

/// `None` leaves the value to PostgreSQL, to read or to refuse.
pub fn param(bytes: &[u8], binary: bool, ty: Type, plan: &Plan) -> Option<Param> {
    let text = |bytes| {
        str::from_utf8(bytes)
            .ok()
            .filter(|text| !text.contains('\0'))
            .map(|text| Param::Text(text.into()))
    };
    match ty {
        _ if !binary && !is_readable(str::from_utf8(bytes).ok()?, ty) => None,
        _ if !binary => text(bytes),
        JSONB => text(bytes.strip_prefix(&[JSONB_VERSION])?),
        Type::Opaque(_) if is_plain_text(ty, plan) => text(bytes),
        Type::Opaque(_) => array(bytes, ty.element()?).map(Param::Text),
        _ => Some(match Value::from_binary(bytes, ty).ok()? {
            Value::Int(n) => Param::Int(n),
            Value::Text(text) => Param::Text(text.into_owned()),
            value => Param::Typed(Box::new((ty, value.into_owned()))),
        }),
    }
}

/// The text of an array of at most one dimension that starts at 1.
pub(super) fn array(bytes: &[u8], element: Type) -> Option<String> {
    let mut body = Reader(bytes);
    let mut next = || body.i32().ok();
    let length = match (next()?, next()?, next()? as u32 == element.oid()) {
        (0, 0 | 1, true) => 0,
        (1, 0 | 1, true) => next().filter(|&length| length >= 0 && next() == Some(1))?,
        _ => return None,
    };
    let mut item = || {
        body.value().ok()?.map_or(Some(Value::Null), |bytes| {
            Value::from_binary(bytes, element).ok()
        })
    };
    let items: Vec<Value<'_>> = (0..length).map(|_| item()).collect::<Option<_>>()?;
    body.0.is_empty().then(|| array_text(&items, element))
}

/// Writes `body` behind its length, which counts `own_bytes` of itself.
fn counted(out: &mut BytesMut, own_bytes: usize, body: impl FnOnce(&mut BytesMut)) {
    let at = out.len();
    out.put_u32(0);
    body(out);
    let length = (out.len() - at - 4 + own_bytes) as u32;
    out[at..at + 4].copy_from_slice(&length.to_be_bytes());
}

/// Adds a DataRow for each row of `cells`.
pub fn rows(out: &mut BytesMut, cells: &[Value<'_>], outputs: &[Output], formats: &Formats) {
    let mut binary = Vec::new();
    for row in cells.chunks(outputs.len().max(1)) {
        out.put_u8(b'D');
        counted(out, 4, |out| {
            out.put_u16(row.len() as u16);
            for (at, (cell, output)) in row.iter().zip(outputs).enumerate() {
                if cell.is_null() {
                    out.put_i32(-1);
                } else if formats.is_binary(at) {
                    binary.clear();
                    binary.extend((output.ty == JSONB).then_some(JSONB_VERSION));
                    cell.write_binary(output.ty, &mut binary);
                    counted(out, 0, |out| out.put_slice(&binary));
                } else {
                    counted(out, 0, |out| {
                        cell.write_text(output.ty, out)
                            .expect("a buffer takes any text")
                    });
                }
            }
        });
    }
}
