//! The statements of one record, with what their comments say.

#[derive(Clone, Default, PartialEq)]
pub enum Way {
    #[default]
    Memory,
    /// With a part of the reason.
    Forwarded(String),
    AnyRoute,
    Unregistered,
    Outside,
}

#[derive(Default)]
pub struct Statement {
    pub sql: String,
    pub params: Vec<Option<String>>,
    pub way: Way,
    pub flush_first: bool,
    pub kill_first: bool,
}

fn param(text: &str) -> Option<String> {
    let text = text.trim();
    let inner = text.trim_matches('_');
    let before = text.len() - text.trim_start_matches('_').len();
    let after = text.len() - before - inner.len();
    (text != "NULL").then(|| format!("{:before$}{inner}{:after$}", "", ""))
}

impl Statement {
    fn parse(text: &str) -> Statement {
        let mut statement = Statement::default();
        for line in text.lines() {
            let Some(comment) = line.strip_prefix("-- ") else {
                statement.sql += line;
                statement.sql.push('\n');
                continue;
            };
            match comment.split_once(':').unwrap_or((comment, "")) {
                ("with", params) => statement.params = params.split('|').map(param).collect(),
                ("forwarded", reason) => statement.way = Way::Forwarded(reason.trim().into()),
                ("any route", _) => statement.way = Way::AnyRoute,
                ("unregistered", _) => statement.way = Way::Unregistered,
                ("outside", _) => statement.way = Way::Outside,
                ("flush", _) => statement.flush_first = true,
                ("kill", _) => statement.kill_first = true,
                _ => panic!("unknown comment: {line}"),
            }
        }
        let verbs = ["SELECT", "INSERT", "UPDATE", "DELETE", "WITH"];
        if statement.way == Way::Memory && !verbs.iter().any(|v| statement.sql.starts_with(v)) {
            statement.way = Way::Unregistered;
        }
        statement
    }
}

pub fn parse(record: &str) -> Vec<Statement> {
    record.split(";\n").map(Statement::parse).collect()
}
