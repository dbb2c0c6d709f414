//! SQL as text: what kind of statement it is, which names it mentions, and its syntax tree.
//!
//! PostgreSQL judges validity. The parser here only has to recognise what memory can run.

use hmhybrid_files::{TokenKind, tokens};
pub use hmhybrid_files::{literal, quote};
use hmhybrid_value::{Code, Error, Result};
use sqlparser::{ast, dialect::PostgreSqlDialect, parser::Parser, tokenizer::Token};

use crate::limits::{MAX_PLANNED_TOKENS, MAX_SQL_BYTES};

/// Why a statement is forwarded, as a lowercase phrase for the user.
#[derive(Clone, Debug)]
pub struct Unsupported(pub String);

pub fn unsupported<T, E: From<Unsupported>>(what: impl std::fmt::Display) -> Result<T, E> {
    Err(Unsupported(format!("{what} does not run in memory")).into())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// SELECT and the statements that change rows, whose tables PostgreSQL can name in advance.
    Data,
    /// Savepoints and settings, which touch no table.
    Local,
    /// DDL and the rest, which might do anything.
    Utility,
}

/// Sorts a statement, and refuses what cannot be part of a request.
pub fn classify(sql: &str) -> Result<Kind> {
    if sql.len() > MAX_SQL_BYTES {
        let detail = format!("It has {} bytes; the limit is {MAX_SQL_BYTES}.", sql.len());
        return Err(Error::new(Code::LIMIT_EXCEEDED, "statement is too long")
            .detail(detail)
            .hint("Pass large values as parameters."));
    }
    let first: Vec<String> = words(sql).take(3).collect();
    let first: Vec<&str> = first.iter().map(String::as_str).collect();
    match first[..] {
        ["rollback", "to", ..] | ["rollback", _, "to"] | ["savepoint" | "release", ..] => {
            Ok(Kind::Local)
        }
        // Under another role, the server could no longer ask what later statements touch.
        ["set" | "reset" | "show", ..]
            if !words(sql)
                .take(4)
                .any(|word| word == "role" || word.ends_with("authorization")) =>
        {
            Ok(Kind::Local)
        }
        [
            "begin" | "start" | "commit" | "end" | "rollback" | "abort",
            ..,
        ]
        | ["prepare", "transaction"] => Err(Error::new(
            Code::NOT_SUPPORTED,
            "transaction control is not a call",
        )
        .hint("Send the statements as one request, or as steps of an interactive transaction.")),
        ["copy", ..] if words(sql).any(|word| word == "stdin" || word == "stdout") => {
            Err(Error::new(
                Code::NOT_SUPPORTED,
                "COPY to or from the client is not a call",
            )
            .hint("Use INSERT or SELECT instead."))
        }
        ["select" | "with" | "values" | "table", ..]
        | ["insert" | "update" | "delete" | "merge", ..] => Ok(Kind::Data),
        _ => Ok(Kind::Utility),
    }
}

/// The keywords and names in `sql`, spelled as the catalog spells them.
pub fn words(sql: &str) -> impl Iterator<Item = String> {
    tokens(sql).filter_map(|token| match token.kind {
        TokenKind::Word => Some(token.text.to_ascii_lowercase()),
        TokenKind::QuotedName => {
            let (_, rest) = token.text.split_once('"')?;
            Some(rest.strip_suffix('"')?.replace("\"\"", "\""))
        }
        _ => None,
    })
}

/// The words of `sql`, each once. Any function that it calls by name is among them.
pub fn vocabulary(sql: &str) -> Vec<String> {
    let mut all: Vec<String> = words(sql).collect();
    all.sort_unstable();
    all.dedup();
    all
}

pub fn name_of(ident: &ast::Ident) -> String {
    match ident.quote_style {
        Some(_) => ident.value.clone(),
        None => ident.value.to_ascii_lowercase(),
    }
}

pub fn names_of(name: &ast::ObjectName) -> Vec<String> {
    let parts = name.0.iter().filter_map(|part| part.as_ident());
    parts.map(name_of).collect()
}

/// A relation's name as `to_regclass` reads it.
pub fn relation_name(name: &ast::ObjectName) -> String {
    let parts: Vec<String> = names_of(name).iter().map(|part| quote(part)).collect();
    parts.join(".")
}

