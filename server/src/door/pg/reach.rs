//! What a forwarded statement's first words say about it.

use hmhybrid_files::{TokenKind, tokens};
use hmhybrid_value::{Code, Error, Result};

use crate::{limits::MAX_MESSAGE_WORDS, sql};

/// Due before anything collects a message's words.
pub fn check_words(sql: &[u8]) -> Result<()> {
    let count = || {
        let text = String::from_utf8_lossy(sql);
        let words = tokens(&text).filter(|token| {
            matches!(token.kind, TokenKind::Word | TokenKind::QuotedName) || token.text == ";"
        });
        words.take(MAX_MESSAGE_WORDS + 1).count()
    };
    if sql.len() <= MAX_MESSAGE_WORDS || count() <= MAX_MESSAGE_WORDS {
        return Ok(());
    }
    Err(
        Error::new(Code::LIMIT_EXCEEDED, "the query has too many words")
            .detail(format!("The limit is {MAX_MESSAGE_WORDS}."))
            .hint("Send it in parts, or use COPY."),
    )
}

/// How far a statement can reach, as its first words tell.
#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    /// No table, though perhaps the session's settings.
    Session,
    /// PostgreSQL can say which tables.
    Data,
    ReadsAny,
    Anything,
}

pub fn reach(words: &[String]) -> Reach {
    let has = |any: &[&str]| words.iter().any(|word| any.contains(&word.as_str()));
    let writes = || has(&["insert", "update", "delete", "merge", "share", "execute"]);
    match words.first().map_or("", String::as_str) {
        "select" | "with" | "values" | "table" | "insert" | "update" | "delete" | "merge" => {
            Reach::Data
        }
        "commit" | "rollback" if has(&["prepared"]) => Reach::Anything,
        "" | "set" | "reset" | "show" | "discard" | "deallocate" | "prepare" | "listen"
        | "unlisten" | "notify" | "close" => Reach::Session,
        "begin" | "start" | "commit" | "end" | "rollback" | "abort" | "savepoint" | "release" => {
            Reach::Session
        }
        "fetch" | "move" => Reach::ReadsAny,
        "explain" if !has(&["analyze", "analyse"]) => Reach::ReadsAny,
        "lock"
            if words
                .windows(3)
                .any(|mode| mode == ["in", "access", "share"]) =>
        {
            Reach::ReadsAny
        }
        "declare" if !writes() => Reach::ReadsAny,
        "copy"
            if words.windows(2).any(|pair| pair == ["to", "stdout"])
                && !has(&["stdin"])
                && !writes() =>
        {
            Reach::ReadsAny
        }
        _ => Reach::Anything,
    }
}

/// Whether it must not be wrapped in a transaction block: it starts its own, or refuses one.
pub fn stands_alone(sql: &str) -> bool {
    let words: Vec<String> = sql::words(sql).take(4).collect();
    let first = words.first().map_or("", String::as_str);
    let second = words.get(1).map_or("", String::as_str);
    let special = ["database", "tablespace", "system", "subscription"];
    ["begin", "start", "vacuum", "discard", "reindex", "cluster"].contains(&first)
        || ["create", "drop", "alter"].contains(&first)
            && (special.contains(&second) || words.iter().any(|word| word == "concurrently"))
}
