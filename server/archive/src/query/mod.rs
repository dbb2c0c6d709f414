//! A SELECT over hot and archived rows.
//!
//! One short snapshot copies the hot rows that may qualify and lists the live fragments. Fragments
//! never change, so the rest can take hours without a lock or a snapshot, and give the same answer.
//! A query whose rows do not depend on each other runs on each fragment, or pair, and streams. Any
//! other first collects the rows that matter, and then runs once on those.

mod answer;
mod clock;
mod gather;
mod pairs;
mod params;
mod plan;
mod prune;
mod select;
mod side;
pub mod words;

use std::sync::Arc;

use hmhybrid_proto::ArchiveQueryRequest;
use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::Column;

pub use gather::Run;
pub use params::{Params, spell};
pub use side::Side;

use crate::catalog::{Object, keeps_changing};
use crate::job::{Job, Updates};
use crate::limits::{MAX_SQL_BYTES, MAX_TRIES};
use crate::pg::{Session, commas};
use crate::{Archive, cache};
use answer::Answer;
use gather::{Pair, singles};
use plan::Plan;
use select::{Select, unsupported};

impl Archive {
    pub fn query(self: &Arc<Self>, request: ArchiveQueryRequest) -> Updates {
        self.start(async move |mut job, mut session| {
            query(&mut job, &mut session, request).await?;
            Ok(job)
        })
    }
}

pub fn check_length(sql: &str) -> Result<()> {
    if sql.len() <= MAX_SQL_BYTES {
        return Ok(());
    }
    let detail = format!("It has {} bytes; the limit is {MAX_SQL_BYTES}.", sql.len());
    Err(Error::new(Code::LIMIT_EXCEEDED, "statement is too long").detail(detail))
}

async fn query(job: &mut Job, session: &mut Session, request: ArchiveQueryRequest) -> Result<()> {
    let (archive, sql) = (job.archive.clone(), &request.sql);
    check_length(sql)?;
    select::check_words(sql, &words::words(sql))?;
    let token = cache::token(session).await?;
    for _ in 0..MAX_TRIES {
        let described = session.describe(sql).await?;
        let columns = described.columns.unwrap_or_default();
        let params = Params::new(request.params.clone(), described.params)?;
        let now = session.value("SELECT now()", &[]).await?;
        let select = Select::parse(clock::freeze(sql, &now.unwrap_or_default()))?;
        let mut plan = Plan::make(session, select, &params).await?;
        for side in &plan.sides {
            session.write(&side.create()).await?;
        }
        check_stand_ins(session, &plan, &params, &columns).await?;
        archive.host.flush_for(session, sql, &params.types).await?;

        let pin = archive.pins.take();
        let mut run = Run {
            job,
            session,
            params: &params,
            token: token.clone(),
            work_bytes: archive.settings.work_bytes,
        };
        if !take_snapshot(&mut run, &mut plan.sides).await? {
            continue;
        }
        // A successor could have acknowledged writes that the snapshot lacks.
        archive.host.ready()?;
        let fragments = plan.sides.iter().flat_map(|side| &side.fragments);
        pin.narrow(fragments.map(|fragment| fragment.id));
        for side in &mut plan.sides {
            side.table.check_readable(!side.fragments.is_empty())?;
            let pruned = prune::prune(run.session, &plan.select, side, &params).await?;
            run.job.progress.pruned += pruned as u64;
            side.check_doubts()?;
        }
        return execute(&mut run, &plan, Answer::new(columns)).await;
    }
    Err(keeps_changing())
}

/// Refuses a query that needs more of its tables than their rows.
async fn check_stand_ins(
    session: &mut Session,
    plan: &Plan,
    params: &Params,
    expected: &[Column],
) -> Result<()> {
    let relations: Vec<_> = plan.sides.iter().map(Side::all_rows).collect();
    let sql = plan.select.on_relations(&relations);
    let found = session.describe_as(&sql, &params.types).await;
    let found = found.map_err(|error| match error.code.as_str() {
        "42803" => unsupported("a column that is neither grouped nor aggregated")
            .detail(format!(
                "A primary key does not span archived rows: {}.",
                error.message
            ))
            .hint("List the column in GROUP BY."),
        _ if error.code.class() == "42" => {
            unsupported("system columns, or names that only the table itself can resolve")
                .detail(format!("On archived rows, {}.", error.message))
        }
        _ => error,
    })?;
    let found = found.columns.unwrap_or_default();
    let type_of = |column: &Column| column.type_oid;
    if found.iter().map(type_of).eq(expected.iter().map(type_of)) {
        return Ok(());
    }
    Err(unsupported("a whole row as a result").hint("Select its columns, or to_jsonb of it."))
}

/// Returns false if DDL has overtaken the plan.
async fn take_snapshot(run: &mut Run<'_>, sides: &mut [Side]) -> Result<bool> {
    // The locks come first, because a snapshot from before a rewrite would see no rows after it.
    let tables = commas(sides.iter().map(|side| &side.table.shape.name));
    let begin =
        format!("BEGIN ISOLATION LEVEL REPEATABLE READ; LOCK {tables} IN ACCESS SHARE MODE");
    run.session.batch(&begin).await?;
    for side in sides {
        if !side.table.is_unchanged(run.session).await? {
            return run.session.batch("ROLLBACK").await.map(|_| false);
        }
        side.fragments = Object::fragments(run.session, &side.table).await?;
        side.hot_rows = run.grow(&side.copy_hot()).await?;
    }
    run.session.batch("COMMIT").await.map(|_| true)
}

async fn execute(run: &mut Run<'_>, plan: &Plan, mut answer: Answer) -> Result<()> {
    let sides = &plan.sides[..];
    let has_large = sides.iter().any(|side| !side.apart().is_empty());
    let streams = plan.is_row_by_row && !has_large;
    match pairs::choose(plan, &run.job.archive.settings, has_large) {
        Some(pairs) if streams => stream(run, plan, pairs, &mut answer).await?,
        None if streams && sides.len() == 1 => {
            stream(run, plan, singles(sides), &mut answer).await?
        }
        pairs => {
            match pairs {
                Some(pairs) => run.keep_matching(plan, pairs).await?,
                None => run.keep_qualifying(sides).await?,
            }
            for side in sides {
                run.fill_large_values(side).await?;
            }
            let relations: Vec<_> = sides.iter().map(Side::all_rows).collect();
            let sql = plan.select.on_relations(&relations);
            answer.add(run, &sql, None).await?;
        }
    }
    answer.finish(run).await
}

/// Runs the user's statement on the hot rows, and then on each pair.
async fn stream(
    run: &mut Run<'_>,
    plan: &Plan,
    pairs: Vec<Pair>,
    answer: &mut Answer,
) -> Result<()> {
    let statement = |pieces: &[Option<(&Object, String)>]| {
        let relation = |side: &Side| match pieces.get(side.place) {
            Some(Some((_, staged))) => side.rows_of(staged),
            _ => side.rows_of(&side.hot()),
        };
        let relations: Vec<_> = plan.sides.iter().map(relation).collect();
        plan.select.on_relations(&relations)
    };
    answer.limit(plan.select.plain_limit().unwrap_or(u64::MAX));
    answer.add(run, &statement(&[]), None).await?;
    if answer.is_full() {
        return Ok(());
    }
    let mut subqueries = run.submit(&plan.sides, pairs)?;
    while !answer.is_full()
        && let Some(pieces) = subqueries.next().await?
    {
        let ticket = Some(&subqueries.ticket);
        answer.add(run, &statement(&pieces), ticket).await?;
        run.job.step();
    }
    Ok(())
}