pub struct Parsed {
    pub tree: ast::Statement,
    /// Its FOR UPDATE or FOR SHARE was written as FOR NO KEY UPDATE or FOR KEY SHARE.
    pub weaker_lock: bool,
}

pub fn parse_statement(sql: &str) -> Result<Parsed, Unsupported> {
    // The parser lacks the two weaker locks, so their extra words are cut out.
    let code: Vec<_> = tokens(sql)
        .filter(|token| token.kind != TokenKind::Comment)
        .collect();
    let extra = (1..code.len()).find_map(|at| {
        let says = |phrase: &[&str]| {
            let found = code[at - 1..].get(..phrase.len());
            found.is_some_and(|found| {
                found
                    .iter()
                    .zip(phrase)
                    .all(|(a, b)| a.text.eq_ignore_ascii_case(b))
            })
        };
        let words = match () {
            () if says(&["for", "no", "key", "update"]) => 2,
            () if says(&["for", "key", "share"]) => 1,
            () => return None,
        };
        Some(code[at].offset..code[at + words].offset)
    });
    let mut sql = sql.to_owned();
    let weaker_lock = extra.map(|extra| sql.replace_range(extra, "")).is_some();
    Ok(Parsed {
        tree: parse(&quote_conflict_target(sql), Parser::parse_statement)?,
        weaker_lock,
    })
}

/// The parser takes only names in `ON CONFLICT (...)`, so each item there is given to it as a
/// quoted name that holds the item's SQL.
fn quote_conflict_target(mut sql: String) -> String {
    let code: Vec<_> = tokens(&sql)
        .filter(|token| token.kind != TokenKind::Comment)
        .collect();
    let opens = code.windows(3).position(|three| {
        let mut pairs = three.iter().zip(["on", "conflict", "("]);
        pairs.all(|(token, word)| token.text.eq_ignore_ascii_case(word))
    });
    let Some(list) = opens.map(|at| &code[at + 2..]) else {
        return sql;
    };
    let (mut depth, mut edges) = (0, Vec::new());
    for token in list {
        depth += i32::from(token.text == "(");
        if depth == 1 && matches!(token.text, "(" | "," | ")") {
            edges.push(token.offset);
        }
        depth -= i32::from(token.text == ")");
        if depth == 0 {
            break;
        }
    }
    for pair in edges.windows(2).rev() {
        let item = pair[0] + 1..pair[1];
        let quoted = quote(&sql[item.clone()]);
        sql.replace_range(item, &quoted);
    }
    sql
}

pub fn parse_expr(sql: &str) -> Result<ast::Expr, Unsupported> {
    parse(sql, Parser::parse_expr)
}

fn parse<T, E>(
    sql: &str,
    rule: fn(&mut Parser<'static>) -> Result<T, E>,
) -> Result<T, Unsupported> {
    let code = tokens(sql).filter(|token| token.kind != TokenKind::Comment);
    let mut after_literal = false;
    for (count, token) in code.enumerate() {
        if count == MAX_PLANNED_TOKENS {
            return unsupported(format!("a statement of over {MAX_PLANNED_TOKENS} tokens"));
        }
        // PostgreSQL joins 'a' and 'b' across a line break; the parser would see an alias.
        let literal = token.kind == TokenKind::Literal;
        if literal && after_literal {
            return unsupported("a string continued on another line");
        }
        after_literal = literal;
    }
    let parsed = Parser::new(&PostgreSqlDialect {})
        .try_with_sql(sql)
        .ok()
        .and_then(|mut parser| {
            let tree = rule(&mut parser).ok()?;
            while parser.consume_token(&Token::SemiColon) {}
            (parser.peek_token().token == Token::EOF).then_some(tree)
        });
    parsed.map_or_else(|| unsupported("this syntax"), Ok)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_change_of_role_passes_for_a_setting() {
        let is_local = |sql| matches!(classify(sql), Ok(Kind::Local));
        assert!(is_local("SET LOCAL work_mem = 64"));
        for sql in [
            "SET ROLE visitor",
            "set local role visitor",
            "SET SESSION AUTHORIZATION visitor",
            "SET LOCAL SESSION AUTHORIZATION visitor",
            "SET session_authorization = visitor",
        ] {
            assert!(!is_local(sql), "{sql}");
        }
    }
}
