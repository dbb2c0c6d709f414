//! Work that streams its updates to a client, and stops when the client goes away.

use std::sync::Arc;

use futures_util::stream::{self, BoxStream, StreamExt};
use hmhybrid_proto::archive_update::Kind;
use hmhybrid_proto::{ArchiveProgress, ArchiveUpdate};
use hmhybrid_value::{Code, Error, Result};
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::Archive;
use crate::catalog::Object;
use crate::limits::{MAX_JOBS, MAX_WAITING_UPDATES, STREAM_IDLE, TURN_WAIT};
use crate::pg::Session;

/// Ends with an error, or with progress that is `finished`. Dropping it cancels the job.
pub type Updates = BoxStream<'static, Result<ArchiveUpdate>>;

pub struct Job {
    pub archive: Arc<Archive>,
    pub progress: ArchiveProgress,
    updates: mpsc::Sender<Kind>,
}

impl Job {
    /// One whose progress nobody follows.
    pub fn unwatched(archive: Arc<Archive>) -> Job {
        Job {
            archive,
            progress: ArchiveProgress::default(),
            updates: mpsc::channel(1).0,
        }
    }

    /// Sends the progress, unless the client is behind.
    pub fn report(&self) {
        let _ = self.updates.try_send(Kind::Progress(self.progress));
    }

    pub fn step(&mut self) {
        self.progress.steps_done += 1;
        self.report();
    }

    pub fn count(&mut self, object: &Object) {
        self.progress.bytes += object.bytes;
        match object.fragment {
            None => self.progress.fragments += 1,
            Some(_) => self.progress.large_values += 1,
        }
    }

    /// Tells what a move or a restore had done before it failed.
    pub fn with_progress(&self, error: Error) -> Error {
        let done = format!("The {} rows before this are done.", self.progress.rows);
        let detail = format!("{} {done}", error.detail);
        match self.progress.rows {
            0 => error,
            _ => error.detail(detail.trim_start()),
        }
    }

    pub async fn send(&self, update: Kind) -> Result<()> {
        let sent = self.updates.send_timeout(update, STREAM_IDLE).await;
        sent.map_err(|_| Error::new(Code::CANCELED, "the client stopped reading the result"))
    }
}

impl Archive {
    /// `work` returns the job that it was given.
    pub(crate) fn start<F>(
        self: &Arc<Self>,
        work: impl FnOnce(Job, Session) -> F + Send + 'static,
    ) -> Updates
    where
        F: Future<Output = Result<Job>> + Send,
    {
        let (updates, early) = mpsc::channel(MAX_WAITING_UPDATES);
        let job = Job {
            updates,
            ..Job::unwatched(self.clone())
        };
        let archive = self.clone();
        // The task ends with the stream.
        let mut task = JoinSet::new();
        task.spawn(async move {
            let run = async {
                let (_place, session) = archive.admit().await?;
                Ok(work(job, session).await?.progress)
            };
            archive.unless_closing(run).await
        });
        let last = stream::once(async move {
            let ended = task.join_next().await.and_then(Result::ok);
            let progress = ended.unwrap_or_else(|| Err(crate::failed_inside()))?;
            Ok(Kind::Progress(ArchiveProgress {
                finished: true,
                ..progress
            }))
        });
        let early = stream::unfold(early, async |mut early| {
            Some((Ok(early.recv().await?), early))
        });
        let update = |kind: Result<Kind>| Ok(ArchiveUpdate { kind: Some(kind?) });
        early.chain(last).map(update).boxed()
    }

    /// A place among the jobs, and the connection that goes with it.
    pub(crate) async fn admit(&self) -> Result<(OwnedSemaphorePermit, Session)> {
        self.host.ready()?;
        let busy = || {
            Error::new(Code::BACKLOG_FULL, "the archive is busy")
                .detail(format!("It runs {MAX_JOBS} requests at a time."))
                .hint("Retry once some have ended.")
        };
        let _waiting = self.waiting.try_acquire().map_err(|_| busy())?;
        let place = timeout(TURN_WAIT, self.places.clone().acquire_owned()).await;
        let place = place.ok().and_then(Result::ok).ok_or_else(busy)?;
        Ok((place, Session::open(&self.config).await?))
    }

    pub(crate) async fn unless_closing<T>(
        &self,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let mut closing = self.closing.subscribe();
        tokio::select! {
            biased;
            _ = closing.wait_for(|closing| *closing) => {
                Err(Error::new(Code::NOT_READY, "the server is stopping").hint("Retry once it is back."))
            }
            outcome = work => outcome,
        }
    }
}
