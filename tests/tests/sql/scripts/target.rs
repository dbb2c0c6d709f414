//! What sqllogictest talks to.

use std::{
    hash::{DefaultHasher, Hash, Hasher},
    sync::Mutex,
    time::Duration,
};

use hmhybrid_client::{
    Call, Error, Result,
    proto::{Route, value::Kind},
};
use hmhybrid_tests::{Direct, Stack, cell, in_time, patterns};
use sqllogictest::{DB, DBOutput, DefaultColumnType};
use tokio::{runtime::Runtime, time::sleep};

use super::record::{self, Statement, Way};

/// A route changes some time after DDL.
const ROUTE_LOOKS: usize = 400;
const ROUTE_LOOK_INTERVAL: Duration = Duration::from_millis(25);

#[derive(Clone, Copy, Debug)]
pub enum Side {
    Postgres,
    Server,
}

pub struct Target<'a> {
    pub runtime: &'a Runtime,
    pub side: Side,
    pub stack: &'a Mutex<Stack>,
}

type Output = DBOutput<DefaultColumnType>;

/// The last statement's result.
fn output(rows: Vec<Vec<Option<Kind>>>, columns: usize, affected: u64) -> Output {
    if columns == 0 {
        return DBOutput::StatementComplete(affected);
    }
    DBOutput::Rows {
        types: vec![DefaultColumnType::Any; columns],
        rows: rows
            .into_iter()
            .map(|row| row.into_iter().map(show).collect())
            .collect(),
    }
}

fn show(cell: Option<Kind>) -> String {
    match cell {
        None => "NULL".into(),
        Some(Kind::Boolean(truth)) => if truth { "t" } else { "f" }.into(),
        Some(Kind::Integer(number)) => number.to_string(),
        Some(Kind::Real(number)) => format!("{number:?}"),
        Some(Kind::Text(text)) if text.is_empty() || text.trim() != text => format!("'{text}'"),
        Some(Kind::Text(text)) => text,
        Some(Kind::Blob(bytes)) => format!("{bytes:02x?}"),
    }
}

/// No script expects this code, so a wrong route fails even a statement that should fail.
fn wrong_route(message: String) -> Error {
    Error::new("ROUTE", message)
}

async fn directly(session: &Direct, statements: Vec<Statement>) -> Result<Output> {
    let calls = Vec::from_iter(statements.into_iter().map(|s| (s.sql, s.params)));
    let results = session.transaction(&calls).await;
    let results = results.map_err(|error| Error::new(error.code.as_str(), &error.message));
    let last = results?.pop().expect("a record has a statement");
    let rows = last.rows.iter().map(|row| {
        let typed = row.iter().zip(&last.columns);
        typed
            .map(|(text, c)| text.as_ref().map(|text| cell(text, c.type_oid)))
            .collect()
    });
    Ok(output(rows.collect(), last.columns.len(), last.affected()))
}

/// Registers the statement unless it is known already, and waits for it to take its route.
async fn register(stack: &Stack, statement: &Statement) -> Result<String> {
    let mut hasher = DefaultHasher::new();
    statement.sql.hash(&mut hasher);
    let name = format!("s{:x}", hasher.finish());
    if stack
        .client
        .list()
        .await?
        .iter()
        .all(|known| known.name != name)
    {
        stack
            .client
            .register(patterns(&[(&name, &statement.sql)]), false)
            .await?;
    }
    let mut looks = 1..ROUTE_LOOKS;
    loop {
        let found = stack.statement(&name).await;
        let as_expected = match &statement.way {
            Way::Memory => found.route() == Route::Memory,
            Way::Forwarded(why) => found.route() == Route::Forwarded && found.reason.contains(why),
            _ => true,
        };
        if as_expected {
            return Ok(name);
        }
        if looks.next().is_none() {
            return Err(wrong_route(format!(
                "its route is {:?}: {}",
                found.route(),
                found.reason
            )));
        }
        sleep(ROUTE_LOOK_INTERVAL).await;
    }
}

async fn through_server(stack: &mut Stack, statements: Vec<Statement>) -> Result<Output> {
    if statements[0].flush_first {
        stack.flush().await;
    }
    if statements[0].kill_first {
        stack.kill_and_restart().await;
    }
    if statements[0].way == Way::Outside {
        return directly(&stack.direct, statements).await;
    }
    let mut calls = Vec::new();
    for statement in &statements {
        let call = match statement.way {
            Way::Unregistered => Call::sql(&statement.sql),
            _ => Call::named(register(stack, statement).await?),
        };
        calls.push(
            statement
                .params
                .iter()
                .fold(call, Call::bind)
                .with_columns(),
        );
    }
    // Counted by the server, since an error does not say who raised it.
    let before = stack.status().await.forwarded_transactions;
    let results = in_time("the server's answer", stack.client.transaction(calls)).await;
    let forwarded = stack.status().await.forwarded_transactions > before;
    if forwarded && statements.iter().all(|s| s.way == Way::Memory) {
        return Err(wrong_route(
            "it was planned for memory, but forwarded".into(),
        ));
    }
    let last = results?.pop().expect("a record has a statement");
    let rows = last
        .iter()
        .map(|row| row.values().iter().map(|v| v.kind.clone()).collect());
    Ok(output(
        rows.collect(),
        last.columns().len(),
        last.affected(),
    ))
}

impl DB for Target<'_> {
    type Error = Error;
    type ColumnType = DefaultColumnType;

    fn run(&mut self, sql: &str) -> Result<Output> {
        let mut stack = self.stack.lock().expect("no panic so far");
        let statements = record::parse(sql);
        match self.side {
            Side::Postgres => self
                .runtime
                .block_on(directly(stack.reference(), statements)),
            Side::Server => self
                .runtime
                .block_on(through_server(&mut stack, statements)),
        }
    }

    fn engine_name(&self) -> &str {
        match self.side {
            Side::Postgres => "postgres",
            Side::Server => "hmhybrid",
        }
    }

    fn error_sql_state(error: &Error) -> Option<String> {
        Some(error.sqlstate().into())
    }
}
