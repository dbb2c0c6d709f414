//! What a request may have to wait for before memory can run it.

use std::{collections::BTreeSet, sync::Arc, time::Instant};

use hmhybrid_value::{Code, Error, Result, Type};

use super::{
    Call, Engine, Fetched,
    gate::{Gate, Place},
    memory::{Job, routes},
};
use crate::{
    journal::Pressure,
    limits::{LAG_PENALTY, TURN_WAIT},
    postgres::{
        describe::{Footprint, read_literals},
        sequence,
    },
    schema::SequenceOid,
    txn::{Checked, Misses, Param, Stop},
};

/// Why a try in memory did not end in answers.
pub enum Detour {
    Failed(Error),
    Forward,
    /// It needs a row that another transaction has locked.
    Locked,
    /// PostgreSQL has to read a parameter.
    Unread,
    /// Followed tables have to catch up.
    Stale,
    Exhausted(SequenceOid),
    Paused(Vec<Arc<Gate>>),
    Pressure(Pressure),
    /// Evicted rows have to be fetched.
    Absent(Box<Misses>),
}

impl From<Error> for Detour {
    fn from(error: Error) -> Detour {
        Detour::Failed(error)
    }
}

impl From<Stop> for Detour {
    fn from(stop: Stop) -> Detour {
        match stop {
            Stop::Failed(error) => Detour::Failed(error),
            Stop::Forward => Detour::Forward,
            Stop::Unread => Detour::Unread,
            Stop::Stale => Detour::Stale,
            Stop::Exhausted(sequence) => Detour::Exhausted(sequence),
            Stop::Locked(..) => Detour::Locked,
            Stop::Absent => Detour::Absent(Box::default()),
        }
    }
}

pub(super) enum Next {
    /// The places are held until the try is over.
    Retry(Vec<Place>),
    Forward,
    Locked,
}

impl Engine {
    pub(super) async fn take(
        self: &Arc<Self>,
        detour: Detour,
        calls: &mut [Call],
        job: &mut Job,
    ) -> Result<Next> {
        let calls = &mut calls[job.answers.len()..];
        let mut places = Vec::new();
        let helped = match detour {
            Detour::Failed(error) => return Err(error),
            Detour::Locked => {
                // The wait may be long, and the rows are not this request's alone.
                job.fetched = Fetched::default();
                return Ok(Next::Locked);
            }
            Detour::Absent(misses) => match &self.buffering {
                Some(buffering) => buffering.fetch(*misses, &mut job.fetched).await,
                None => false,
            },
            Detour::Forward => false,
            Detour::Unread => self.have_read(calls).await?,
            Detour::Exhausted(sequence) => self.reserve(sequence, calls).await,
            Detour::Stale => {
                self.catch_up(&Footprint::default()).await;
                job.fresh = true;
                true
            }
            Detour::Paused(gates) => {
                let turns = futures_util::future::join_all(gates.into_iter().map(Gate::turn)).await;
                turns
                    .into_iter()
                    .collect::<Option<_>>()
                    .map(|all| places = all)
                    .is_some()
            }
            Detour::Pressure(Pressure::Full) => self.wait_for_room().await.map(|()| true)?,
            Detour::Pressure(_) => {
                tokio::time::sleep(LAG_PENALTY).await;
                job.slowed = true;
                true
            }
        };
        Ok(if helped {
            Next::Retry(places)
        } else {
            Next::Forward
        })
    }

    async fn wait_for_room(&self) -> Result<()> {
        let deadline = tokio::time::Instant::now() + TURN_WAIT;
        let mut flushed = self.journal.flushed.subscribe();
        while self.journal.pressure(Instant::now()) == Pressure::Full {
            self.journal.hurry.notify_one();
            if tokio::time::timeout_at(deadline, flushed.changed())
                .await
                .is_err()
            {
                let backlog = self.journal.backlog();
                let (bytes, limit) = (backlog.bytes, backlog.allowed_bytes);
                return Err(Error::new(Code::BACKLOG_FULL, "could not queue the write")
                    .detail(format!(
                        "{bytes} bytes await flushing; the limit is now {limit}."
                    ))
                    .hint("Retry shortly. If this persists, see `hmhybrid status`."));
            }
        }
        Ok(())
    }

    /// Has PostgreSQL read the parameters that memory cannot. Returns whether that helped.
    async fn have_read(&self, calls: &mut [Call]) -> Result<bool> {
        let mut unread: Vec<(&mut Param, Type, String)> = Vec::new();
        {
            let state = self.state.read();
            let Ok(routes) = routes(&state.statements, calls) else {
                return Ok(false);
            };
            for (route, call) in routes.iter().zip(calls) {
                for (param, rule) in call.params.iter_mut().zip(&route.linked.plan.params) {
                    if param.admit(rule).is_none() {
                        let text = param.spell(Some(rule.ty))?.unwrap_or_default().into_owned();
                        unread.push((param, rule.ty, text));
                    }
                }
            }
        }
        let literals: Vec<(&str, Type)> = unread
            .iter()
            .map(|(_, ty, text)| (text.as_str(), *ty))
            .collect();
        let readings = read_literals(&mut *self.errands.get().await?, &literals).await?;
        for ((param, ty, _), reading) in unread.into_iter().zip(readings) {
            let Some(reading) = reading.transpose() else {
                return Ok(false);
            };
            let given = std::mem::replace(param, Param::Null);
            *param = Param::Checked(Box::new(Checked { given, ty, reading }));
        }
        Ok(true)
    }

    /// Reserves what `calls` will draw from `sequence`. If that fails, PostgreSQL can say why.
    async fn reserve(&self, sequence: SequenceOid, calls: &[Call]) -> bool {
        let _one_at_a_time = self.reserving.lock().await;
        let count = {
            let state = &mut *self.state.write();
            let Ok(routes) = routes(&state.statements, calls) else {
                return false;
            };
            let (mut tables, mut needed) = (BTreeSet::new(), 0);
            for plan in routes.iter().map(|route| &route.linked.plan) {
                let draws = plan.draws().filter(|drawn| *drawn == sequence).count();
                tables.extend(
                    plan.tables
                        .first()
                        .filter(|_| draws > 0)
                        .map(|table| table.def.oid),
                );
                needed += draws;
            }
            state
                .sequences
                .shortfall(sequence, tables, needed, Instant::now())
        };
        if count == 0 {
            return true;
        }
        let reserved =
            async { sequence::reserve(&mut *self.errands.get().await?, sequence, count).await };
        let values = reserved.await.unwrap_or_default();
        let any = !values.is_empty();
        self.state.write().sequences.supply(sequence, values);
        any
    }
}
