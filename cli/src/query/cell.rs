//! One cell as text, or as JSON.

use std::borrow::Cow;

use hmhybrid_client::proto::{self, Column, value::Kind};
use hmhybrid_value::{Type, Value};

use crate::table::Align;

pub fn align(column: &Column) -> Align {
    match Type::from_oid(column.type_oid).is_number() {
        true => Align::Right,
        false => Align::Left,
    }
}

/// As PostgreSQL prints it, or `None` for NULL.
pub fn text<'a>(cell: &'a proto::Value, column: &Column) -> Option<Cow<'a, str>> {
    let value = match cell.kind.as_ref()? {
        Kind::Text(text) => return Some(text.into()),
        Kind::Boolean(truth) => Value::Bool(*truth),
        Kind::Integer(number) => Value::Int(*number),
        Kind::Real(number) => Value::Float(*number),
        Kind::Blob(bytes) => Value::Bytes(bytes.into()),
    };
    value
        .to_text(Type::from_oid(column.type_oid))
        .map(Cow::from)
}

/// What JSON has no exact form for, such as `numeric` or NaN, is a string.
pub fn json(cell: &proto::Value, column: &Column) -> serde_json::Value {
    match cell.kind {
        Some(Kind::Boolean(truth)) => truth.into(),
        Some(Kind::Integer(number)) => number.into(),
        // By way of its text, so that the `real` 0.1 does not show as 0.10000000149011612.
        Some(Kind::Real(number)) if number.is_finite() => {
            let shortest = text(cell, column).and_then(|text| text.parse().ok());
            shortest.unwrap_or(number).into()
        }
        _ => text(cell, column).into(),
    }
}
