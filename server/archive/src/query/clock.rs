//! A query runs as many transactions, which must agree on the time. No I/O.

use hmhybrid_files::TokenKind;

use super::words::{Word, words};
use crate::pg::literal;

/// Replaces the usual ways of asking the time by the constant `now`.
pub fn freeze(sql: &str, now: &str) -> String {
    let words = words(sql);
    let (mut frozen, mut copied) = (String::new(), 0);
    for (at, word) in words.iter().enumerate() {
        let follows = |ahead: usize, symbol| words.get(at + ahead).is_some_and(|w| w.is(symbol));
        let is_call = word.is_any(&["now", "transaction_timestamp", "statement_timestamp"]);
        let (cast, last) = match word.value.as_str() {
            _ if is_call && follows(1, "(") && follows(2, ")") => ("", at + 2),
            // With a precision, or as a column's label without AS.
            _ if follows(1, "(") || !is_operand(&words[..at]) => continue,
            _ if word.is("current_timestamp") => ("", at),
            _ if word.is("localtimestamp") => ("::timestamp", at),
            _ if word.is("current_date") => ("::date", at),
            _ => continue,
        };
        frozen += &sql[copied..word.start];
        frozen += &format!("({}::timestamptz{cast})", literal(now));
        copied = words[last].end;
    }
    frozen + &sql[copied..]
}

/// Whether what follows these words is certainly not a label.
fn is_operand(before: &[Word]) -> bool {
    let clauses = ["select", "distinct", "where", "on", "by", "having"];
    let operators = ["and", "or", "between", "from", "when", "then", "else"];
    before.last().is_some_and(|last| match last.kind {
        TokenKind::Symbol => !last.is_any(&[")", "]"]),
        _ => last.is_any(&clauses) || last.is_any(&operators),
    })
}

/// Whether this could mean one thing in one transaction and another in the next.
pub fn is_unsteady(words: &[Word]) -> bool {
    let keywords = ["current_timestamp", "current_date", "current_time"];
    let calls = ["now", "age", "transaction_timestamp", "statement_timestamp"];
    let prefixes = ["txid_", "pg_current_", "pg_stat_", "mxid_"];
    let is_unsteady_word = |word: &Word| match word.kind {
        TokenKind::Literal => names_a_moment(&word.value),
        _ => word.is_any(&keywords) || word.is_any(&["localtime", "localtimestamp"]),
    };
    let is_unsteady_call =
        |name: &str| calls.contains(&name) || prefixes.iter().any(|p| name.starts_with(p));
    words.iter().any(is_unsteady_word) || super::words::called(words).any(is_unsteady_call)
}

/// Whether the text, read as a date or a time, could depend on the clock.
pub fn names_a_moment(text: &str) -> bool {
    let moments = ["now", "today", "tomorrow", "yesterday"];
    let mut parts = text.split(|c: char| !c.is_ascii_alphabetic());
    parts.any(|part| moments.iter().any(|word| word.eq_ignore_ascii_case(part)))
}
