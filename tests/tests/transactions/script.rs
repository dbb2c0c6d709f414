//! The format of scripts/*.txt.
//!
//! ```text
//! == the script's name
//! a: UPDATE item SET n = 11 WHERE id = 1
//! x: !DELETE FROM item; SELECT n FROM item  -- waits, 23503
//! a: COMMIT
//! ```
//!
//! Each line is one round trip of one session. Sessions `a`, `b` and `c` run interactive
//! transactions, and for `x` and `y` each line is a transaction. A line may start with
//! `BEGIN <level>` and end with `COMMIT` or `ROLLBACK`. Every statement is registered, unless `!`
//! marks it. The remark says whether the line waits and how it fails. PostgreSQL must bear it out,
//! so that no script passes without meeting what it is about.

use hmhybrid_client::Isolation;

pub struct Script {
    pub name: String,
    pub lines: Vec<Line>,
}

#[derive(Clone)]
pub struct Line {
    pub text: String,
    pub session: char,
    pub level: Option<(Isolation, &'static str)>,
    pub statements: Vec<Statement>,
    pub end: Option<End>,
    pub waits: bool,
    pub sqlstate: Option<String>,
}

#[derive(Clone)]
pub struct Statement {
    pub sql: String,
    pub registered: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum End {
    Commit,
    Rollback,
}

const LEVELS: [(Isolation, &str); 3] = [
    (Isolation::ReadCommitted, "BEGIN READ COMMITTED"),
    (Isolation::RepeatableRead, "BEGIN REPEATABLE READ"),
    (Isolation::Serializable, "BEGIN SERIALIZABLE"),
];

pub fn parse(text: &str) -> Vec<Script> {
    let script = |text: &str| {
        let mut lines = text.lines().filter(|line| !line.is_empty());
        Script {
            name: lines.next().expect("a name").into(),
            lines: lines.map(Line::parse).collect(),
        }
    };
    text.split("== ").skip(1).map(script).collect()
}

impl Line {
    pub fn parse(text: &str) -> Line {
        let (session, rest) = text.split_once(": ").expect("a session");
        let (sql, remark) = rest.split_once("  -- ").unwrap_or((rest, ""));
        let mut remarks = remark
            .split(", ")
            .filter(|word| !word.is_empty())
            .peekable();
        let mut line = Line {
            text: text.into(),
            session: session.parse().expect("one letter"),
            level: None,
            statements: Vec::new(),
            end: None,
            waits: remarks.next_if_eq(&"waits").is_some(),
            sqlstate: remarks.next().map(Into::into),
        };
        for sql in sql.split("; ") {
            match sql {
                "COMMIT" => line.end = Some(End::Commit),
                "ROLLBACK" => line.end = Some(End::Rollback),
                _ if sql.starts_with("BEGIN") => {
                    let level = LEVELS.into_iter().find(|(_, words)| *words == sql);
                    line.level = Some(level.expect("an isolation level"));
                }
                _ => line.statements.push(Statement {
                    sql: sql.trim_start_matches('!').into(),
                    registered: !sql.starts_with('!'),
                }),
            }
        }
        line
    }

    pub fn is_interactive(&self) -> bool {
        self.session < 'x'
    }

    pub fn is_strict(&self) -> bool {
        (self.level).is_some_and(|(level, _)| level != Isolation::ReadCommitted)
    }

    /// Whether it gives the server cause to leave memory.
    pub fn forwards(&self) -> bool {
        self.is_strict() || self.statements.iter().any(|s| !s.registered)
    }
}

impl Statement {
    pub fn name(&self) -> String {
        use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(&self.sql);
        format!("s{hash:x}")
    }
}
