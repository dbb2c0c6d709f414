//! Finds where PostgreSQL's words, quotes and comments begin and end.
//!
//! Takes any text in linear time and never panics. Assumes `standard_conforming_strings = on`.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TokenKind {
    /// A keyword or an unquoted name.
    Word,
    QuotedName,
    /// A string of any kind, with its prefix and quotes, or a number without its sign.
    Literal,
    /// `$1`
    Param,
    /// `/* ... */`, or `-- ...` without its line end.
    Comment,
    /// Any other single character.
    Symbol,
    /// A quote or comment that is never closed, and all that follows it.
    Unterminated,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Token<'a> {
    pub kind: TokenKind,
    pub text: &'a str,
    /// In bytes from the start of the SQL.
    pub offset: usize,
}

impl Token<'_> {
    /// The offset just past the token.
    pub fn end(&self) -> usize {
        self.offset + self.text.len()
    }
}

/// The tokens of `sql`, without the whitespace between them.
pub fn tokens(sql: &str) -> impl Iterator<Item = Token<'_>> {
    let bytes = sql.as_bytes();
    let mut at = 0;
    std::iter::from_fn(move || {
        let offset = skip(bytes, at, is_space);
        if offset == bytes.len() {
            return None;
        }
        let (kind, length) = match scan(&sql[offset..]) {
            (kind, Some(length)) => (kind, length),
            (_, None) => (TokenKind::Unterminated, bytes.len() - offset),
        };
        at = offset + length;
        let text = &sql[offset..at];
        Some(Token { kind, text, offset })
    })
}

/// The token that `rest` starts with, and its length if it ends. Every byte of a non-ASCII
/// character counts as a letter, so no token ends inside one.
fn scan(rest: &str) -> (TokenKind, Option<usize>) {
    use TokenKind::*;
    let bytes = rest.as_bytes();
    match bytes {
        [b'-', b'-', ..] => (Comment, Some(line_end(bytes, 2))),
        [b'/', b'*', ..] => (Comment, block_comment(bytes)),
        [b'\'', ..] => (Literal, quoted(bytes, 0)),
        [b'e' | b'E', b'\'', ..] => (Literal, escape_string(bytes)),
        [b'b' | b'B' | b'n' | b'N' | b'x' | b'X', b'\'', ..] => (Literal, quoted(bytes, 1)),
        [b'u' | b'U', b'&', b'\'', ..] => (Literal, quoted(bytes, 2)),
        [b'"', ..] => (QuotedName, quoted(bytes, 0)),
        [b'u' | b'U', b'&', b'"', ..] => (QuotedName, quoted(bytes, 2)),
        [b'$', b'0'..=b'9', ..] => (Param, Some(skip(bytes, 1, |b| b.is_ascii_digit()))),
        [b'$', ..] => {
            let tag_end = skip(bytes, 1, |b| is_letter(b) || b.is_ascii_digit());
            if bytes.get(tag_end) != Some(&b'$') {
                return (Symbol, Some(1));
            }
            let (tag, body) = rest.split_at(tag_end + 1);
            (Literal, body.find(tag).map(|at| at + 2 * tag.len()))
        }
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => (Literal, Some(number(bytes))),
        [first, ..] if is_letter(*first) => {
            let in_word = |b: u8| is_letter(b) || b.is_ascii_digit() || b == b'$';
            (Word, Some(skip(bytes, 1, in_word)))
        }
        _ => (Symbol, Some(1)),
    }
}

fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0b
}

fn is_letter(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || !byte.is_ascii()
}

fn skip(bytes: &[u8], mut at: usize, wanted: impl Fn(u8) -> bool) -> usize {
    while bytes.get(at).is_some_and(|&byte| wanted(byte)) {
        at += 1;
    }
    at
}

fn line_end(bytes: &[u8], at: usize) -> usize {
    skip(bytes, at, |byte| !matches!(byte, b'\n' | b'\r'))
}

fn block_comment(bytes: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (2, 1_usize);
    while depth > 0 {
        match bytes.get(at..at + 2)? {
            b"/*" => (at, depth) = (at + 2, depth + 1),
            b"*/" => (at, depth) = (at + 2, depth - 1),
            _ => at += 1,
        }
    }
    Some(at)
}

/// The end of the quote that opens at `open`, in which a doubled quote stands for itself.
fn quoted(bytes: &[u8], open: usize) -> Option<usize> {
    let quote = bytes[open];
    let mut at = open + 1;
    loop {
        at += bytes[at..].iter().position(|&byte| byte == quote)? + 1;
        if bytes.get(at) != Some(&quote) {
            return Some(at);
        }
        at += 1;
    }
}

fn escape_string(bytes: &[u8]) -> Option<usize> {
    let mut at = 2;
    loop {
        at = match bytes.get(at..)? {
            [] => return None,
            [b'\\', ..] | [b'\'', b'\'', ..] => at + 2,
            // Backslashes still escape in a part that continues the string on a later line.
            [b'\'', ..] => match continuation(bytes, at + 1) {
                Some(next) => next,
                None => return Some(at + 1),
            },
            _ => at + 1,
        };
    }
}

/// Just past the next opening quote, if only blanks, `--` comments and a line end come first.
fn continuation(bytes: &[u8], mut at: usize) -> Option<usize> {
    let mut new_line = false;
    loop {
        match bytes[at..] {
            [b'\'', ..] if new_line => return Some(at + 1),
            [b'-', b'-', ..] => at = line_end(bytes, at),
            [byte, ..] if is_space(byte) => {
                new_line |= matches!(byte, b'\n' | b'\r');
                at += 1;
            }
            _ => return None,
        }
    }
}

fn number(bytes: &[u8]) -> usize {
    if let [b'0', b'x' | b'X' | b'o' | b'O' | b'b' | b'B', digit, ..] = bytes
        && (digit.is_ascii_hexdigit() || *digit == b'_')
    {
        return skip(bytes, 2, |b| b.is_ascii_hexdigit() || b == b'_');
    }
    let digits = |at| skip(bytes, at, |b| b.is_ascii_digit() || b == b'_');
    let mut at = digits(0);
    if bytes.get(at) == Some(&b'.') && bytes.get(at + 1) != Some(&b'.') {
        at = digits(at + 1);
    }
    match bytes[at..] {
        [b'e' | b'E', b'0'..=b'9', ..] => digits(at + 1),
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => digits(at + 2),
        _ => at,
    }
}
