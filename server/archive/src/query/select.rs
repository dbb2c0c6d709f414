//! Finds the clauses of a SELECT that PostgreSQL has found valid. No I/O.
//!
//! Invariant: the user's text is never printed from a tree. It is cut at token boundaries, and put
//! together again with other relations in the places of its tables.

use std::ops::Range;

use hmhybrid_files::TokenKind;
use hmhybrid_value::{Code, Error, Result};

use super::words::{Word, text, words};
use crate::limits::{MAX_CONDITION_DEPTH, MAX_CONDITIONS};

const JOIN_WORDS: [&str; 8] = [
    "join", "inner", "left", "right", "full", "outer", "cross", "natural",
];

pub struct Select {
    sql: String,
    pub words: Vec<Word>,
    /// These ranges are of `words`.
    pub head: Range<usize>,
    pub tables: Vec<Mention>,
    /// Which of two tables keep their rows that have no match.
    pub preserved: [bool; 2],
    pub is_natural: bool,
    pub using: Vec<String>,
    /// The terms that AND joins in the ON clause, and in the WHERE clause.
    pub on: Vec<Range<usize>>,
    pub filter: Vec<Range<usize>>,
    /// From GROUP BY, ORDER BY or the like to the end.
    pub tail: Range<usize>,
}

/// A table in the FROM clause.
pub struct Mention {
    pub name: Range<usize>,
    /// The word by which the query knows it, which is its last.
    pub alias: usize,
}

pub fn unsupported(what: impl std::fmt::Display) -> Error {
    let message = format!("an archive query cannot have {what}");
    Error::new(Code::NOT_SUPPORTED, message).hint(
        "It is one SELECT from one table or a join of two, with any grouping and ordering on top.",
    )
}

impl Select {
    pub fn parse(sql: String) -> Result<Select> {
        let mut words = words(&sql);
        while words.last().is_some_and(|last| last.is(";")) {
            words.pop();
        }
        check_words(&sql, &words)?;
        let find = |start: usize, wanted: &dyn Fn(usize) -> bool| {
            let found = (start..words.len()).find(|&at| words[at].depth == 0 && wanted(at));
            found.unwrap_or(words.len())
        };
        let from = find(1, &|at| {
            let compares = words[at - 1].is("distinct") && at > 2;
            words[at].is("from") && !(compares && words[at - 2].is_any(&["is", "not"]))
        });
        if from == words.len() {
            return Err(unsupported("no FROM clause"));
        }
        let clauses = ["group", "having", "window", "order", "limit", "offset"];
        let tail = find(from, &|at| {
            words[at].is_any(&clauses) || words[at].is("fetch")
        });
        let filter = find(from, &|at| words[at].is("where")).min(tail);
        let mut select = Select {
            head: 1..from,
            tables: Vec::new(),
            preserved: [false; 2],
            is_natural: false,
            using: Vec::new(),
            on: Vec::new(),
            filter: terms(&words, (filter + 1).min(tail)..tail),
            tail: tail..words.len(),
            words,
            sql,
        };
        select.read_from(from + 1..filter)?;
        Ok(select)
    }

    fn read_from(&mut self, clause: Range<usize>) -> Result<()> {
        let words = &self.words[..clause.end];
        let is = |at: usize, choices: &[&str]| words.get(at).is_some_and(|w| w.is_any(choices));
        self.tables.push(mention(words, clause.start)?);
        let mut at = self.tables[0].alias + 1;
        if at == words.len() {
            return Ok(());
        }
        while is(at, &JOIN_WORDS) || is(at, &[","]) {
            self.preserved[0] |= is(at, &["left", "full"]);
            self.preserved[1] |= is(at, &["right", "full"]);
            self.is_natural |= is(at, &["natural"]);
            at += 1;
        }
        self.tables.push(mention(words, at)?);
        let at = self.tables[1].alias + 1;
        let rest = &words[at..];
        if (rest.iter()).any(|word| word.depth == 0 && word.is_any(&[",", "join"])) {
            return Err(unsupported("more than two tables"));
        }
        if is(at, &["on"]) {
            self.on = terms(words, at + 1..words.len());
        } else if is(at, &["using"]) {
            let names = rest.iter().filter(|word| word.depth == 1);
            self.using = names.filter_map(Word::name).map(str::to_owned).collect();
        } else if let Some(word) = rest.first() {
            return Err(unsupported(format!("{} in FROM", word.value)));
        }
        Ok(())
    }

    pub fn text(&self, range: Range<usize>) -> &str {
        text(&self.sql, &self.words[range])
    }

    /// As it was written.
    pub fn alias(&self, side: usize) -> &str {
        let at = self.tables[side].alias;
        self.text(at..at + 1)
    }

    pub fn is_inner_join(&self) -> bool {
        self.tables.len() == 2 && self.preserved == [false; 2]
    }

