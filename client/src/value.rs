//! Rust values as parameters, and cells as Rust values.

use std::any::type_name;
use std::str::FromStr;

use crate::error::{OUT_OF_RANGE, TYPE_MISMATCH, UNEXPECTED_NULL};
use crate::proto::{Value, value::Kind};
use crate::{Error, Result};

/// A parameter. Text fits any SQL type, so a type of your own can give its literal spelling.
pub trait ToValue {
    fn into_value(self) -> Value;
}

/// A type that a cell can be read as. It may borrow from the rows for `'a`.
pub trait FromValue<'a>: Sized {
    fn from_value(value: &'a Value) -> Result<Self>;
}

#[cold]
fn mismatch<T>(value: &Value) -> Error {
    let wanted = type_name::<T>();
    let found = match &value.kind {
        None => {
            return Error::new(UNEXPECTED_NULL, format!("cannot read NULL as {wanted}"))
                .with_hint("Read it as an Option.");
        }
        Some(Kind::Boolean(_)) => "a boolean",
        Some(Kind::Integer(_)) => "an integer",
        Some(Kind::Real(_)) => "a float",
        Some(Kind::Text(_)) => "this text",
        Some(Kind::Blob(_)) => "bytes",
    };
    Error::new(TYPE_MISMATCH, format!("cannot read {found} as {wanted}"))
        .with_hint("Read it as another type, or cast the column in SQL.")
}

#[cold]
fn out_of_range<T>(number: impl std::fmt::Display) -> Error {
    let message = format!("{number} is out of range for {}", type_name::<T>());
    Error::new(OUT_OF_RANGE, message).with_hint("Read it as a wider type.")
}

/// Reads a type that travels as PostgreSQL's text output, such as `numeric`.
fn parsed<T: FromStr>(value: &Value) -> Result<T> {
    match &value.kind {
        Some(Kind::Text(text)) => text.parse().map_err(|_| mismatch::<T>(value)),
        _ => Err(mismatch::<T>(value)),
    }
}

macro_rules! to_value {
    ($kind:ident: $($type:ty),+) => {$(
        impl ToValue for $type {
            fn into_value(self) -> Value {
                Value { kind: Some(Kind::$kind(self.into())) }
            }
        }
    )+};
}

to_value!(Boolean: bool);
to_value!(Integer: i8, i16, i32, i64, u8, u16, u32);
to_value!(Real: f32, f64);
to_value!(Text: String, &str, Box<str>, std::borrow::Cow<'_, str>);
to_value!(Blob: Vec<u8>, &[u8]);

// Beyond i64 these go as text: `numeric` takes them, and an integer parameter reports the overflow.
macro_rules! wide_to_value {
    ($($type:ty),+) => {$(
        impl ToValue for $type {
            fn into_value(self) -> Value {
                match i64::try_from(self) {
                    Ok(number) => number.into_value(),
                    Err(_) => self.to_string().into_value(),
                }
            }
        }
    )+};
}

wide_to_value!(u64, i128, isize, usize);

impl<const N: usize> ToValue for [u8; N] {
    fn into_value(self) -> Value {
        self.as_slice().into_value()
    }
}

impl ToValue for Value {
    fn into_value(self) -> Value {
        self
    }
}

impl<T: ToValue> ToValue for Option<T> {
    fn into_value(self) -> Value {
        self.map(T::into_value).unwrap_or_default()
    }
}

impl<T: ToValue + Clone> ToValue for &T {
    fn into_value(self) -> Value {
        T::into_value(self.clone())
    }
}

macro_rules! integer_from_value {
    ($($type:ty),+) => {$(
        impl FromValue<'_> for $type {
            fn from_value(value: &Value) -> Result<Self> {
                let number: i128 = match value.kind {
                    Some(Kind::Integer(number)) => number.into(),
                    _ => parsed(value).map_err(|_| mismatch::<Self>(value))?,
                };
                Self::try_from(number).map_err(|_| out_of_range::<Self>(number))
            }
        }
    )+};
}

integer_from_value!(i8, i16, i32, i64, i128, isize, u8, u16, u32, u64, usize);

impl FromValue<'_> for f64 {
    fn from_value(value: &Value) -> Result<f64> {
        match value.kind {
            Some(Kind::Real(number)) => Ok(number),
            Some(Kind::Integer(number)) => Ok(number as f64),
            _ => parsed(value),
        }
    }
}

impl FromValue<'_> for f32 {
    fn from_value(value: &Value) -> Result<f32> {
        let wide = f64::from_value(value).map_err(|_| mismatch::<f32>(value))?;
        let narrow = wide as f32;
        if narrow.is_infinite() && wide.is_finite() {
            return Err(out_of_range::<f32>(format_args!("{wide:e}")));
        }
        Ok(narrow)
    }
}

macro_rules! from_value {
    ($($type:ty: $kind:ident($cell:ident) => $read:expr;)+) => {$(
        impl<'a> FromValue<'a> for $type {
            fn from_value(value: &'a Value) -> Result<Self> {
                match &value.kind {
                    Some(Kind::$kind($cell)) => Ok($read),
                    _ => Err(mismatch::<Self>(value)),
                }
            }
        }
    )+};
}

from_value! {
    bool: Boolean(truth) => *truth;
    &'a str: Text(text) => text;
    String: Text(text) => text.clone();
    &'a [u8]: Blob(bytes) => bytes;
    Vec<u8>: Blob(bytes) => bytes.clone();
}

impl FromValue<'_> for Value {
    fn from_value(value: &Value) -> Result<Value> {
        Ok(value.clone())
    }
}

impl<'a, T: FromValue<'a>> FromValue<'a> for Option<T> {
    fn from_value(value: &'a Value) -> Result<Self> {
        value
            .kind
            .is_some()
            .then(|| T::from_value(value))
            .transpose()
    }
}

#[cfg(any(feature = "jiff", feature = "uuid"))]
macro_rules! as_text {
    ($($type:ty),+) => {$(
        impl ToValue for $type {
            fn into_value(self) -> Value {
                self.to_string().into_value()
            }
        }

        impl FromValue<'_> for $type {
            fn from_value(value: &Value) -> Result<Self> {
                parsed(value)
            }
        }
    )+};
}

#[cfg(feature = "uuid")]
as_text!(uuid::Uuid);

#[cfg(feature = "jiff")]
as_text!(
    jiff::Timestamp,
    jiff::civil::Date,
    jiff::civil::DateTime,
    jiff::civil::Time
);
