//! Sends a statement's rows to the client as PostgreSQL produces them.

use std::pin::pin;

use hmhybrid_proto::{self as pb, archive_update::Kind as Update, value::Kind};
use hmhybrid_value::{Result, Type, Value};
use hmhybrid_wire::{Column, Event};
use tokio::time::timeout;

use super::gather::Run;
use crate::cache::Ticket;
use crate::limits::{PART_BYTES, PAUSE_AFTER};

/// What a value takes in a message besides its contents.
const CELL_BYTES: usize = size_of::<pb::Value>();

pub struct Answer {
    types: Vec<Type>,
    /// Until the first part has been sent.
    columns: Option<Vec<pb::Column>>,
    /// How many more rows the client wants.
    room: u64,
}

impl Answer {
    pub fn new(columns: Vec<Column>) -> Answer {
        let describe = |column: Column| pb::Column {
            name: column.name,
            type_oid: column.type_oid,
            type_name: String::new(),
        };
        Answer {
            types: (columns.iter().map(|c| Type::from_oid(c.type_oid))).collect(),
            columns: Some(columns.into_iter().map(describe).collect()),
            room: u64::MAX,
        }
    }

    pub fn limit(&mut self, rows: u64) {
        self.room = rows;
    }

    pub fn is_full(&self) -> bool {
        self.room == 0
    }

    /// `ticket` is that of the subqueries still to come, if there are any.
    pub async fn add(
        &mut self,
        run: &mut Run<'_>,
        sql: &str,
        ticket: Option<&Ticket>,
    ) -> Result<()> {
        run.params.queue(run.session, sql)?;
        run.session.queue_sync();
        let (mut rows, mut bytes) = (Vec::new(), 0);
        loop {
            match run.session.next().await? {
                Event::Row(row) if !self.is_full() => {
                    let cells = row.cells()?.into_iter().zip(&self.types);
                    let values = cells.map(|(text, ty)| value(text, *ty)).collect();
                    rows.push(pb::Row { values });
                    self.room -= 1;
                    bytes += row.len_bytes() + CELL_BYTES * (1 + self.types.len());
                    if bytes >= PART_BYTES {
                        self.send(run, std::mem::take(&mut rows), ticket).await?;
                        bytes = 0;
                    }
                }
                Event::Failed(error) => return Err(error),
                Event::Ready(_) if rows.is_empty() => return Ok(()),
                Event::Ready(_) => return self.send(run, rows, ticket).await,
                _ => {}
            }
        }
    }

    /// An answer without rows still names its columns.
    pub async fn finish(mut self, run: &mut Run<'_>) -> Result<()> {
        match self.columns {
            Some(_) => self.send(run, Vec::new(), None).await,
            None => Ok(()),
        }
    }

    async fn send(
        &mut self,
        run: &mut Run<'_>,
        rows: Vec<pb::Row>,
        ticket: Option<&Ticket>,
    ) -> Result<()> {
        run.job.progress.rows += rows.len() as u64;
        let mut sent = pin!(run.job.send(Update::Rows(pb::Result {
            rows,
            rows_affected: 0,
            columns: self.columns.take().unwrap_or_default(),
            forwarded: true,
            repeated: false,
        })));
        if let Ok(outcome) = timeout(PAUSE_AFTER, &mut sent).await {
            return outcome;
        }
        ticket.inspect(|ticket| ticket.set_paused(true));
        sent.await?;
        ticket.inspect(|ticket| ticket.set_paused(false));
        Ok(())
    }
}

fn value(text: Option<&str>, ty: Type) -> pb::Value {
    let has_own_field = ty.is_integer() || ty.is_float() || matches!(ty, Type::Bool | Type::Bytea);
    let kind = |text: &str| match has_own_field.then(|| Value::parse(text, ty)).flatten() {
        Some(Value::Bool(flag)) => Kind::Boolean(flag),
        Some(Value::Int(n)) => Kind::Integer(n),
        Some(Value::Float(x)) => Kind::Real(x),
        Some(Value::Bytes(bytes)) => Kind::Blob(bytes.into_owned()),
        _ => Kind::Text(text.to_owned()),
    };
    pb::Value {
        kind: text.map(kind),
    }
}
