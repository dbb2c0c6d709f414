//! The arguments of one call. Asking for the wrong type is our own mistake, and panics.

use std::borrow::Cow;

use crate::{CaseMap, Interval, Numeric, Value};

#[derive(Clone, Copy)]
pub(super) struct Args<'s, 'a> {
    pub values: &'s [Value<'a>],
    pub case: Option<&'s CaseMap>,
}

macro_rules! accessor {
    ($name:ident, $pattern:pat => $value:expr, $type:ty) => {
        #[inline]
        pub(super) fn $name(self, index: usize) -> $type {
            match &self.values[index] {
                $pattern => $value,
                other => unreachable!("argument {index} is {other:?}"),
            }
        }
    };
}

impl<'s, 'a> Args<'s, 'a> {
    accessor!(int, Value::Int(int) => *int, i64);
    accessor!(float, Value::Float(float) => *float, f64);
    accessor!(numeric, Value::Numeric(numeric) => numeric, &'s Numeric);
    accessor!(text, Value::Text(text) => text, &'s str);
    accessor!(bytes, Value::Bytes(bytes) => bytes, &'s [u8]);
    accessor!(date, Value::Date(days) => *days, i32);
    accessor!(timestamp, Value::Timestamp(micros) => *micros, i64);
    accessor!(interval, Value::Interval(interval) => *interval, Interval);

    pub(super) fn case(self) -> &'s CaseMap {
        self.case.unwrap_or_else(|| CaseMap::ascii())
    }

    /// A text made from the first argument, which keeps borrowing from the row where it can.
    #[inline]
    pub(super) fn edit(self, edit: impl FnOnce(&str) -> Cow<'_, str>) -> Value<'a> {
        Value::Text(match self.values[0] {
            Value::Text(Cow::Borrowed(text)) => edit(text),
            _ => edit(self.text(0)).into_owned().into(),
        })
    }

    /// A part of the first argument.
    #[inline]
    pub(super) fn slice(self, slice: impl FnOnce(&str) -> &str) -> Value<'a> {
        self.edit(|text| slice(text).into())
    }
}
