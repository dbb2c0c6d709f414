//! The one transaction that takes rows across: it changes the table and the catalog together.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use hmhybrid_value::Result;
use tokio::sync::OwnedMutexGuard;

use super::checks::{Change, check_table};
use crate::Archive;
use crate::catalog::Table;
use crate::limits::COMMIT_LOCK_WAIT;
use crate::pg::Session;

/// The right to move or restore.
#[derive(Clone)]
pub struct Writer {
    pub archive: Arc<Archive>,
    _held: Arc<OwnedMutexGuard<()>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Done,
    /// Some of the rows have changed since they were read.
    RowsChanged,
    TableChanged,
}

impl Writer {
    pub async fn wait(archive: &Arc<Archive>) -> Writer {
        archive.in_use.send_replace(true);
        Writer {
            archive: archive.clone(),
            _held: Arc::new(archive.writing.clone().lock_owned().await),
        }
    }

    /// Runs `work` with write-behind paused and the table locked against DDL, and commits. It has
    /// a task of its own, because memory must be put right even if the client goes away.
    pub async fn commit<F>(
        &self,
        mut session: Session,
        table: &Table,
        change: Change,
        work: F,
    ) -> Result<(Session, Verdict)>
    where
        F: for<'a> FnOnce(&'a mut Session) -> BoxFuture<'a, Result<Verdict>> + Send + 'static,
    {
        let (writer, table) = (self.clone(), table.clone());
        let name = table.shape.name.clone();
        let like = match change {
            Change::Delete => format!("DELETE FROM {name}"),
            Change::Insert => format!("INSERT INTO {name} DEFAULT VALUES"),
        };
        let pause = self.archive.host.pause_for(&mut session, &like).await?;
        let task = tokio::spawn(async move {
            let mut verdict = Verdict::TableChanged;
            let begin = format!(
                "BEGIN READ WRITE; {}; SET LOCAL lock_timeout = {}; LOCK {name} IN ROW EXCLUSIVE MODE",
                pause.permit(),
                COMMIT_LOCK_WAIT.as_millis()
            );
            let prepared = async {
                session.batch(&begin).await?;
                if table.is_unchanged(&mut session).await? {
                    check_table(&mut session, &table, change).await?;
                    verdict = work(&mut session).await?;
                }
                session.check_epoch(writer.archive.host.epoch()).await
            };
            if let Err(error) = prepared.await {
                // Its locks must not outlast the pause.
                let _ = session.batch("ROLLBACK").await;
                return Err(error);
            }
            let committed = session.batch("COMMIT").await.map(drop);
            pause.end(committed, session.is_idle()).await?;
            drop(writer);
            Ok((session, verdict))
        });
        task.await.unwrap_or_else(|_| Err(crate::failed_inside()))
    }
}
