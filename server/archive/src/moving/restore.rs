//! Puts the rows of fragments back into their table.

use std::sync::Arc;

use futures_util::FutureExt;
use hmhybrid_proto::ArchiveRestoreRequest;
use hmhybrid_value::{Code, Error, Result};

use super::checks::{Change, check_table};
use super::commit::{Verdict, Writer};
use crate::catalog::{Object, Table, keeps_changing};
use crate::job::{Job, Updates};
use crate::limits::MAX_TRIES;
use crate::pg::Session;
use crate::query::{Params, Run, Side};
use crate::{Archive, cache};

impl Archive {
    pub fn restore(self: &Arc<Self>, request: ArchiveRestoreRequest) -> Updates {
        self.start(async move |mut job, mut session| {
            let writer = Writer::wait(&job.archive).await;
            let table = Table::named(&mut session, &request.table).await?;
            check_table(&mut session, &table, Change::Insert).await?;
            check_no_rule(&mut session, &table).await?;
            let fragments = choose(&mut session, &table, &request.fragments).await?;
            job.progress.steps = fragments.len() as u64;
            job.report();
            // The last to leave are the first to return, since earlier ones may refer to them.
            for fragment in fragments.into_iter().rev() {
                let restored = restore(&mut job, &writer, session, table.shape.oid, fragment).await;
                session = restored.map_err(|error| job.with_progress(error))?;
                job.step();
            }
            // What this fails to delete is left for upkeep.
            let _ = job.archive.sweep(&mut session, Some(&writer)).await;
            Ok(job)
        })
    }
}

async fn check_no_rule(session: &mut Session, table: &Table) -> Result<()> {
    let sql = &session
        .home()
        .sql("SELECT rule_age FROM hmhybrid.archive_table WHERE id = $1");
    if session.value(sql, &[&table.key()]).await?.is_none() {
        return Ok(());
    }
    let message = format!(
        "the rule of {} would move the rows out again",
        table.shape.name
    );
    Err(Error::new(Code::WRONG_STATE, message)
        .hint("Remove it first, with `hmhybrid archive rule TABLE --remove`."))
}

async fn choose(session: &mut Session, table: &Table, ids: &[u64]) -> Result<Vec<Arc<Object>>> {
    let mut fragments = Object::fragments(session, table).await?;
    let mut unknown: std::collections::BTreeSet<u64> = ids.iter().copied().collect();
    fragments.retain(|fragment| ids.is_empty() || unknown.remove(&(fragment.id as u64)));
    match unknown.first() {
        None => Ok(fragments),
        Some(id) => {
            let message = format!("table {} has no fragment {id}", table.shape.name);
            Err(Error::new(Code::INVALID_PARAMETER, message)
                .hint("`hmhybrid archive list TABLE` shows those that it has."))
        }
    }
}

async fn restore(
    job: &mut Job,
    writer: &Writer,
    mut session: Session,
    oid: u32,
    fragment: Arc<Object>,
) -> Result<Session> {
    for _ in 0..MAX_TRIES {
        let table = Table::current(&mut session, oid).await?;
        let stored = table.shape.columns.iter();
        let stored = stored.filter(|column| column.seen.generated.is_none());
        let mut side = Side::new(0, table.clone(), "t", stored.map(|c| c.id).collect());
        side.fragments.push(fragment.clone());
        side.check_doubts()?;
        session.write(&side.create()).await?;
        let mut fetching = Job::unwatched(job.archive.clone());
        let mut run = Run {
            job: &mut fetching,
            token: cache::token(&mut session).await?,
            session: &mut session,
            params: &Params::default(),
            // One fragment and its large values have a limit of their own.
            work_bytes: u64::MAX,
        };
        run.keep_qualifying(std::slice::from_ref(&side)).await?;
        run.fill_large_values(&side).await?;

        let leaving = fragment.clone();
        let committed = writer.commit(session, &table, Change::Insert, move |session| {
            async move { insert(session, &side, &leaving).await }.boxed()
        });
        let context =
            |error: Error| error.context(format!("could not restore {}", fragment.name()));
        let verdict;
        (session, verdict) = committed.await.map_err(context)?;
        if verdict == Verdict::Done {
            let progress = &mut job.progress;
            progress.rows += fragment.rows;
            progress.fragments += 1;
            progress.large_values += fetching.progress.large_values;
            progress.bytes += fetching.progress.bytes;
            return Ok(session);
        }
    }
    Err(keeps_changing())
}

async fn insert(session: &mut Session, side: &Side, fragment: &Object) -> Result<Verdict> {
    fragment.turn(session, "live", "dead").await?;
    let (name, rows) = (&side.table.shape.name, side.rows_of(&side.kept()));
    let sql = match side.list(&[]).as_str() {
        "" => format!("INSERT INTO {name} {rows}"),
        list => format!("INSERT INTO {name} ({list}) OVERRIDING SYSTEM VALUE {rows}"),
    };
    let inserted = session.run(&sql, &[]).await?.affected();
    if inserted != fragment.rows {
        let message = format!("{inserted} rows would return, not {}", fragment.rows);
        return Err(Error::new(Code::CORRUPT, message).hint("They all stay in the archive."));
    }
    Ok(Verdict::Done)
}
