//! Conversions from one type to another.

use crate::arith::{checked_float, checked_integer};
use crate::value::{truncate, unpadded};
use crate::{Code, Error, Numeric, Result, Type, Value, datetime};

impl Type {
    /// Whether [`Value::cast`] reproduces PostgreSQL's cast from this type to `to`.
    pub fn can_cast(self, to: Type) -> bool {
        self == to
            || (self.is_number() && to.is_number())
            || (!self.is_opaque() && to.is_text())
            || (self.is_datetime() && to.is_datetime())
            || matches!(
                (self, to),
                (Type::Int4, Type::Bool) | (Type::Bool, Type::Int4)
            )
    }
}

impl<'a> Value<'a> {
    /// Converts between any two types that [`Type::can_cast`] allows. NULL stays NULL.
    #[inline]
    pub fn cast(self, from: Type, to: Type) -> Result<Value<'a>> {
        if from == to || self.is_null() {
            return Ok(self);
        }
        self.convert(from, to)
    }

    fn convert(self, from: Type, to: Type) -> Result<Value<'a>> {
        if !from.can_cast(to) {
            return Err(no_cast(from, to));
        }
        match self {
            Value::Text(mut text) => {
                let len_bytes = unpadded(&text, from).len();
                truncate(&mut text, len_bytes);
                Ok(Value::Text(text))
            }
            // The one cast to text that differs from the type's output.
            Value::Bool(truth) if to.is_text() => {
                Ok(Value::Text(if truth { "true" } else { "false" }.into()))
            }
            _ if to.is_text() => Ok(Value::Text(self.to_text(from).unwrap_or_default().into())),
            Value::Bool(truth) => Ok(Value::Int(truth.into())),
            Value::Int(int) => from_integer(int, to),
            Value::Float(float) => from_float(float, from, to),
            Value::Numeric(numeric) if to.is_float() => numeric.to_float(to).map(Value::Float),
            Value::Numeric(numeric) => checked_integer(numeric.to_integer(to)?, to),
            Value::Date(days) => datetime::midnight_of(days).map(Value::Timestamp),
            Value::Timestamp(micros) if to == Type::Date => {
                Ok(Value::Date(datetime::date_of(micros)))
            }
            // In UTC the two timestamp types agree.
            Value::Timestamp(_) => Ok(self),
            Value::Null | Value::Bytes(_) | Value::Uuid(_) | Value::Interval(_) => {
                Err(no_cast(from, to))
            }
        }
    }
}

fn from_integer(int: i64, to: Type) -> Result<Value<'static>> {
    match to {
        Type::Bool => Ok(Value::Bool(int != 0)),
        Type::Float4 => Ok(Value::Float(f64::from(int as f32))),
        Type::Float8 => Ok(Value::Float(int as f64)),
        Type::Numeric => Ok(Value::Numeric(int.into())),
        _ => checked_integer(Some(int), to),
    }
}

fn from_float(float: f64, from: Type, to: Type) -> Result<Value<'static>> {
    match to {
        Type::Float4 | Type::Float8 => checked_float(float, to, float.is_infinite(), float == 0.0),
        Type::Numeric => Ok(Value::Numeric(Numeric::from_float(float, from))),
        _ => {
            let whole = float.round_ties_even();
            let limit = -(i64::MIN as f64);
            checked_integer((-limit..limit).contains(&whole).then_some(whole as i64), to)
        }
    }
}

#[cold]
fn no_cast(from: Type, to: Type) -> Error {
    let message = format!("cannot cast {} to {} in memory", from.name(), to.name());
    Error::new(Code::INTERNAL, message)
}
