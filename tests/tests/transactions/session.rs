//! Runs a script's lines on PostgreSQL or through the server, and gives answers that compare.

use hmhybrid_client::proto::{Value, value::Kind};
use hmhybrid_client::{Call, Client, Rows, Transaction};
use hmhybrid_tests::Direct;

use crate::script::{End, Line, Statement};

type Cells = Vec<Vec<Option<String>>>;

#[derive(Debug)]
pub struct Answer {
    /// The count and rows of each statement, or else the SQLSTATE and the constraint.
    pub outcome: Result<Vec<(u64, Cells)>, (String, String)>,
    pub message: String,
    pub forwarded: Vec<bool>,
}

pub enum Session {
    Postgres { direct: Box<Direct>, open: bool },
    Server(Client, Option<Transaction>),
}

impl Session {
    pub async fn run(&mut self, line: &Line) -> Answer {
        let mut answer = match self {
            Session::Postgres { direct, open } => on_postgres(direct, open, line).await,
            Session::Server(client, open) => on_server(client, open, line).await,
        };
        let results = answer.outcome.iter_mut().flatten();
        for ((_, rows), statement) in results.zip(&line.statements) {
            if !statement.sql.contains("ORDER BY") {
                rows.sort();
            }
        }
        answer
    }
}

impl Answer {
    fn failure(sqlstate: &str, constraint: &str, message: &str) -> Answer {
        Answer {
            outcome: Err((sqlstate.into(), constraint.into())),
            message: message.into(),
            forwarded: Vec::new(),
        }
    }
}

async fn on_postgres(direct: &Direct, open: &mut bool, line: &Line) -> Answer {
    let begin = (line.is_interactive() && !*open).then(|| match line.level {
        Some((_, words)) => words.replace("BEGIN", "BEGIN ISOLATION LEVEL"),
        None => "BEGIN".into(),
    });
    let end = line.end.map(|end| match end {
        End::Commit => "COMMIT".into(),
        End::Rollback => "ROLLBACK".into(),
    });
    *open = line.is_interactive() && end.is_none();
    let skipped = usize::from(begin.is_some());
    let body = line
        .statements
        .iter()
        .map(|statement| statement.sql.clone());
    let all = begin.into_iter().chain(body).chain(end);
    let calls: Vec<_> = all.map(|sql| (sql, Vec::new())).collect();
    let results = match direct.transaction(&calls).await {
        Ok(results) => results,
        Err(error) => {
            if line.end.is_some() {
                direct.run("ROLLBACK").await;
            }
            return Answer::failure(error.code.as_str(), &error.constraint, &error.message);
        }
    };
    // PostgreSQL says so in the command tag, which the API does not have.
    if line.end == Some(End::Commit) && results.last().is_some_and(|last| last.tag == "ROLLBACK") {
        return Answer::failure("25P02", "", "rolled back");
    }
    let results = results
        .into_iter()
        .skip(skipped)
        .take(line.statements.len());
    Answer {
        outcome: Ok(results.map(|rows| (rows.affected(), rows.rows)).collect()),
        message: String::new(),
        forwarded: Vec::new(),
    }
}

async fn on_server(client: &Client, open: &mut Option<Transaction>, line: &Line) -> Answer {
    let calls = line.statements.iter().map(call).collect();
    let mut tx = open.take().unwrap_or_else(|| match line.level {
        Some((level, _)) => client.begin_with(level),
        None => client.begin(),
    });
    let results = match line.end {
        _ if !line.is_interactive() => client.transaction(calls).await,
        Some(End::Commit) => tx.commit_with(calls).await,
        Some(End::Rollback) => tx.rollback().await.map(|()| Vec::new()),
        None => {
            let results = tx.calls(calls).await;
            *open = Some(tx);
            results
        }
    };
    match results {
        Ok(results) => Answer {
            outcome: Ok(results.iter().map(count_and_cells).collect()),
            message: String::new(),
            forwarded: results.iter().map(Rows::forwarded).collect(),
        },
        Err(error) => Answer::failure(error.sqlstate(), error.constraint(), error.message()),
    }
}

pub fn call(statement: &Statement) -> Call {
    match statement.registered {
        true => Call::named(statement.name()),
        false => Call::sql(&statement.sql),
    }
}

/// The cells are PostgreSQL's text.
pub fn count_and_cells(rows: &Rows) -> (u64, Cells) {
    let text = |value: &Value| match value.kind.as_ref()? {
        Kind::Integer(number) => Some(number.to_string()),
        Kind::Text(text) => Some(text.clone()),
        other => panic!("no test here reads {other:?}"),
    };
    let cells = rows
        .iter()
        .map(|row| row.values().iter().map(text).collect());
    (rows.affected(), cells.collect())
}
