//! Turns sqlc's named parameters into `$1`, `$2`, ... in order of first appearance.

use std::collections::{HashMap, HashSet};

use crate::{Token, TokenKind};

/// Something wrong at a byte offset of the file.
pub(crate) struct Fault {
    pub offset: usize,
    pub message: String,
    pub hint: &'static str,
}

impl Fault {
    pub fn new(offset: usize, message: impl Into<String>, hint: &'static str) -> Fault {
        Fault {
            offset,
            message: message.into(),
            hint,
        }
    }
}

/// The text of one statement, given its tokens less the comments. Comments inside it are kept.
pub(crate) fn number_parameters(text: &str, tokens: &[Token<'_>]) -> Result<String, Fault> {
    let (Some(first), Some(last)) = (tokens.first(), tokens.last()) else {
        return Ok(String::new());
    };
    let mut numbers = Numbers::around(tokens);
    let mut sql = String::new();
    let (mut copied, mut at) = (first.offset, 0);
    while at < tokens.len() {
        let Some((name, length)) = named_parameter(tokens, at)? else {
            at += 1;
            continue;
        };
        sql += &text[copied..tokens[at].offset];
        // `LIMIT@n` must not become the one word `LIMIT$1`.
        if sql.ends_with(|c: char| c.is_alphanumeric() || c == '_' || c == '$') {
            sql.push(' ');
        }
        sql += &format!("${}", numbers.of(name));
        at += length;
        copied = tokens[at - 1].end();
    }
    Ok(sql + &text[copied..last.end()])
}

/// Hands each name the lowest number that is still free, since `$n` may be in use too.
struct Numbers {
    positional: HashSet<usize>,
    named: HashMap<String, usize>,
    last: usize,
}

impl Numbers {
    fn around(tokens: &[Token<'_>]) -> Numbers {
        let params = tokens.iter().filter(|t| t.kind == TokenKind::Param);
        Numbers {
            positional: params.filter_map(|t| t.text[1..].parse().ok()).collect(),
            named: HashMap::new(),
            last: 0,
        }
    }

    fn of(&mut self, name: String) -> usize {
        *self.named.entry(name).or_insert_with(|| {
            self.last += 1;
            while self.positional.contains(&self.last) {
                self.last += 1;
            }
            self.last
        })
    }
}

/// The name of the parameter that starts at `tokens[at]`, and how many tokens it takes.
fn named_parameter(tokens: &[Token<'_>], at: usize) -> Result<Option<(String, usize)>, Fault> {
    match &tokens[at..] {
        [sign, name, ..] if sign.text == "@" && sign.end() == name.offset => {
            let is_name = matches!(name.kind, TokenKind::Word | TokenKind::QuotedName);
            if !is_name || ends_an_operator(&tokens[..=at]) {
                return Ok(None);
            }
            Ok(name_of(name).map(|name| (name, 2)))
        }
        [sqlc, dot, function, open, rest @ ..]
            if sqlc.text.eq_ignore_ascii_case("sqlc") && dot.text == "." && open.text == "(" =>
        {
            let function = function.text.to_ascii_lowercase();
            let fault = |message, hint| Err(Fault::new(sqlc.offset, message, hint));
            let hint = match function.as_str() {
                "arg" | "narg" => {
                    if let [name, close, ..] = rest
                        && close.text == ")"
                        && let Some(name) = name_of(name)
                    {
                        return Ok(Some((name, 6)));
                    }
                    let message = format!("sqlc.{function} needs one name");
                    return fault(message, "Write it as in sqlc.arg(user_id).");
                }
                "slice" => "Write = ANY(sqlc.arg(name)) and pass an array.",
                "embed" => "Write table.* instead.",
                _ => "Use sqlc.arg(name), sqlc.narg(name), @name or $1.",
            };
            fault(format!("sqlc.{function} is not supported"), hint)
        }
        _ => Ok(None),
    }
}

/// Whether the `@` that ends `tokens` belongs to `<@`, `@@`, `^@` or `@-@`. After any other
/// operator, as in `id=@id` or `tags@>@tags`, it starts a parameter.
fn ends_an_operator(tokens: &[Token<'_>]) -> bool {
    let touch = |left: &Token<'_>, right: &Token<'_>| left.end() == right.offset;
    match tokens {
        [.., a, b, sign] if a.text == "@" && b.text == "-" => touch(a, b) && touch(b, sign),
        [.., before, sign] => matches!(before.text, "<" | "@" | "^") && touch(before, sign),
        _ => false,
    }
}

fn name_of(token: &Token<'_>) -> Option<String> {
    let unquoted = |quote: char| {
        let name = token.text.strip_prefix(quote)?.strip_suffix(quote)?;
        (!name.is_empty()).then(|| name.to_owned())
    };
    match token.kind {
        TokenKind::Word => Some(token.text.to_ascii_lowercase()),
        TokenKind::QuotedName => unquoted('"'),
        TokenKind::Literal => unquoted('\''),
        _ => None,
    }
}
