//! Moves rows to the archive, and back, a fragment at a time.
//!
//! A move lists rows by their place and version, and then for each batch: reads them, records the
//! objects as pending, writes them, reads them back, and commits. The commit deletes just the
//! versions that were read. If any has changed, it deletes none, and the batch starts again without.
//! Crash: until the commit the rows are in their table, and upkeep deletes the pending objects.

mod batch;
mod checks;
mod commit;
mod list;
mod restore;

use std::sync::Arc;

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use hmhybrid_proto::ArchiveMoveRequest;
use hmhybrid_value::{Code, Error, Result};

pub use checks::{Change, check_table};
pub use commit::Writer;

use crate::catalog::{Object, Shelf, Table, keeps_changing};
use crate::job::{Job, Updates};
use crate::limits::{MAX_LISTED_ROWS, MAX_PASSES, MAX_REWRITES, MAX_TRIES};
use crate::pg::Session;
use crate::query::{check_length, words};
use crate::{Archive, off_thread};
use batch::{Batch, Parcel, is_listed, unlist};
use checks::check_references;
use commit::Verdict;

/// The temporary table that lists the rows.
const LEAVING: &str = "pg_temp.hmhybrid_leaving";

/// Which rows to move.
pub struct Order {
    pub oid: u32,
    pub condition: String,
    /// The id of the column along which to cut fragments.
    pub column: Option<i32>,
}

impl Archive {
    pub fn move_rows(self: &Arc<Self>, request: ArchiveMoveRequest) -> Updates {
        self.start(async move |mut job, mut session| {
            check_length(&request.condition)?;
            let words = words::words(&request.condition);
            if !words::is_enclosed(&words) {
                return Err(
                    Error::new(Code::SYNTAX_ERROR, "the condition is not one expression")
                        .hint("Write it as it would follow WHERE. To move every row, write true."),
                );
            }
            let table = Table::named(&mut session, &request.table).await?;
            check_table(&mut session, &table, Change::Delete).await?;
            let table = table.enrol(&mut session).await?;
            let column = match request.order_by.as_str() {
                "" => None,
                name => Some(table.column_named(&mut session, name).await?.id),
            };
            let order = Order {
                oid: table.shape.oid,
                condition: words::text(&request.condition, &words).to_owned(),
                column,
            };
            let writer = Writer::wait(&job.archive).await;
            let moved = move_rows(&mut job, &writer, session, &order).await;
            moved.map_err(|error| job.with_progress(error))?;
            Ok(job)
        })
    }
}

pub async fn move_rows(
    job: &mut Job,
    writer: &Writer,
    mut session: Session,
    order: &Order,
) -> Result<()> {
    let archive = &*writer.archive;
    check_store(archive, &mut session).await?;
    let (mut passes, mut tries) = (0, 0);
    'pass: while tries < MAX_TRIES {
        tries += 1;
        let table = Table::current(&mut session, order.oid).await?;
        check_table(&mut session, &table, Change::Delete).await?;
        let Some(batches) = list::list(archive, &mut session, &table, order).await? else {
            continue;
        };
        Object::check_room(&mut session, &table, batches.len()).await?;
        job.progress.steps = job.progress.steps_done + batches.len() as u64;
        job.report();
        let moved_before = job.progress.rows;
        for listed in &batches {
            let verdict;
            (session, verdict) = move_batch(job, writer, session, &table, listed.batch).await?;
            match verdict {
                Verdict::TableChanged => continue 'pass,
                Verdict::Done => tries = 0,
                Verdict::RowsChanged => {}
            }
            job.step();
        }
        let listed: u64 = batches.iter().map(|listed| listed.rows).sum();
        let moved = job.progress.rows - moved_before;
        job.progress.rows_left = listed - moved;
        let has_more = listed == MAX_LISTED_ROWS && moved > 0;
        (passes, tries) = (passes + usize::from(!has_more), 0);
        if !has_more && (moved == listed || passes == MAX_PASSES) {
            // What this fails to delete is left for upkeep.
            let _ = archive.sweep(&mut session, Some(writer)).await;
            return Ok(());
        }
    }
    Err(keeps_changing())
}

