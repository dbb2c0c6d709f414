//! The statements that run in PostgreSQL: what has to happen before each, and after.

use std::sync::Arc;

use bytes::{BufMut, Bytes};
use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::TxStatus;

use super::{
    backend::Report,
    extended::STATEMENTS,
    local::cancelled,
    message::Reader,
    message::framed,
    prepared::{Bound, Origin, Portal, Prepared},
    reach::{Reach, reach, stands_alone},
    session::{Fault, Handled, Session},
};
use crate::{
    engine::Way,
    postgres::describe::{self, Footprint},
    sql,
};

impl Session<'_> {
    /// Runs what is queued for the backend, if anything is, and follows what that did.
    pub async fn drain(&mut self) -> Handled<Report> {
        if self.backend.busy {
            Box::pin(self.exchange()).await
        } else {
            Ok(Report::default())
        }
    }

    async fn exchange(&mut self) -> Handled<Report> {
        self.outlet.holds_tables = self.holds_tables();
        let report = self
            .backend
            .exchange(&mut self.outlet)
            .await
            .map_err(Fault::Fatal)?;
        self.sync_void |= report.copied_in;
        let said = |tags: &[&str]| report.tags.iter().any(|tag| tags.contains(&tag.as_str()));
        if said(&["DEALLOCATE ALL", "DISCARD ALL"]) {
            self.statements.retain(|name, _| name.is_empty());
            self.backend.prepared.retain(|name, _| name.is_empty());
            self.held_bytes[STATEMENTS] = 0;
        }
        self.tx.remote = self.backend.status() != TxStatus::Idle;
        self.tx.explicit |= self.tx.remote && said(&["BEGIN", "START TRANSACTION"]);
        if let Some(way) = &self.tx.way {
            way.after_reading().await;
            if !self.tx.remote || said(&["COMMIT"]) {
                way.settle().await;
            }
            if !self.tx.remote {
                self.end_transaction();
            }
        }
        if report.failed {
            Err(Fault::Relayed)
        } else {
            Ok(report)
        }
    }

    /// Has PostgreSQL take over the transaction, with whatever it has done in memory.
    pub async fn move_to_backend(&mut self) -> Handled {
        let way = self
            .tx
            .way
            .get_or_insert_with(|| Way::new(self.engine.clone()));
        let Some(memory) = &self.tx.memory else {
            self.backend.queue_hidden("BEGIN");
            self.tx.remote = true;
            return Ok(());
        };
        let moved = memory.move_to(self.backend.borrow(), way).await;
        self.outlet.client.out.put(self.backend.conn.take_asides());
        self.tx.remote = moved.is_ok();
        match (moved, self.backend.conn.status()) {
            (Ok(()), _) => Ok(()),
            (Err(error), None) => Err(Fault::Fatal(error)),
            (Err(error), Some(_)) => {
                self.backend
                    .conn
                    .batch("BEGIN; ROLLBACK")
                    .await
                    .map_err(Fault::Fatal)?;
                self.backend.conn.take_asides();
                Err(error.into())
            }
        }
    }

    /// Has PostgreSQL take over a transaction that failed in memory: it knows best what such a
    /// transaction still accepts.
    pub async fn share_failure(&mut self) -> Handled {
        if let Some(error) = self.tx.untold.take() {
            return Err(error.into());
        }
        if !self.tx.failed {
            return Ok(());
        }
        self.drain().await?;
        self.move_to_backend().await?;
        self.drain().await?;
        self.tx.failed = false;
        self.fail_on_backend().await.map_err(Fault::Fatal)
    }

    /// Before a Parse or Describe, which needs no transaction of its own.
    pub async fn approach_to_ask(&mut self) -> Handled {
        self.catch_up().await?;
        self.share_failure().await?;
        match &self.tx.way {
            Some(way) if self.tx.remote => Ok(way.before_snapshot().await?),
            _ => Ok(()),
        }
    }

    /// Readies PostgreSQL for `statements`. They are `alone` if they may commit by themselves.
    pub async fn approach(
        &mut self,
        statements: &[&str],
        declared: &[u32],
        alone: bool,
    ) -> Handled {
        self.catch_up().await?;
        self.share_failure().await?;
        self.engine.ready()?;
        self.outlet.note_forwarded(statements);
        statements
            .iter()
            .for_each(|sql| self.engine.log_forwarded(sql));
        let words: Vec<Vec<String>> = statements
            .iter()
            .map(|sql| sql::words(sql).collect())
            .collect();
        if words
            .iter()
            .any(|words| words.starts_with(&["prepare".into(), "transaction".into()]))
        {
            return Err(Error::new(
                Code::NOT_SUPPORTED,
                "PREPARE TRANSACTION does not go through hmhybrid",
            )
            .detail("Its writes would commit later, unseen by memory.")
            .into());
        }
        self.prepare_mentioned(&words).await?;
        let reaches: Vec<Reach> = words.iter().map(|words| reach(words)).collect();
        if reaches.contains(&Reach::Data) && !self.tx.remote {
            self.memory_environment().await?;
        }
        let in_block = self.tx.remote || self.tx.explicit || self.tx.memory.is_some() || !alone;
        if !self.tx.remote && self.tx.memory.is_some() {
            self.move_to_backend().await?;
        }

        let (engine, failed) = (self.engine, self.has_failed());
        let way = self.tx.way.get_or_insert_with(|| Way::new(engine.clone()));
        let environment = &mut self.environment;
        let prepare = async {
            for ((sql, reach), words) in statements.iter().zip(&reaches).zip(&words) {
                let footprint = match reach {
                    Reach::Session => Arc::new(Footprint {
                        taints: words.first().is_some_and(|first| {
                            ["set", "reset", "discard"].contains(&first.as_str())
                        }),
                        ..Footprint::default()
                    }),
                    Reach::Data if way.footprint.writes_any => continue,
                    Reach::Data => {
                        engine
                            .footprint_elsewhere(
                                sql,
                                declared,
                                environment.is_some_and(|known| known.names),
                            )
                            .await?
                    }
                    Reach::ReadsAny => Arc::new(Footprint {
                        reads_any: true,
                        ..Footprint::default()
                    }),
                    Reach::Anything => Arc::new(Footprint::anything()),
                };
                environment.take_if(|_| footprint.taints);
                way.footprint.merge(&footprint);
            }
            if (in_block || statements.len() > 1)
                && reaches.iter().any(|reach| *reach != Reach::Session)
            {
                way.before_snapshot().await?;
            }
            way.clear().await
        };
        let permit = tokio::select! {
            permit = prepare => permit?,
            () = self.interrupt.waits.notified() => return Err(cancelled().into()),
        };

        self.tx.may_commit = !in_block
            || words.iter().any(|words| {
                words
                    .first()
                    .is_some_and(|first| first == "commit" || first == "end")
            });
        if in_block && !self.tx.remote {
            self.move_to_backend().await?;
        }
        if !failed && std::mem::take(&mut self.stale_sequences) {
            // Better an error than the id of an earlier row.
            self.backend.queue_hidden("DISCARD SEQUENCES");
        }
        match permit {
            // PostgreSQL will refuse all but the end of the transaction or of a savepoint.
            _ if failed => {}
            Some(permit) => {
                self.backend.queue_hidden(&permit.for_session());
                self.stale_permit = true;
            }
            None if self.stale_permit => {
                self.backend
                    .queue_hidden(&engine.epoch.home.sql("RESET hmhybrid.writer"));
                self.stale_permit = in_block;
            }
            None => {}
        }
        Ok(())
    }

    /// SQL can name a statement that only the door has prepared so far. That takes an exchange of
    /// its own: after a failed Parse, PostgreSQL would skip a simple query and never answer.
    async fn prepare_mentioned(&mut self, statements: &[Vec<String>]) -> Handled {
        for pair in statements.iter().flat_map(|words| words.windows(2)) {
            if ["deallocate", "execute", "prepare"].contains(&pair[0].as_str()) {
                self.approach_to_ask().await?;
                self.backend.queue_closes();
                if let Some((statement, _)) = self.statements.get(pair[1].as_bytes()) {
                    self.backend.ensure_prepared(statement, false);
                }
                self.drain().await?;
            }
        }
        Ok(())
    }

    /// Runs the queued messages of `statements`.
    pub async fn finish_forwarded(&mut self, statements: &[&str]) -> Handled {
        self.drain().await?;
        for sql in statements {
            self.engine.learn(sql);
            if let ["deallocate", .., name] = &sql::words(sql)
                .take(3)
                .collect::<Vec<_>>()
                .iter()
                .map(String::as_str)
                .collect::<Vec<_>>()[..]
            {
                self.forget_statement(name.as_bytes());
                self.backend.prepared.remove(name.as_bytes());
            }
        }
        Ok(())
    }

    /// Due before PostgreSQL first runs a statement that the door has prepared.
    async fn confirm_outputs(&mut self, statement: &Prepared) -> Handled {
        let has_it = self.backend.prepared.get(&statement.name) == Some(&statement.id);
        if has_it
            || statement
                .outputs
                .as_ref()
                .is_none_or(|told| told.is_empty())
        {
            return Ok(());
        }
        self.approach_to_ask().await?;
        let described = self
            .backend
            .borrow()
            .describe_as(&statement.sql, &statement.declared)
            .await;
        self.outlet.client.out.put(self.backend.conn.take_asides());
        Ok(statement.check_outputs(&describe::outputs(described?.columns.unwrap_or_default()))?)
    }

    pub async fn bind_on_backend(
        &mut self,
        frame: &Bytes,
        statement: Option<Arc<Prepared>>,
        rest: &[Bytes],
    ) -> Handled<Portal> {
        // One that SQL's PREPARE made could be anything.
        let (sql, declared) = statement
            .as_ref()
            .map_or(("EXECUTE", &[][..]), |statement| {
                (&statement.sql, &statement.declared)
            });
        let mut next = rest
            .iter()
            .skip_while(|frame| matches!(frame[..], [b'D', _, _, _, _, b'P', ..]))
            .map(|frame| frame[0]);
        let alone = next.next() == Some(b'E') && (next.next() == Some(b'S') || stands_alone(sql));
        if let Some(statement) = &statement {
            self.confirm_outputs(statement).await?;
        }
        self.approach(&[sql], declared, alone).await?;
        let visible = std::mem::take(&mut self.parse_deferred);
        self.backend.queue_closes();
        statement
            .iter()
            .for_each(|statement| self.backend.ensure_prepared(statement, visible));
        self.backend.queue(frame, true);
        Ok(Portal::Remote(statement))
    }

    /// Runs in PostgreSQL a statement whose Bind the door has already answered.
    pub async fn forward_bound(&mut self, bound: &Bound, max_rows: usize) -> Handled {
        match &bound.origin {
            Origin::Query(sql) => {
                self.approach(&[sql], &[], false).await?;
                self.backend.queue_query(sql);
            }
            Origin::Bind(statement, bind) => {
                self.confirm_outputs(statement).await?;
                self.approach(&[&statement.sql], &statement.declared, false)
                    .await?;
                self.backend.ensure_prepared(statement, false);
                self.backend.queue(bind, false);
                let portal = Reader(&bind[super::message::HEADER_BYTES..]).string()?;
                let limit = (max_rows as u32).to_be_bytes();
                self.backend
                    .queue(&framed(b'E', &[portal, b"\0", &limit]), true);
            }
        }
        self.drain().await.map(drop)
    }

    pub async fn commit_on_backend(&mut self) -> Handled {
        self.drain().await?;
        // Whatever comes of it, the transaction is over.
        self.tx.explicit = false;
        if let Some(way) = self.tx.way.as_mut().filter(|way| way.footprint.is_write()) {
            way.clear().await?;
        }
        self.tx.may_commit = true;
        self.backend.queue_hidden("COMMIT");
        self.drain().await.map(drop)
    }

    pub async fn roll_back(&mut self) -> Result<()> {
        if self.tx.remote {
            // Nothing has committed, so there is nothing for memory to take.
            let way = self.tx.way.take();
            self.backend.queue_hidden("ROLLBACK");
            self.backend.exchange(&mut self.outlet).await?;
            drop(way);
        }
        self.end_transaction();
        Ok(())
    }

    /// Fails the transaction in PostgreSQL too, so that its savepoints work as they should.
    pub async fn fail_on_backend(&mut self) -> Result<()> {
        if self.backend.status() == TxStatus::InTransaction {
            let failed = self
                .backend
                .borrow()
                .batch("SELECT 'failed in hmhybrid'::integer")
                .await;
            self.outlet.client.out.put(self.backend.conn.take_asides());
            if self.backend.conn.status().is_none() {
                return failed.map(drop);
            }
        }
        Ok(())
    }
}
