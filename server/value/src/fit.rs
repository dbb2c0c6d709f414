//! Type modifiers: what `varchar(n)`, `char(n)`, `numeric(p, s)` and the like do to a value.

use std::borrow::Cow;
use std::iter;

use crate::value::truncate;
use crate::{Code, Error, Result, Type, Typmod, Value, datetime};

impl<'a> Value<'a> {
    /// Pads, cuts or rounds a value of type `ty` as `typmod` demands. NULL stays NULL.
    ///
    /// An `explicit` cast cuts text that is too long; an assignment may only cut blanks.
    #[inline]
    pub fn fit(self, ty: Type, typmod: Typmod, explicit: bool) -> Result<Value<'a>> {
        if typmod.0 < 0 {
            return Ok(self);
        }
        match self {
            Value::Text(text) if matches!(ty, Type::Varchar | Type::Bpchar) => {
                fit_text(text, ty, typmod, explicit).map(Value::Text)
            }
            Value::Numeric(numeric) => match typmod.as_precision_and_scale() {
                Some((precision, scale)) => numeric.fit(precision, scale).map(Value::Numeric),
                None => Ok(Value::Numeric(numeric)),
            },
            Value::Timestamp(micros) => {
                datetime::round(micros, typmod.0.unsigned_abs()).map(Value::Timestamp)
            }
            Value::Interval(interval) => interval
                .fit(typmod)
                .map(Value::Interval)
                .ok_or_else(Error::defer),
            other => Ok(other),
        }
    }
}

fn fit_text(
    mut text: Cow<'_, str>,
    ty: Type,
    typmod: Typmod,
    explicit: bool,
) -> Result<Cow<'_, str>> {
    let Some(limit_chars) = typmod.as_length() else {
        return Ok(text);
    };
    if text.len() > limit_chars
        && let Some((end, _)) = text.char_indices().nth(limit_chars)
    {
        if !explicit && text[end..].bytes().any(|byte| byte != b' ') {
            let message = format!("value too long for type {}({limit_chars})", ty.name());
            return Err(Error::new(Code::STRING_TOO_LONG, message));
        }
        truncate(&mut text, end);
    } else if ty == Type::Bpchar {
        let missing_chars = limit_chars - text.chars().count();
        if missing_chars > 0 {
            text.to_mut().extend(iter::repeat_n(' ', missing_chars));
        }
    }
    Ok(text)
}
