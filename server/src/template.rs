//! A statement with its values taken out, so that one pattern matches every way of writing it.
//!
//! Invariant: two statements have the same key only if PostgreSQL's lexer gives them the same
//! tokens, but for their parameters and literals.

use std::ops::Range;

use hmhybrid_files::{Token, TokenKind, tokens};
use hmhybrid_value::{Type, Value};

const OPERATOR_CHARACTERS: &str = "+-*/<>=~!@#%^&|`?";
/// Only after one of these does a sign at an operator's end belong to it.
const UNUSUAL_CHARACTERS: [char; 10] = ['~', '!', '@', '#', '%', '^', '&', '|', '`', '?'];
/// PostgreSQL refuses a longer operator. Looking no further keeps a run of signs linear.
const MAX_OPERATOR_BYTES: usize = 63;
/// Reserved words after which a minus sign starts a value.
const BEFORE_VALUE: [&str; 10] = [
    "select", "where", "and", "or", "when", "then", "else", "limit", "offset", "between",
];

#[derive(Clone, Debug, PartialEq)]
pub enum Filling {
    /// Numbered from 0.
    Param(usize),
    /// Its text, or `None` for NULL; and its type, or `None` if its place decides.
    Literal(Option<String>, Option<Type>),
    /// A literal that no parameter could stand for, as written.
    Fixed(String),
}

#[derive(Clone, Debug)]
pub struct Slot {
    pub span: Range<usize>,
    pub filling: Filling,
}

#[derive(Clone, Debug, Default)]
pub struct Template {
    pub key: String,
    pub slots: Vec<Slot>,
}

fn is_operator(token: &Token<'_>) -> bool {
    token.kind == TokenKind::Symbol && OPERATOR_CHARACTERS.contains(token.text)
}

fn is_number(token: &Token<'_>) -> bool {
    token.kind == TokenKind::Literal
        && token
            .text
            .starts_with(|c: char| c.is_ascii_digit() || c == '.')
}

fn is_word(token: Option<&Token<'_>>, words: &[&str]) -> bool {
    token.is_some_and(|token| {
        token.kind == TokenKind::Word
            && words
                .iter()
                .any(|word| word.eq_ignore_ascii_case(token.text))
    })
}

fn number(text: String) -> Filling {
    match [Type::Int4, Type::Int8, Type::Numeric]
        .into_iter()
        .find(|&ty| Value::parse(&text, ty).is_some())
    {
        Some(ty) => Filling::Literal(Some(text), Some(ty)),
        None => Filling::Fixed(text),
    }
}

/// How many of the tokens make the symbol that they start with.
fn symbol_length(rest: &[Token<'_>]) -> usize {
    let same_sort = |token: &Token<'_>| {
        if is_operator(&rest[0]) {
            is_operator(token)
        } else {
            token.text == ":" && rest[0].text == ":"
        }
    };
    let mut length = 1 + rest
        .windows(2)
        .take(MAX_OPERATOR_BYTES)
        .take_while(|pair| pair[0].end() == pair[1].offset && same_sort(&pair[1]))
        .count();
    if !rest[..length]
        .iter()
        .any(|token| token.text.contains(UNUSUAL_CHARACTERS))
    {
        while length > 1 && matches!(rest[length - 1].text, "+" | "-") {
            length -= 1;
        }
    }
    length
}

