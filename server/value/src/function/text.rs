//! Functions on text. Positions and lengths count characters, from 1.

use std::fmt::Write;

use md5::{Digest, Md5};

use super::{Args, Definition, define, reserve};
use crate::Type::{Bool, Bpchar, Bytea, Int4, Text};
use crate::value::unpadded;
use crate::{Code, Error, Result, Value};

const LENGTH: &[&str] = &["length", "char_length", "character_length"];
const SUBSTR: &[&str] = &["substr", "substring"];

#[rustfmt::skip]
pub(super) static TABLE: &[Definition] = &[
    define(&["lower"], &[Text], Text, |a| Ok(a.edit(|text| a.case().lower.apply(text))))
        .with_case(),
    define(&["upper"], &[Text], Text, |a| Ok(a.edit(|text| a.case().upper.apply(text))))
        .with_case(),

    define(LENGTH, &[Text], Int4, |a| count(a.text(0).chars().count())),
    define(LENGTH, &[Bpchar], Int4, |a| count(unpadded(a.text(0), Bpchar).chars().count())),
    define(&["octet_length"], &[Text], Int4, |a| count(a.text(0).len())),
    define(&["octet_length"], &[Bpchar], Int4, |a| count(a.text(0).len())),
    define(&["octet_length", "length"], &[Bytea], Int4, |a| count(a.bytes(0).len())),

    define(SUBSTR, &[Text, Int4], Text, |a| Ok(a.slice(|text| split(text, a.int(1) - 1).1))),
    define(SUBSTR, &[Text, Int4, Int4], Text, substr).may_fail(),
    define(&["left"], &[Text, Int4], Text, left),
    define(&["right"], &[Text, Int4], Text, right).may_defer(),
    define(&["split_part"], &[Text, Text, Int4], Text, split_part).may_fail(),

    define(&["btrim"], &[Text], Text, |a| Ok(a.slice(|text| text.trim_matches(' ')))),
    define(&["ltrim"], &[Text], Text, |a| Ok(a.slice(|text| text.trim_start_matches(' ')))),
    define(&["rtrim"], &[Text], Text, |a| Ok(a.slice(|text| text.trim_end_matches(' ')))),
    define(&["btrim"], &[Text, Text], Text, |a| {
        Ok(a.slice(|text| text.trim_matches(among(a.text(1)))))
    }),
    define(&["ltrim"], &[Text, Text], Text, |a| {
        Ok(a.slice(|text| text.trim_start_matches(among(a.text(1)))))
    }),
    define(&["rtrim"], &[Text, Text], Text, |a| {
        Ok(a.slice(|text| text.trim_end_matches(among(a.text(1)))))
    }),

    define(&["strpos"], &[Text, Text], Int4, strpos),
    define(&["starts_with"], &[Text, Text], Bool, |a| {
        Ok(Value::Bool(a.text(0).starts_with(a.text(1))))
    }),
    define(&["replace"], &[Text, Text, Text], Text, replace).may_defer(),
    define(&["reverse"], &[Text], Text, |a| Ok(Value::Text(a.text(0).chars().rev().collect()))),

    define(&["lpad"], &[Text, Int4], Text, |a| pad(a, " ", Side::Left)).may_defer(),
    define(&["rpad"], &[Text, Int4], Text, |a| pad(a, " ", Side::Right)).may_defer(),
    define(&["lpad"], &[Text, Int4, Text], Text, |a| pad(a, a.text(2), Side::Left)).may_defer(),
    define(&["rpad"], &[Text, Int4, Text], Text, |a| pad(a, a.text(2), Side::Right)).may_defer(),
    define(&["repeat"], &[Text, Int4], Text, repeat).may_defer(),
    define(&["concat"], &[], Text, |a| join("", a.values)).variadic().stable().may_defer(),
    define(&["concat_ws"], &[Text], Text, |a| join(a.text(0), &a.values[1..]))
        .variadic().stable().may_defer(),

    define(&["md5"], &[Text], Text, |a| md5(a.text(0).as_bytes())),
    define(&["md5"], &[Bytea], Text, |a| md5(a.bytes(0))),
    define(&["ascii"], &[Text], Int4, |a| {
        count(a.text(0).chars().next().map_or(0, |c| c as usize))
    }),
    define(&["chr"], &[Int4], Text, chr).may_defer(),
];

/// A longer set of characters to trim is sorted first, so that the cost is never quadratic.
const MAX_SCANNED_SET_BYTES: usize = 64;

fn count(count: usize) -> Result<Value<'static>> {
    Ok(Value::Int(count as i64))
}

/// Splits after `chars` characters, or at the nearer end.
fn split(text: &str, chars: i64) -> (&str, &str) {
    let found = text.char_indices().nth(chars.max(0) as usize);
    text.split_at(found.map_or(text.len(), |(at, _)| at))
}

/// Splits before the last `chars` characters.
fn split_back(text: &str, chars: i64) -> (&str, &str) {
    let first = text.char_indices().rev().take(chars as usize).last();
    text.split_at(first.map_or(text.len(), |(at, _)| at))
}

