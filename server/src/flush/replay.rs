//! Applies journalled transactions inside one PostgreSQL transaction, and sets aside the refused.
//!
//! The net effect of all is tried first. Where it has no valid order (two rows swapping a unique
//! value), the run is halved until it has; at worst that replays each change in commit order,
//! which is valid because memory checked them in that order. A transaction that fails even then
//! is refused, as is every later one that writes a table it wrote.

use std::{collections::BTreeSet, ops::Range};

use hmhybrid_value::{Code, Error, Result};
use sqlx::PgConnection;

use super::{
    net, statement,
    target::{Targets, resolve},
};
use crate::{
    journal::record::{Change, read_changes},
    postgres::{is_transient, run},
    schema::TableOid,
    store::CommitSeq,
};

pub struct Entry<'a> {
    pub seq: CommitSeq,
    pub record: &'a [u8],
}

pub struct Refused<'a> {
    pub entry: &'a Entry<'a>,
    pub tables: BTreeSet<TableOid>,
    /// `None` if it only follows one that was refused.
    pub cause: Option<Error>,
}

struct Replay<'a> {
    conn: &'a mut PgConnection,
    targets: &'a Targets,
}

/// `blocked` tables have refused transactions from before.
pub async fn replay<'a>(
    conn: &mut PgConnection,
    entries: &'a [Entry<'a>],
    mut blocked: BTreeSet<TableOid>,
) -> Result<Vec<Refused<'a>>> {
    let mut changes = Vec::new();
    let mut spans = Vec::with_capacity(entries.len());
    for entry in entries {
        let start = changes.len();
        read_changes(entry.record, &mut changes)?;
        spans.push(start..changes.len());
    }
    let layouts: BTreeSet<i64> = changes.iter().map(|change| change.layout.0).collect();
    let layouts = Vec::from_iter(layouts);
    let targets = resolve(conn, &layouts).await?;
    let changes_of = |at: usize| &changes[spans[at].clone()];
    let tables_of = |at| {
        changes_of(at)
            .iter()
            .map(|change| TableOid(targets[&change.layout].oid))
    };

    let mut replay = Replay {
        conn,
        targets: &targets,
    };
    let mut refused = Vec::new();
    let mut runs = Vec::from_iter(Some(0..entries.len()));
    while let Some(run) = runs.pop() {
        let mut then_blocked = blocked.clone();
        let (mut held, runnable): (Vec<usize>, Vec<usize>) = run.clone().partition(|&at| {
            let held = !then_blocked.is_empty() && tables_of(at).any(|t| then_blocked.contains(&t));
            then_blocked.extend(tables_of(at).take_while(|_| held));
            held
        });
        let cause = match runnable[..] {
            [] => None,
            [only] if run.len() == 1 => replay.in_order(changes_of(only)).await?,
            _ => {
                let all = runnable.iter().flat_map(|&at| changes_of(at)).copied();
                if replay.at_once(net::coalesce(all)).await?.is_some() {
                    runs.extend(halves(run));
                    continue;
                }
                None
            }
        };
        if cause.is_some() {
            then_blocked.extend(tables_of(run.start));
            held.push(run.start);
        }
        blocked = then_blocked;
        refused.extend(held.into_iter().map(|at| Refused {
            entry: &entries[at],
            tables: tables_of(at).collect(),
            cause: cause.clone(),
        }));
    }

    // The tables are locked only since they were written, and DDL may have come just before.
    if resolve(conn, &layouts).await? != targets {
        return Err(Error::new(
            Code::IN_USE,
            "a table was altered during the flush",
        ));
    }
    Ok(refused)
}

/// In the order for a stack: the earlier half on top.
fn halves(run: Range<usize>) -> [Range<usize>; 2] {
    let middle = run.start + run.len() / 2;
    [middle..run.end, run.start..middle]
}

impl Replay<'_> {
    /// Applies net rows, or none of them. Returns PostgreSQL's objection.
    async fn at_once(&mut self, rows: Vec<net::NetRow<'_>>) -> Result<Option<Error>> {
        run(self.conn, "SAVEPOINT attempt").await?;
        let mut objection = None;
        for (batch, rows) in net::batches(&rows) {
            match statement::write(self.conn, &self.targets[&batch.layout], &batch, &rows).await {
                Ok(()) => continue,
                Err(error) if is_transient(&error) => return Err(error),
                Err(error) => objection = Some(error),
            }
            break;
        }
        self.end_attempt(objection).await
    }

    /// Applies one transaction in as few steps as give a valid order, or none of it.
    async fn in_order(&mut self, changes: &[Change<'_>]) -> Result<Option<Error>> {
        run(self.conn, "SAVEPOINT attempt").await?;
        let mut runs = Vec::from_iter(Some(0..changes.len()));
        while let Some(run) = runs.pop() {
            match self
                .at_once(net::coalesce(changes[run.clone()].iter().copied()))
                .await?
            {
                Some(objection) if run.len() == 1 => {
                    return self.end_attempt(Some(objection)).await;
                }
                Some(_) => runs.extend(halves(run)),
                None => {}
            }
        }
        self.end_attempt(None).await
    }

    async fn end_attempt(&mut self, objection: Option<Error>) -> Result<Option<Error>> {
        let end = match objection {
            Some(_) => "ROLLBACK TO attempt; RELEASE attempt",
            None => "RELEASE attempt",
        };
        run(self.conn, end).await?;
        Ok(objection)
    }
}