    /// The number, if all that follows WHERE is a constant LIMIT.
    pub fn plain_limit(&self) -> Option<u64> {
        match &self.words[self.tail.clone()] {
            [limit, count] if limit.is("limit") && count.kind == TokenKind::Literal => {
                count.value.parse().ok()
            }
            _ => None,
        }
    }

    /// From FROM through WHERE, with `relations` in the places of the tables.
    pub fn body_on(&self, relations: &[String]) -> String {
        let (mut body, mut copied) = (String::new(), self.head.end);
        for (side, (table, relation)) in self.tables.iter().zip(relations).enumerate() {
            let before = self.text(copied..table.name.start);
            body += &format!("{before} ({relation}) AS {} ", self.alias(side));
            copied = table.alias + 1;
        }
        body + self.text(copied..self.tail.start)
    }

    /// The whole statement, with `relations` in the places of the tables.
    pub fn on_relations(&self, relations: &[String]) -> String {
        let (head, tail) = (self.text(0..self.head.end), self.text(self.tail.clone()));
        format!("{head} {} {tail}", self.body_on(relations))
    }
}

/// Needs no valid statement, and so can come before PostgreSQL is asked.
pub fn check_words(sql: &str, words: &[Word]) -> Result<()> {
    match words.first() {
        Some(first) if first.is("select") => {}
        Some(first) if first.is("with") => return Err(unsupported("a WITH clause")),
        _ => return Err(unsupported("another form than SELECT ... FROM")),
    }
    for pair in words.windows(2) {
        let (before, word) = (&pair[0], &pair[1]);
        let is_escaped = word.kind == TokenKind::QuotedName && !sql[word.start..].starts_with('"');
        let what = if word.is_any(&["union", "intersect", "except"]) {
            "UNION, INTERSECT or EXCEPT"
        } else if word.is_any(&["select", "table"]) {
            "a subquery"
        } else if word.is("into") {
            "INTO"
        } else if before.is("for") && before.depth == 0 && !word.is("(") {
            "a locking clause"
        } else if word.is("tablesample") {
            "TABLESAMPLE"
        } else if is_escaped {
            "a name with Unicode escapes"
        } else {
            continue;
        };
        return Err(unsupported(what));
    }
    Ok(())
}

fn mention(words: &[Word], start: usize) -> Result<Mention> {
    let is = |at: usize, choices: &[&str]| words.get(at).is_some_and(|w| w.is_any(choices));
    let is_name = |at: usize| words.get(at).is_some_and(|word| word.name().is_some());
    if !is_name(start) || is(start, &["only", "lateral"]) {
        return Err(unsupported("anything but tables' names in FROM"));
    }
    let mut end = start + 1;
    while is(end, &["."]) && is_name(end + 1) {
        end += 2;
    }
    let alias = if is(end, &["as"]) && is_name(end + 1) {
        end + 1
    } else if is_name(end) && !is(end, &JOIN_WORDS) && !is(end, &["on", "using"]) {
        end
    } else {
        end - 1
    };
    if is(alias + 1, &["("]) {
        return Err(unsupported("a function or column aliases in FROM"));
    }
    let name = start..end;
    Ok(Mention { name, alias })
}

/// Splits a condition at its outermost ANDs. Past the limits, a term is left whole.
fn terms(words: &[Word], whole: Range<usize>) -> Vec<Range<usize>> {
    let mut found = Vec::new();
    split(words, whole, 0, &mut found);
    found
}

fn split(words: &[Word], whole: Range<usize>, nesting: usize, found: &mut Vec<Range<usize>>) {
    if whole.is_empty() {
        return;
    }
    let depth = words[whole.start].depth;
    let level: Vec<usize> = (whole.clone().filter(|&at| words[at].depth == depth)).collect();
    let (mut cuts, mut cases, mut betweens, mut has_or) = (Vec::new(), 0, 0, false);
    for &at in &level {
        let word = &words[at];
        cases += isize::from(word.is("case")) - isize::from(word.is("end"));
        if cases == 0 {
            has_or |= word.is("or");
            betweens += usize::from(word.is("between"));
            match (word.is("and"), betweens) {
                (true, 0) => cuts.push(at),
                (true, _) => betweens -= 1,
                _ => {}
            }
        }
    }
    let is_bracketed = level.len() == 2 && words[whole.start].is("(");
    if nesting >= MAX_CONDITION_DEPTH || has_or || cuts.is_empty() && !is_bracketed {
        found.push(whole);
    } else if is_bracketed {
        split(words, whole.start + 1..whole.end - 1, nesting + 1, found);
    } else {
        let mut start = whole.start;
        for cut in cuts {
            if found.len() < MAX_CONDITIONS {
                split(words, start..cut, nesting + 1, found);
                start = cut + 1;
            }
        }
        let rest = match found.len() < MAX_CONDITIONS {
            true => nesting + 1,
            false => MAX_CONDITION_DEPTH,
        };
        split(words, start..whole.end, rest, found);
    }
}
