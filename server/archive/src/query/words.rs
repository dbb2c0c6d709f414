//! SQL as tokens that know how deeply they are nested. No I/O.

use hmhybrid_files::{TokenKind, tokens};

/// PostgreSQL cuts longer names short.
const MAX_NAME_BYTES: usize = 63;

#[derive(Clone, Debug)]
pub struct Word {
    pub kind: TokenKind,
    /// A name as the catalog spells it, or else the token's text.
    pub value: String,
    pub start: usize,
    pub end: usize,
    /// Brackets count as outside themselves. Negative after one that closes nothing.
    pub depth: isize,
    /// It follows `.` or AS, and so is no keyword.
    is_label: bool,
}

impl Word {
    pub fn is(&self, keyword_or_symbol: &str) -> bool {
        self.is_any(&[keyword_or_symbol])
    }

    pub fn is_any(&self, choices: &[&str]) -> bool {
        let is_bare = self.kind == TokenKind::Word && !self.is_label;
        (is_bare || self.kind == TokenKind::Symbol) && choices.contains(&self.value.as_str())
    }

    pub fn name(&self) -> Option<&str> {
        matches!(self.kind, TokenKind::Word | TokenKind::QuotedName).then_some(&self.value)
    }
}

/// Leaves out comments.
pub fn words(sql: &str) -> Vec<Word> {
    let (mut all, mut depth) = (Vec::<Word>::new(), 0);
    for token in tokens(sql).filter(|token| token.kind != TokenKind::Comment) {
        let mut value = match token.kind {
            TokenKind::Word => token.text.to_ascii_lowercase(),
            TokenKind::QuotedName => {
                let inner = token.text.split_once('"').map_or("", |(_, rest)| rest);
                let inner = inner.strip_suffix('"').unwrap_or(inner);
                inner.replace("\"\"", "\"")
            }
            _ => token.text.to_owned(),
        };
        if matches!(token.kind, TokenKind::Word | TokenKind::QuotedName) {
            value.truncate(value.floor_char_boundary(MAX_NAME_BYTES));
        }
        depth -= isize::from(matches!(token.text, ")" | "]"));
        all.push(Word {
            kind: token.kind,
            value,
            start: token.offset,
            end: token.end(),
            depth,
            is_label: all.last().is_some_and(|last| last.is_any(&[".", "as"])),
        });
        depth += isize::from(matches!(token.text, "(" | "["));
    }
    all
}

/// The text from the first of `words` through the last. It never ends inside a comment.
pub fn text<'a>(sql: &'a str, words: &[Word]) -> &'a str {
    match (words.first(), words.last()) {
        (Some(first), Some(last)) => &sql[first.start..last.end],
        _ => "",
    }
}

/// The names that are followed by `(`. Every function that is called by name is among them.
pub fn called(words: &[Word]) -> impl Iterator<Item = &str> {
    let calls = words.windows(2).filter(|pair| pair[1].is("("));
    calls.filter_map(|pair| pair[0].name())
}

/// Whether the text can be put in brackets, and stays inside them.
pub fn is_enclosed(words: &[Word]) -> bool {
    let is_inside =
        |word: &Word| word.depth >= 0 && word.kind != TokenKind::Unterminated && !word.is(";");
    let ends_flat = |last: &Word| last.depth == 0 && !last.is_any(&["(", "["]);
    words.iter().all(is_inside) && words.last().is_some_and(ends_flat)
}
