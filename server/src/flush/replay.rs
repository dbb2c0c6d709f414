//! Applies journalled transactions inside one PostgreSQL transaction, and sets aside the refused.
//!
//! The net effect of all is tried first. Where it has no valid order (two rows swapping a unique
//! value), the run is halved until it has; at worst that replays each statement in commit order,
//! which is valid because memory checked them in that order. A transaction that fails even then
//! is refused, as is every later one that writes a table it wrote.

use std::{collections::BTreeSet, ops::Range};

use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::Home;
use sqlx::{
    AssertSqlSafe, Encode, PgConnection, Postgres,
    encode::IsNull,
    error::BoxDynError,
    postgres::{PgArgumentBuffer, PgTypeInfo, types::Oid},
};

use super::{
    handover::statements,
    net::{Batch, arrange},
    statement::{Array, Statement, refusal, spell, spell_copy},
    target::{Targets, layouts, resolve},
};
use crate::{
    journal::record::{Change, read_changes},
    postgres::{is_transient, pg_error, run},
    schema::TableOid,
    store::CommitSeq,
};

const BEGIN_ATTEMPT: &str = "SAVEPOINT attempt; SET CONSTRAINTS ALL DEFERRED";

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
    home: Home,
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
    let layouts = layouts(&changes);
    let targets = resolve(conn, home, &layouts).await?;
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
                let all =
                    Vec::from_iter(runnable.iter().flat_map(|&at| statements(changes_of(at))));
                if replay
                    .at_once(arrange(&all, &targets), true)
                    .await?
                    .is_some()
                {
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
    if resolve(conn, home, &layouts).await? != targets {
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
    /// Applies batches, or none of them. Returns PostgreSQL's objection. Deferrable constraints
    /// are checked only if they are `whole` transactions.
    async fn at_once(&mut self, batches: Vec<Batch<'_>>, whole: bool) -> Result<Option<Error>> {
        run(self.conn, BEGIN_ATTEMPT).await?;
        let mut outcome = Ok(());
        for batch in &batches {
            outcome = self.write(batch).await;
            if outcome.is_err() {
                break;
            }
        }
        self.end_attempt(outcome, whole).await
    }

    async fn write(&mut self, batch: &Batch<'_>) -> Result<()> {
        let target = &self.targets[&batch.layout];
        if let Some((sql, data)) = spell_copy(batch, target) {
            let mut copy = self.conn.copy_in_raw(&sql).await.map_err(pg_error)?;
            copy.send(data).await.map_err(pg_error)?;
            // An outside trigger can swallow rows.
            return match copy.finish().await.map_err(pg_error)? == batch.rows.len() as u64 {
                true => Ok(()),
                false => Err(refusal(target, "did not take every row")),
            };
        }
        for Statement { sql, arrays, rows } in spell(batch, target, None)? {
            let query = arrays
                .into_iter()
                .fold(sqlx::query(AssertSqlSafe(sql)), |query, array| {
                    query.bind(array)
                });
            if query
                .execute(&mut *self.conn)
                .await
                .map_err(pg_error)?
                .rows_affected()
                != rows as u64
            {
                return Err(refusal(target, "does not hold the rows that memory held"));
            }
        }
        Ok(())
    }

    /// Applies one transaction in as few steps as give a valid order, or none of it.
    async fn in_order(&mut self, changes: &[Change<'_>]) -> Result<Option<Error>> {
        run(self.conn, BEGIN_ATTEMPT).await?;
        let statements: Vec<_> = statements(changes).collect();
        let mut runs = Vec::from_iter(Some(0..statements.len()));
        while let Some(run) = runs.pop() {
            match self
                .at_once(arrange(&statements[run.clone()], self.targets), false)
                .await?
            {
                Some(objection) if run.len() == 1 => {
                    return self.end_attempt(Err(objection), true).await;
                }
                Some(_) => runs.extend(halves(run)),
                None => {}
            }
        }
        self.end_attempt(Ok(()), true).await
    }

    async fn end_attempt(&mut self, outcome: Result<()>, whole: bool) -> Result<Option<Error>> {
        let end = if whole {
            "SET CONSTRAINTS ALL IMMEDIATE; RELEASE attempt"
        } else {
            "RELEASE attempt"
        };
        let outcome = match outcome {
            Ok(()) => run(self.conn, end).await,
            failed => failed,
        };
        match outcome {
            Ok(()) => Ok(None),
            Err(error) if is_transient(&error) => Err(error),
            Err(objection) => run(self.conn, "ROLLBACK TO attempt; RELEASE attempt")
                .await
                .map(|()| Some(objection)),
        }
    }
}

impl sqlx::Type<Postgres> for Array {
    fn type_info() -> PgTypeInfo {
        <Vec<Vec<u8>> as sqlx::Type<Postgres>>::type_info()
    }
}

impl Encode<'_, Postgres> for Array {
    fn encode_by_ref(&self, buffer: &mut PgArgumentBuffer) -> Result<IsNull, BoxDynError> {
        buffer.extend_from_slice(&self.bytes);
        Ok(IsNull::No)
    }

    fn produces(&self) -> Option<PgTypeInfo> {
        Some(PgTypeInfo::with_oid(Oid(self.type_oid)))
    }
}
