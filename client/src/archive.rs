//! Moves cold rows to the archive, queries them there, and brings them back.

use std::sync::Arc;

use tonic::{Response, Streaming};

use crate::error::Effect;
use crate::link::{Link, Transport};
use crate::proto::{self, ArchiveProgress, archive_client::ArchiveClient, archive_update::Kind};
use crate::{Call, Error, Result, Rows};

/// The archive of one server. Tables and columns are named as SQL would name them.
///
/// ```no_run
/// # use hmhybrid_client::{Call, Client};
/// # async fn example(client: Client) -> hmhybrid_client::Result<()> {
/// let archive = client.archive();
/// archive.move_rows("events", "at < '2024-01-01'", None).await?.finish().await?;
/// let call = Call::sql("SELECT count(*) FROM events WHERE kind = $1").bind("login");
/// let (rows, _progress) = archive.query(call).await?.collect().await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Archive {
    rpc: ArchiveClient<Transport>,
    address: Arc<str>,
}

#[derive(Clone, Debug)]
pub enum ArchiveUpdate {
    Progress(ArchiveProgress),
    /// Part of a query's answer. The first names the columns.
    Rows(Rows),
    /// An object that failed verification.
    Fault(Error),
}

/// Work under way. Dropping it cancels the work; a move or a restore keeps what it has finished.
#[must_use = "dropping a job cancels it"]
pub struct ArchiveJob {
    updates: Streaming<proto::ArchiveUpdate>,
    address: Arc<str>,
    effect: Effect,
    progress: ArchiveProgress,
}

impl Archive {
    pub(crate) fn new(link: &Link) -> Archive {
        let address = link.address.clone();
        let rpc = ArchiveClient::new(link.transport.clone())
            .max_decoding_message_size(proto::MAX_REPLY_BYTES);
        Archive { rpc, address }
    }

    /// Moves the rows that meet `condition`, which is SQL as it would follow WHERE. Fragments are
    /// cut along the column `order_by`, or else the primary key.
    pub async fn move_rows(
        &self,
        table: &str,
        condition: &str,
        order_by: Option<&str>,
    ) -> Result<ArchiveJob> {
        let request = proto::ArchiveMoveRequest {
            table: table.into(),
            condition: condition.into(),
            order_by: order_by.unwrap_or_default().into(),
        };
        self.job(self.rpc.clone().r#move(request).await, Effect::MayWrite)
    }

    /// Puts back the rows of these fragments, or of all if none is given.
    pub async fn restore(&self, table: &str, fragments: &[u64]) -> Result<ArchiveJob> {
        let request = proto::ArchiveRestoreRequest {
            table: table.into(),
            fragments: fragments.into(),
        };
        self.job(self.rpc.clone().restore(request).await, Effect::MayWrite)
    }

    /// Reads every object of one table or of all. The job fails if any is not sound.
    pub async fn verify(&self, table: Option<&str>) -> Result<ArchiveJob> {
        let table = table.unwrap_or_default().into();
        let request = proto::ArchiveVerifyRequest { table };
        self.job(self.rpc.clone().verify(request).await, Effect::Nothing)
    }

    /// Runs a [`Call::sql`] over hot and archived rows. Its rows are whole only if the job succeeds.
    pub async fn query(&self, call: Call) -> Result<ArchiveJob> {
        let proto::Call { target, params, .. } = call.into();
        let Some(proto::call::Target::Sql(sql)) = target else {
            let error = Error::new("0A000", "an archive query cannot be a registered statement");
            return Err(error.with_hint("Give its SQL with Call::sql."));
        };
        let request = proto::ArchiveQueryRequest { sql, params };
        self.job(self.rpc.clone().query(request).await, Effect::Nothing)
    }

    /// Every table that has archived rows or a rule; or one table, with its fragments.
    pub async fn list(&self, table: Option<&str>) -> Result<proto::ArchiveListResponse> {
        let table = table.unwrap_or_default().into();
        let request = proto::ArchiveListRequest { table };
        self.unpack(self.rpc.clone().list(request).await, Effect::Nothing)
    }

    /// Sets the table's standing age rule, or removes it.
    pub async fn set_rule(&self, table: &str, rule: Option<proto::ArchiveRule>) -> Result<()> {
        let table = table.into();
        let request = proto::ArchiveRuleRequest { table, rule };
        let response = self.rpc.clone().set_rule(request).await;
        self.unpack(response, Effect::MayWrite).map(drop)
    }

    /// Has archived values of a changed column read as literals of its present type. `fill` is
    /// its value in rows that were archived before it was added.
    pub async fn accept(
        &self,
        table: &str,
        column: &str,
        fill: Option<proto::Value>,
    ) -> Result<()> {
        let request = proto::ArchiveAcceptRequest {
            table: table.into(),
            column: column.into(),
            fill,
        };
        let response = self.rpc.clone().accept(request).await;
        self.unpack(response, Effect::MayWrite).map(drop)
    }

    fn job(
        &self,
        response: tonic::Result<Response<Streaming<proto::ArchiveUpdate>>>,
        effect: Effect,
    ) -> Result<ArchiveJob> {
        Ok(ArchiveJob {
            updates: self.unpack(response, effect)?,
            address: self.address.clone(),
            effect,
            progress: ArchiveProgress::default(),
        })
    }

    fn unpack<T>(&self, response: tonic::Result<Response<T>>, effect: Effect) -> Result<T> {
        let failed = |status| Error::from_status(&status, &self.address, effect);
        response.map(Response::into_inner).map_err(failed)
    }
}

impl ArchiveJob {
    /// `None` once the work has succeeded.
    pub async fn next(&mut self) -> Result<Option<ArchiveUpdate>> {
        while !self.progress.finished {
            let cut_short = || tonic::Status::unavailable("the stream ended early");
            let update = self.updates.message().await;
            let update = update.and_then(|update| update.ok_or_else(cut_short));
            let failed = |status| Error::from_status(&status, &self.address, self.effect);
            return Ok(Some(match update.map_err(failed)?.kind {
                Some(Kind::Progress(progress)) => {
                    self.progress = progress;
                    ArchiveUpdate::Progress(progress)
                }
                Some(Kind::Rows(rows)) => ArchiveUpdate::Rows(rows.into()),
                Some(Kind::Fault(fault)) => ArchiveUpdate::Fault(fault.into()),
                // From a later server.
                None => continue,
            }));
        }
        Ok(None)
    }

    /// The latest that [`next`](ArchiveJob::next) has met.
    pub fn progress(&self) -> ArchiveProgress {
        self.progress
    }

    /// Waits for the end, and returns the totals.
    pub async fn finish(mut self) -> Result<ArchiveProgress> {
        while self.next().await?.is_some() {}
        Ok(self.progress)
    }

    /// Waits for the end, and returns a query's whole answer with the totals.
    pub async fn collect(mut self) -> Result<(Rows, ArchiveProgress)> {
        let mut whole: Option<proto::Result> = None;
        while let Some(update) = self.next().await? {
            match (update, &mut whole) {
                (ArchiveUpdate::Rows(part), None) => whole = Some(part.into()),
                (ArchiveUpdate::Rows(part), Some(whole)) => {
                    whole.rows.extend(proto::Result::from(part).rows)
                }
                _ => {}
            }
        }
        Ok((whole.unwrap_or_default().into(), self.progress))
    }
}
