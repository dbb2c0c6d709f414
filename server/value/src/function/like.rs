//! `LIKE` and `ILIKE`, with the backslash as their escape.

use std::borrow::Cow;

use super::{Args, Definition, define};
use crate::Type::{Bool, Bpchar, Text};
use crate::{Code, Error, Result, Value};

/// Text that is read again after a false start, beyond which a match is left to PostgreSQL.
const MAX_REREAD_BYTES: usize = 1 << 24;
/// PostgreSQL recurses at each `%`, and with many more may run out of stack.
const MAX_PERCENT_SIGNS: usize = 1000;

pub(super) static TABLE: &[Definition] = &[
    define(&["like"], &[Text, Text], Bool, like).may_defer(),
    define(&["like"], &[Bpchar, Text], Bool, like).may_defer(),
    define(&["ilike"], &[Text, Text], Bool, ilike)
        .with_case()
        .may_defer(),
    define(&["ilike"], &[Bpchar, Text], Bool, ilike)
        .with_case()
        .may_defer(),
];

fn like<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    is_match(args.text(0).as_bytes(), args.text(1).as_bytes()).map(Value::Bool)
}

fn ilike<'a>(args: Args<'_, 'a>) -> Result<Value<'a>> {
    let [text, pattern] = [0, 1].map(|index| args.case().lower.apply(args.text(index)));
    is_match(text.as_bytes(), pattern.as_bytes()).map(Value::Bool)
}

/// The literal characters that every match of a `LIKE` pattern starts with.
pub fn like_prefix(pattern: &str) -> Cow<'_, str> {
    let (plain, rest) = pattern.split_at(pattern.find(['%', '_', '\\']).unwrap_or(pattern.len()));
    let (mut prefix, mut chars) = (Cow::Borrowed(plain), rest.chars());
    loop {
        let literal = match chars.next() {
            Some('%' | '_') => None,
            Some('\\') => chars.next(),
            other => other,
        };
        match literal {
            Some(literal) => prefix.to_mut().push(literal),
            None => return prefix,
        }
    }
}

/// Each stretch between two `%` takes its earliest place, so only the latest is ever tried again.
///
/// As in PostgreSQL, an escape at the end is an error only if matching gets that far.
fn is_match(mut text: &[u8], mut pattern: &[u8]) -> Result<bool> {
    // Where the latest stretch was last tried, and the pattern from its start.
    let mut attempt: Option<(&[u8], &[u8])> = None;
    let (mut reread_bytes, mut percent_signs) = (0, 0);
    loop {
        let Some(&byte) = text.first() else {
            return Ok(pattern.iter().all(|&symbol| symbol == b'%'));
        };
        match *pattern {
            [b'\\'] => return Err(trailing_escape()),
            [b'%', ..] => {
                percent_signs += 1;
                while let [wildcard @ (b'%' | b'_'), ref rest @ ..] = *pattern {
                    if wildcard == b'_' {
                        if text.is_empty() {
                            return Ok(false);
                        }
                        text = after_char(text);
                    }
                    pattern = rest;
                }
                if pattern.is_empty() {
                    return Ok(true);
                }
            }
            [b'_', ref rest @ ..] => {
                (text, pattern) = (after_char(text), rest);
                continue;
            }
            [b'\\', literal, ref rest @ ..] if literal == byte => {
                (text, pattern) = (&text[1..], rest);
                continue;
            }
            [literal, ref rest @ ..] if literal == byte && literal != b'\\' => {
                (text, pattern) = (&text[1..], rest);
                continue;
            }
            _ => {
                let Some((start, stretch)) = attempt else {
                    return Ok(false);
                };
                reread_bytes += start.len() - text.len();
                (text, pattern) = (&start[1..], stretch);
            }
        }
        if reread_bytes > MAX_REREAD_BYTES || percent_signs > MAX_PERCENT_SIGNS {
            return Err(Error::defer());
        }
        // The first byte of a character is never found within another.
        let first = match *pattern {
            [b'\\', first, ..] => first,
            [b'\\'] => return Err(trailing_escape()),
            _ => pattern[0],
        };
        let Some(at) = memchr::memchr(first, text) else {
            return Ok(false);
        };
        text = &text[at..];
        attempt = Some((text, pattern));
    }
}

fn after_char(text: &[u8]) -> &[u8] {
    &text[text[0].leading_ones().max(1) as usize..]
}

#[cold]
fn trailing_escape() -> Error {
    Error::new(
        Code::BAD_ESCAPE,
        "LIKE pattern must not end with escape character",
    )
}
