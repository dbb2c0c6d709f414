//! Describing and running a portal, in memory or in PostgreSQL.

use bytes::Bytes;
use hmhybrid_value::{Code, Error};
use pgwire::messages::extendedquery::PortalSuspended;

use super::{
    codec,
    extended::PORTALS,
    local::tag,
    message::Formats,
    prepared::Portal,
    reply,
    session::{Handled, Session},
};
use crate::txn::{Answer, cell_bytes};

fn no_unnamed_portal() -> Error {
    Error::new(Code::UNKNOWN_PORTAL, "portal \"\" does not exist")
}

impl Session<'_> {
    pub async fn describe_portal(&mut self, frame: &Bytes, name: &[u8]) -> Handled {
        let bound = match self.portals.get(name) {
            Some(Portal::Control(_)) => None,
            Some(
                Portal::Ready(bound, _) | Portal::Suspended(bound, ..) | Portal::Finished(bound),
            ) => Some(bound.clone()),
            None if name.is_empty() => return Err(no_unnamed_portal().into()),
            Some(Portal::Remote(_)) | None => return self.pass_on(frame).await,
        };
        self.drain().await?;
        match bound.filter(|bound| !bound.found.compiled.signature.outputs.is_empty()) {
            Some(bound) => {
                self.check_alive()?;
                reply::columns(
                    self.out(),
                    &bound.found.compiled.signature.outputs,
                    &bound.formats,
                )
            }
            None => reply::columns(self.out(), &[], &Formats::default()),
        }
        Ok(())
    }

    /// Queues a message about a portal that PostgreSQL has, or knows best to be missing.
    pub async fn pass_on(&mut self, frame: &Bytes) -> Handled {
        self.run_queue(false).await?;
        self.share_failure().await?;
        self.backend.queue(frame, true);
        Ok(())
    }

    pub async fn execute(&mut self, frame: &Bytes, name: &[u8], max_rows: usize) -> Handled {
        let statement = match self.portals.get(name) {
            Some(Portal::Control(control)) => return self.control(*control).await,
            Some(Portal::Remote(statement)) => statement.clone(),
            None if name.is_empty() => return Err(no_unnamed_portal().into()),
            None => None,
            Some(_) => return self.execute_locally(name, max_rows).await,
        };
        self.pass_on(frame).await?;
        Box::pin(self.finish_forwarded(&Vec::from_iter(
            statement.iter().map(|statement| statement.sql.as_str()),
        )))
        .await
    }

    async fn execute_locally(&mut self, name: &[u8], max_rows: usize) -> Handled {
        self.drain().await?;
        let portal = self.portals.get_mut(name).expect("the caller found it");
        let (Portal::Ready(bound, _) | Portal::Suspended(bound, ..) | Portal::Finished(bound)) =
            &*portal
        else {
            unreachable!("the caller dealt with the others");
        };
        let bound = bound.clone();
        let (answer, sent) = match std::mem::replace(portal, Portal::Finished(bound.clone())) {
            Portal::Ready(_, call)
                if max_rows == 0 || bound.found.compiled.signature.outputs.is_empty() =>
            {
                self.enqueue(bound, call)?;
                return if self.queue_is_long() {
                    self.run_queue(false).await
                } else {
                    Ok(())
                };
            }
            Portal::Ready(_, call) => {
                self.run_queue(false).await?;
                self.check_alive()?;
                self.note_draws(&bound);
                self.outlet.note_statement(|| call.target.clone());
                let mut tried = self.try_in_memory(&mut [call], false).await;
                tried.finished?;
                let Some(answer) = tried.answers.pop() else {
                    self.portals.insert(name.into(), Portal::Remote(None));
                    return Box::pin(self.forward_bound(&bound, max_rows)).await;
                };
                self.hold(
                    PORTALS,
                    if answer.rows > max_rows {
                        answer.cells.iter().map(cell_bytes).sum()
                    } else {
                        0
                    },
                )?;
                (answer, 0)
            }
            Portal::Suspended(_, answer, sent) => (answer, sent),
            _ if bound.found.compiled.signature.outputs.is_empty() => {
                self.check_alive()?;
                let message = format!("portal \"{}\" cannot be run", String::from_utf8_lossy(name));
                return Err(Error::new(Code::PORTAL_SPENT, message).into());
            }
            _ => (Answer::default(), 0),
        };
        self.check_alive()?;
        let (width, left) = (answer.outputs.len(), answer.rows - sent);
        let count = if max_rows == 0 {
            left
        } else {
            left.min(max_rows)
        };
        codec::rows(
            self.out(),
            &answer.cells[sent * width..(sent + count) * width],
            &answer.outputs,
            &bound.formats,
        );
        // Like PostgreSQL, it does not look ahead to see that the last row has gone.
        if max_rows > 0 && count == max_rows {
            reply::put(self.out(), PortalSuspended::new());
            self.portals
                .insert(name.into(), Portal::Suspended(bound, answer, sent + count));
        } else {
            reply::complete(self.out(), tag(&bound, count as u64, count));
        }
        Ok(())
    }
}
