//! A patterns file: `-- name: get_user`, then one statement, and so on.

use std::collections::HashMap;
use std::path::Path;

use hmhybrid_value::{Code, Error, Result};

use crate::params::{Fault, number_parameters};
use crate::{Token, TokenKind, read_text, tokens};

const NAME_IT: &str = "Put a line such as \"-- name: get_user\" above each statement.";

/// A named SQL statement.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern {
    pub name: String,
    /// With `$n` parameters only, and no closing `;`.
    pub sql: String,
    /// `file:line` of the name.
    pub origin: String,
}

pub fn read_patterns(path: &Path) -> Result<Vec<Pattern>> {
    parse_patterns(&read_text(path)?, &path.display().to_string())
}

/// Reads the patterns in `text`. `file` names it in origins and errors.
pub fn parse_patterns(text: &str, file: &str) -> Result<Vec<Pattern>> {
    let lines = Lines::of(text);
    parse(text, file, &lines).map_err(|fault| {
        let message = format!("{file}:{}: {}", lines.at(fault.offset), fault.message);
        Error::new(Code::BAD_FILE, message).hint(fault.hint)
    })
}

/// The offset of each line end.
struct Lines(Vec<usize>);

impl Lines {
    fn of(text: &str) -> Lines {
        Lines(text.match_indices('\n').map(|(at, _)| at).collect())
    }

    fn at(&self, offset: usize) -> usize {
        self.0.partition_point(|&end| end < offset) + 1
    }
}

/// A name, and the tokens up to the next name, less comments.
struct Section<'a> {
    name: &'a str,
    offset: usize,
    tokens: Vec<Token<'a>>,
}

fn parse(text: &str, file: &str, lines: &Lines) -> Result<Vec<Pattern>, Fault> {
    let mut first_lines = HashMap::new();
    let mut patterns = Vec::new();
    for section in sections(text)? {
        let (name, line) = (section.name, lines.at(section.offset));
        if let Some(first) = first_lines.insert(name, line) {
            let message = format!("the name \"{name}\" is already used on line {first}");
            let hint = "Give each statement a name of its own.";
            return Err(Fault::new(section.offset, message, hint));
        }
        patterns.push(Pattern {
            name: name.to_owned(),
            sql: number_parameters(text, statement(&section)?)?,
            origin: format!("{file}:{line}"),
        });
    }
    Ok(patterns)
}

fn sections(text: &str) -> Result<Vec<Section<'_>>, Fault> {
    let mut sections: Vec<Section<'_>> = Vec::new();
    for token in tokens(text) {
        match token.kind {
            TokenKind::Unterminated => return Err(unterminated(&token)),
            TokenKind::Comment => {
                // `name text, -- name: as shown` in mid-statement is only a remark.
                let before = sections.last().and_then(|section| section.tokens.last());
                if before.is_some_and(|before| before.text != ";")
                    && !starts_line(text, token.offset)
                {
                    continue;
                }
                sections.extend(header(&token)?.map(|name| Section {
                    name,
                    offset: token.offset,
                    tokens: Vec::new(),
                }));
            }
            // PostgreSQL would take a no-break space for a name, and fail far from the cause.
            TokenKind::Word if token.text.contains(is_odd_space) => {
                let odd = token.text.chars().find(|&c| is_odd_space(c));
                let code = u32::from(odd.unwrap_or_default());
                let message = format!("invisible character U+{code:04X} in the SQL");
                let hint = "Delete it, or replace it with an ordinary space.";
                return Err(Fault::new(token.offset, message, hint));
            }
            _ => match sections.last_mut() {
                Some(section) => section.tokens.push(token),
                None => return Err(Fault::new(token.offset, "SQL with no name", NAME_IT)),
            },
        }
    }
    Ok(sections)
}

fn is_odd_space(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{200b}' | '\u{2060}' | '\u{feff}')
}

fn starts_line(text: &str, offset: usize) -> bool {
    let indent_start = text[..offset].trim_end_matches([' ', '\t']);
    indent_start.is_empty() || indent_start.ends_with(['\n', '\r'])
}

fn unterminated(token: &Token<'_>) -> Fault {
    let opener = token.text.chars().find(|c| "'\"$/".contains(*c));
    let (what, hint) = match opener {
        Some('/') => ("comment", "Close each /* with */."),
        Some('"') => ("quoted name", "Close it with \"."),
        Some('$') => ("dollar-quoted string", "Close it with the same tag."),
        _ => (
            "string",
            "Close it with ', or look above for a string that is not closed. Inside a string, write ' twice.",
        ),
    };
    Fault::new(token.offset, format!("unterminated {what}"), hint)
}

/// The name that a comment gives, if it is `-- name: x` or `/* name: x */`.
fn header<'a>(comment: &Token<'a>) -> Result<Option<&'a str>, Fault> {
    let body = match comment.text.strip_prefix("/*") {
        Some(block) => block.trim_end_matches("*/"),
        None => comment.text.trim_start_matches('-'),
    };
    let Some((key, rest)) = body.split_once(':') else {
        return Ok(None);
    };
    if !key.trim().eq_ignore_ascii_case("name") {
        return Ok(None);
    }
    // What follows a second colon is sqlc's `:one` or `:exec`, which only shapes generated code.
    let name = rest.split(':').next().unwrap_or_default().trim();
    let allowed = |c: char| c.is_alphanumeric() || matches!(c, '_' | '-' | '.');
    if name.is_empty() || !name.chars().all(allowed) {
        let message = match name {
            "" => "the name is missing".to_owned(),
            _ => format!("invalid name {name:?}"),
        };
        let hint = "A name is one word of letters, digits, \"_\", \"-\" and \".\".";
        return Err(Fault::new(comment.offset, message, hint));
    }
    Ok(Some(name))
}

/// The one statement of a section, without its `;`.
fn statement<'s, 'a>(section: &'s Section<'a>) -> Result<&'s [Token<'a>], Fault> {
    let name = section.name;
    let mut statements = section
        .tokens
        .split(|token| token.text == ";")
        .filter(|tokens| !tokens.is_empty());
    let Some(first) = statements.next() else {
        let message = format!("\"{name}\" has no statement");
        let hint = "Write one SQL statement below the name, or remove the name.";
        return Err(Fault::new(section.offset, message, hint));
    };
    if let Some(second) = statements.next() {
        let message = format!("a second statement under the name \"{name}\"");
        return Err(Fault::new(second[0].offset, message, NAME_IT));
    }
    // A file cut short could otherwise yield a DELETE that has lost its WHERE.
    if let Some(last) = section.tokens.last().filter(|last| last.text != ";") {
        let message = format!("the statement \"{name}\" does not end in \";\"");
        let hint = "Check that the statement is whole, and end it with \";\".";
        return Err(Fault::new(last.offset, message, hint));
    }
    Ok(first)
}