/// Keeps the archive in one place, even if a relative path has come to mean another.
async fn check_store(archive: &Archive, session: &mut Session) -> Result<()> {
    let sql = &session
        .home()
        .sql("SELECT * FROM hmhybrid.archive_object WHERE state = 'live' ORDER BY id DESC LIMIT 1");
    match session.all::<Object>(sql, &[]).await?.pop() {
        Some(last) if last.store != archive.store.location => {
            let present = archive.store.check_present(&last).await;
            present.map_err(|error| error.context("the store lacks the archive so far"))
        }
        _ => Ok(()),
    }
}

async fn move_batch(
    job: &mut Job,
    writer: &Writer,
    mut session: Session,
    table: &Table,
    number: u64,
) -> Result<(Session, Verdict)> {
    let archive = &writer.archive;
    for _ in 0..=MAX_REWRITES {
        let batch = match Batch::read(&mut session, table, number).await? {
            None => return Ok((session, Verdict::TableChanged)),
            Some(batch) if batch.rows == 0 => break,
            Some(batch) => batch,
        };
        let (mut shelf, shared) = (Shelf::find(&mut session).await?, archive.clone());
        let mut parcels = off_thread(move || batch.pack(&shared, &mut shelf)).await??;
        let objects: Vec<_> = parcels
            .iter_mut()
            .map(|parcel| &mut parcel.object)
            .collect();
        Object::announce(&mut session, table, archive.host.epoch(), objects).await?;
        let written = stream::iter(parcels).map(|parcel| write(archive.clone(), parcel));
        // A tape takes objects one after another, in the order of their positions.
        let lanes = archive.device.platters.map_or(archive.device.drives, |_| 1);
        let objects: Vec<Object> = written.buffered(lanes).try_collect().await?;

        let fragment = objects.last().expect("a batch has a fragment").clone();
        let (rows, leaving) = (fragment.rows, table.clone());
        let committed = writer.commit(session, table, Change::Delete, move |session| {
            async move { delete(session, &leaving, number, &fragment).await }.boxed()
        });
        let verdict;
        (session, verdict) = committed.await?;
        if verdict == Verdict::Done {
            objects.iter().for_each(|object| job.count(object));
            job.progress.rows += rows;
        }
        if verdict != Verdict::RowsChanged {
            return Ok((session, verdict));
        }
    }
    Ok((session, Verdict::RowsChanged))
}

async fn write(archive: Arc<Archive>, parcel: Parcel) -> Result<Object> {
    archive.store.write(&parcel.object, parcel.bytes).await?;
    if archive.store.read(&parcel.object).await? != parcel.contents {
        let message = format!(
            "{} reads back other than it was written",
            parcel.object.name()
        );
        return Err(Error::new(Code::CORRUPT, message).hint("Its rows stay in their table."));
    }
    Ok(parcel.object)
}

async fn delete(
    session: &mut Session,
    table: &Table,
    batch: u64,
    fragment: &Object,
) -> Result<Verdict> {
    let (name, listed) = (&table.shape.name, is_listed(batch));
    // The row locks also keep new references away. A row that somebody holds is not cold.
    let held = format!("FROM {name} t, {LEAVING} l WHERE {listed} FOR UPDATE OF t SKIP LOCKED");
    if session.run(&unlist(batch, &held), &[]).await?.affected() > 0 {
        fragment.turn(session, "pending", "dead").await?;
        return Ok(Verdict::RowsChanged);
    }
    check_references(session, table, Some(batch)).await?;
    let sql = format!("DELETE FROM {name} t USING {LEAVING} l WHERE {listed}");
    let deleted = session.run(&sql, &[]).await?.affected();
    if deleted != fragment.rows {
        let message = format!(
            "{deleted} rows of {name} would leave, not {}",
            fragment.rows
        );
        return Err(Error::new(Code::INTERNAL, message).hint("They all stay in the table."));
    }
    fragment.turn(session, "pending", "live").await?;
    Ok(Verdict::Done)
}