impl Template {
    pub fn of(sql: &str) -> Template {
        let mut code: Vec<Token<'_>> = tokens(sql)
            .filter(|token| token.kind != TokenKind::Comment)
            .collect();
        while code.pop_if(|last| last.text == ";").is_some() {}
        let mut template = Template {
            key: String::with_capacity(sql.len()),
            slots: Vec::new(),
        };
        let (mut at, mut after_by) = (0, false);
        while let Some(token) = code.get(at) {
            let before = at.checked_sub(1).map(|at| &code[at]);
            after_by |= is_word(before, &["by"]);
            let (length, filling) = read(&code[at..], before);
            let span = token.offset..code[at + length - 1].end();
            // As in ORDER BY 1.
            let names_output = after_by
                && (is_word(before, &["by"])
                    || before.is_some_and(|b| matches!(b.text, "," | "(")));
            match filling {
                Some(Filling::Literal(..)) if names_output => {
                    template.push(Filling::Fixed(sql[span.clone()].into()), span);
                }
                Some(filling) => template.push(filling, span),
                None if token.kind == TokenKind::Word => template
                    .key
                    .extend(token.text.chars().map(|c| c.to_ascii_lowercase())),
                None => template.key.push_str(if &sql[span.clone()] == "!=" {
                    "<>"
                } else {
                    &sql[span]
                }),
            }
            // No token holds this character.
            template.key.push('\0');
            at += length;
        }
        template
    }

    fn push(&mut self, filling: Filling, span: Range<usize>) {
        self.slots.push(Slot { span, filling });
    }
}

/// The length in tokens of what `rest` starts with, and its filling if it is a value.
fn read(rest: &[Token<'_>], before: Option<&Token<'_>>) -> (usize, Option<Filling>) {
    let token = &rest[0];
    let starts_value = is_word(before, &BEFORE_VALUE)
        || before.is_some_and(|b| is_operator(b) || matches!(b.text, "(" | "," | "["));
    let filling = match token.kind {
        TokenKind::Param => {
            let number = token.text[1..]
                .parse::<u16>()
                .ok()
                .and_then(|n| n.checked_sub(1));
            number.map_or(Filling::Fixed(token.text.into()), |n| {
                Filling::Param(n.into())
            })
        }
        TokenKind::Literal if is_number(token) => number(token.text.into()),
        TokenKind::Literal => match token
            .text
            .strip_prefix('\'')
            .and_then(|text| text.strip_suffix('\''))
        {
            Some(text) => Filling::Literal(Some(text.replace("''", "'")), None),
            None => Filling::Fixed(token.text.into()),
        },
        TokenKind::Word
            if is_word(before, &["is", "not", "as"]) || before.is_some_and(|b| b.text == ".") =>
        {
            return (1, None);
        }
        TokenKind::Word if is_word(Some(token), &["null"]) => Filling::Literal(None, None),
        TokenKind::Word if is_word(Some(token), &["true", "false"]) => {
            Filling::Literal(Some(token.text.to_ascii_lowercase()), Some(Type::Bool))
        }
        // A cast binds tighter than the sign.
        TokenKind::Symbol
            if token.text == "-"
                && starts_value
                && rest.get(1).is_some_and(is_number)
                && rest.get(2).is_none_or(|next| next.text != ":") =>
        {
            return (2, Some(number(format!("-{}", rest[1].text))));
        }
        TokenKind::Symbol => return (symbol_length(rest), None),
        _ => return (1, None),
    };
    (1, Some(filling))
}

/// The statements of a simple query, without the empty ones.
pub fn statements(sql: &str) -> Vec<&str> {
    let (mut found, mut span) = (Vec::new(), None::<Range<usize>>);
    for token in tokens(sql).filter(|token| token.kind != TokenKind::Comment) {
        match token.text {
            ";" => found.extend(span.take().map(|span| &sql[span])),
            _ => span.get_or_insert(token.offset..0).end = token.end(),
        }
    }
    found.extend(span.map(|span| &sql[span]));
    found
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_ignore_spelling_and_nothing_else() {
        let key = |sql| Template::of(sql).key;
        let pattern = key("SELECT a FROM t WHERE b<>$1 AND c = $2");
        for same in [
            "select A from T /* x */ where b != -5 and c=-1.5;",
            "SELECT a FROM t WHERE b<>'it''s'AND c=NULL",
        ] {
            assert_eq!(key(same), pattern, "{same}");
        }
        for other in [
            "SELECT a FROM t WHERE b< >$1 AND c = $2",
            "SELECT \"A\" FROM t WHERE b<>$1 AND c = $2",
            "SELECT a FROM t WHERE b!=-5 AND c = $2",
        ] {
            assert_ne!(key(other), pattern, "{other}");
        }
    }
}