fn substr<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    let (skipped, length) = (args.int(1) - 1, args.int(2));
    if length < 0 {
        return Err(Error::new(
            Code::BAD_SUBSTRING,
            "negative substring length not allowed",
        ));
    }
    // Positions before the first still count towards the length.
    Ok(args.slice(|text| split(split(text, skipped).1, length + skipped.min(0)).0))
}

fn left<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    Ok(args.slice(|text| match args.int(1) {
        chars @ 0.. => split(text, chars).0,
        chars => split_back(text, -chars).0,
    }))
}

fn right<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    // PostgreSQL negates the count in 32 bits.
    if args.int(1) == i32::MIN.into() {
        return Err(Error::defer());
    }
    Ok(args.slice(|text| match args.int(1) {
        chars @ 0.. => split_back(text, chars).1,
        chars => split(text, -chars).1,
    }))
}

fn split_part<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    let (separator, position) = (args.text(1), args.int(2));
    if position == 0 {
        return Err(Error::new(
            Code::INVALID_PARAMETER,
            "field position must not be zero",
        ));
    }
    Ok(args.slice(|text| {
        if separator.is_empty() {
            return if position.abs() == 1 { text } else { "" };
        }
        // Always split from the left: separators may overlap.
        let index = match position {
            1.. => position - 1,
            _ => position + text.split(separator).count() as i64,
        };
        let part = usize::try_from(index)
            .ok()
            .and_then(|index| text.split(separator).nth(index));
        part.unwrap_or("")
    }))
}

fn among(set: &str) -> impl Fn(char) -> bool {
    let sorted = (set.len() > MAX_SCANNED_SET_BYTES).then(|| {
        let mut chars: Vec<char> = set.chars().collect();
        chars.sort_unstable();
        chars
    });
    move |c| match &sorted {
        Some(chars) => chars.binary_search(&c).is_ok(),
        None => set.contains(c),
    }
}

fn strpos<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    let text = args.text(0);
    count(
        text.find(args.text(1))
            .map_or(0, |at| text[..at].chars().count() + 1),
    )
}

fn replace<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    let (text, from, to) = (args.text(0), args.text(1), args.text(2));
    let matches = if from.is_empty() {
        0
    } else {
        text.matches(from).count()
    };
    if matches == 0 {
        return Ok(args.values[0].clone());
    }
    let kept_bytes = text.len() - matches * from.len();
    let mut result = reserve(kept_bytes.saturating_add(matches.saturating_mul(to.len())))?;
    for (index, kept) in text.split(from).enumerate() {
        result.extend([if index > 0 { to } else { "" }, kept]);
    }
    Ok(Value::Text(result.into()))
}

enum Side {
    Left,
    Right,
}

fn pad<'a>(args: Args<'_, 'a>, fill: &str, side: Side) -> Result<Value<'a>> {
    let (text, wanted_chars) = (args.text(0), args.int(1));
    let missing_chars = wanted_chars - text.chars().count() as i64;
    if missing_chars <= 0 || fill.is_empty() {
        return Ok(args.slice(|text| split(text, wanted_chars).0));
    }
    let fill_chars = fill.chars().count() as i64;
    let copies = (missing_chars / fill_chars) as usize;
    let partial = split(fill, missing_chars % fill_chars).0;
    let mut result = reserve(
        copies
            .saturating_mul(fill.len())
            .saturating_add(partial.len() + text.len()),
    )?;
    let (before, after) = match side {
        Side::Left => ("", text),
        Side::Right => (text, ""),
    };
    result.push_str(before);
    result.extend(std::iter::repeat_n(fill, copies));
    result.extend([partial, after]);
    Ok(Value::Text(result.into()))
}

fn repeat<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    let (text, copies) = (args.text(0), args.int(1).max(0) as usize);
    if text.len().saturating_mul(copies) > super::MAX_RESULT_BYTES {
        return Err(Error::defer());
    }
    Ok(Value::Text(text.repeat(copies).into()))
}

/// Leaves out NULLs. Resolution has cast all but booleans to some kind of text.
fn join(separator: &str, values: &[Value<'_>]) -> Result<Value<'static>> {
    let parts = values.iter().filter_map(|value| match value {
        Value::Null => None,
        Value::Bool(truth) => Some(if *truth { "t" } else { "f" }),
        Value::Text(text) => Some(&**text),
        other => unreachable!("{other:?} was not cast to text"),
    });
    let pieces = parts.flat_map(|part| [separator, part]).skip(1);
    let mut result = reserve(pieces.clone().map(str::len).sum())?;
    result.extend(pieces);
    Ok(Value::Text(result.into()))
}

fn md5(bytes: &[u8]) -> Result<Value<'static>> {
    let digest = u128::from_be_bytes(Md5::digest(bytes).into());
    let mut hex = String::with_capacity(32);
    write!(hex, "{digest:032x}").expect("a string grows");
    Ok(Value::Text(hex.into()))
}

/// The errors for numbers that are no character differ between versions.
fn chr<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    let code = u32::try_from(args.int(0)).ok().filter(|&code| code != 0);
    let c = code.and_then(char::from_u32).ok_or_else(Error::defer)?;
    Ok(Value::Text(c.to_string().into()))
}
