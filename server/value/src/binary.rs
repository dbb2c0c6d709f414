//! Values to and from PostgreSQL's binary format. An opaque value travels as its text.

use std::borrow::Cow;

use crate::{Code, Error, Interval, Numeric, Result, Type, Value, datetime};

impl<'a> Value<'a> {
    /// Reads what the type's send function writes. Malformed bytes are an error.
    #[inline]
    pub fn from_binary(bytes: &'a [u8], ty: Type) -> Result<Value<'a>> {
        Ok(match ty {
            Type::Bool => Value::Bool(exactly(bytes)? != [0]),
            Type::Int2 => Value::Int(i16::from_be_bytes(exactly(bytes)?).into()),
            Type::Int4 => Value::Int(i32::from_be_bytes(exactly(bytes)?).into()),
            Type::Int8 => Value::Int(i64::from_be_bytes(exactly(bytes)?)),
            Type::Float4 => Value::Float(f32::from_be_bytes(exactly(bytes)?).into()),
            Type::Float8 => Value::Float(f64::from_be_bytes(exactly(bytes)?)),
            Type::Numeric => Value::Numeric(Numeric::from_binary(bytes)?),
            Type::Text | Type::Varchar | Type::Bpchar | Type::Opaque(_) => {
                Value::Text(Cow::Borrowed(checked_text(bytes)?))
            }
            Type::Uuid => Value::Uuid(exactly(bytes)?),
            Type::Bytea => Value::Bytes(Cow::Borrowed(bytes)),
            Type::Date => datetime::checked_date(i32::from_be_bytes(exactly(bytes)?))?,
            Type::Timestamp | Type::TimestampTz => {
                datetime::checked_timestamp(i64::from_be_bytes(exactly(bytes)?))?
            }
            Type::Interval => Value::Interval(Interval::from_bytes(exactly(bytes)?)),
        })
    }

    /// Appends what the type's receive function reads, without a length.
    ///
    /// # Panics
    /// If the value is NULL.
    #[inline]
    pub fn write_binary(&self, ty: Type, out: &mut Vec<u8>) {
        match (self, ty) {
            (Value::Null, _) => unreachable!("NULL has no binary form"),
            (Value::Bool(truth), _) => out.push(u8::from(*truth)),
            (Value::Int(int), Type::Int2) => out.extend((*int as i16).to_be_bytes()),
            (Value::Int(int), Type::Int4) => out.extend((*int as i32).to_be_bytes()),
            (Value::Int(int) | Value::Timestamp(int), _) => out.extend(int.to_be_bytes()),
            (Value::Float(float), Type::Float4) => out.extend((*float as f32).to_be_bytes()),
            (Value::Float(float), _) => out.extend(float.to_be_bytes()),
            (Value::Numeric(numeric), _) => numeric.write_binary(out),
            (Value::Text(text), _) => out.extend_from_slice(text.as_bytes()),
            (Value::Bytes(bytes), _) => out.extend_from_slice(bytes),
            (Value::Uuid(uuid), _) => out.extend_from_slice(uuid),
            (Value::Date(days), _) => out.extend(days.to_be_bytes()),
            (Value::Interval(interval), _) => out.extend(interval.to_bytes()),
        }
    }
}

#[inline]
fn exactly<const N: usize>(bytes: &[u8]) -> Result<[u8; N]> {
    bytes.try_into().map_err(|_| wrong_length(bytes.len(), N))
}

#[cold]
pub(crate) fn wrong_length(found_bytes: usize, needed_bytes: usize) -> Error {
    if found_bytes < needed_bytes {
        Error::new(
            Code::PROTOCOL_VIOLATION,
            "insufficient data left in message",
        )
    } else {
        Error::new(Code::BAD_BINARY, "incorrect binary data format")
    }
}

#[inline]
fn checked_text(bytes: &[u8]) -> Result<&str> {
    match str::from_utf8(bytes) {
        Ok(text) if !bytes.contains(&0) => Ok(text),
        Ok(_) => Err(bad_encoding(bytes, bytes.len())),
        Err(error) => Err(bad_encoding(bytes, error.valid_up_to())),
    }
}

/// Quotes the first bad character, at the length that its first byte claims.
#[cold]
fn bad_encoding(bytes: &[u8], utf8_bytes: usize) -> Error {
    let nul = bytes[..utf8_bytes].iter().position(|&byte| byte == 0);
    let rest = &bytes[nul.unwrap_or(utf8_bytes)..];
    let claimed_bytes = match rest[0].leading_ones() {
        ones @ 2..=4 => ones as usize,
        _ => 1,
    };
    let quoted: String = (rest.iter().take(claimed_bytes))
        .map(|byte| format!(" {byte:#04x}"))
        .collect();
    let message = format!("invalid byte sequence for encoding \"UTF8\":{quoted}");
    Error::new(Code::BAD_ENCODING, message)
}
