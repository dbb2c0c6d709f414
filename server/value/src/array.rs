//! One-dimensional arrays to and from text. Otherwise an array is an opaque value.

use std::borrow::Cow;

use crate::{Type, Value};

/// What PostgreSQL skips around an element, and so quotes within one.
const BLANKS: [char; 6] = [' ', '\t', '\n', '\r', '\x0b', '\x0c'];
const PUNCTUATION: [char; 5] = ['{', '}', ',', '"', '\\'];

/// The elements of an array literal with one dimension and the default bounds.
///
/// `None` means "ask PostgreSQL", as for [`Value::parse`].
pub fn array_elements(text: &str, element: Type) -> Option<Vec<Value<'static>>> {
    let inner = text
        .trim_matches(BLANKS)
        .strip_prefix('{')?
        .strip_suffix('}')?;
    let mut rest = inner.trim_start_matches(BLANKS);
    let mut elements = Vec::new();
    if rest.is_empty() {
        return Some(elements);
    }
    loop {
        let (item, tail) = match rest.strip_prefix('"') {
            Some(quoted) => split_quoted(quoted).map(|(item, tail)| (Some(item), tail))?,
            None => split_bare(rest)?,
        };
        elements.push(match item {
            Some(item) => Value::parse(&item, element)?.into_owned(),
            None => Value::Null,
        });
        rest = match tail.trim_start_matches(BLANKS) {
            "" => return Some(elements),
            tail => tail.strip_prefix(',')?.trim_start_matches(BLANKS),
        };
    }
}

/// The element that ends at the next bare quote, and what follows that quote.
fn split_quoted(text: &str) -> Option<(Cow<'_, str>, &str)> {
    let (plain, rest) = text.split_at(text.find(['"', '\\'])?);
    let (mut item, mut chars) = (Cow::Borrowed(plain), rest.chars());
    loop {
        match chars.next()? {
            '"' => return Some((item, chars.as_str())),
            '\\' => item.to_mut().push(chars.next()?),
            other => item.to_mut().push(other),
        }
    }
}

/// The element that ends at the next punctuation, `None` standing for NULL, and the rest.
fn split_bare(text: &str) -> Option<(Option<Cow<'_, str>>, &str)> {
    let (item, rest) = text.split_at(text.find(PUNCTUATION).unwrap_or(text.len()));
    let item = item.trim_end_matches(BLANKS);
    (!item.is_empty()).then(|| ((!is_null(item)).then_some(item.into()), rest))
}

fn is_null(item: &str) -> bool {
    item.eq_ignore_ascii_case("NULL")
}

/// PostgreSQL's output for an array of these elements.
pub fn array_text(elements: &[Value<'_>], element: Type) -> String {
    let (mut text, mut item) = (String::from("{"), String::new());
    for (index, value) in elements.iter().enumerate() {
        if index > 0 {
            text.push(',');
        }
        item.clear();
        value
            .write_text(element, &mut item)
            .expect("a string grows");
        if value.is_null() {
            text.push_str("NULL");
        } else if item.is_empty()
            || is_null(&item)
            || item.contains(BLANKS)
            || item.contains(PUNCTUATION)
        {
            text.push('"');
            for c in item.chars() {
                text.extend(matches!(c, '"' | '\\').then_some('\\'));
                text.push(c);
            }
            text.push('"');
        } else {
            text.push_str(&item);
        }
    }
    text.push('}');
    text
}
