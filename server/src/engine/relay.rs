//! The exchange with PostgreSQL for one forwarded transaction.

use std::{borrow::Cow, sync::Arc};

use hmhybrid_value::{Code, Error, Result, Type, Value};
use hmhybrid_wire::{Connection, Event, rows_affected};
use tokio::sync::mpsc;

use super::Call;
use crate::{
    limits::{MAX_RESULT_BYTES, PART_BYTES, STREAM_IDLE},
    postgres::describe::outputs,
    sql::Kind,
    txn::{Answer, cell_bytes, check_count},
};

/// Takes the early rows of a large result while the rest is still being read.
pub type Parts = mpsc::Sender<Answer>;

pub struct Forwarded {
    pub sql: Arc<str>,
    pub kind: Kind,
    pub call: Call,
    /// Those of the parameters, where PostgreSQL has been asked.
    pub types: Option<Vec<Type>>,
}

impl Forwarded {
    fn spell_params(&self) -> Result<Vec<Option<Cow<'_, str>>>> {
        let params = &self.call.params;
        if let Some(types) = &self.types {
            check_count(params.len(), types.len()).map_err(|error| self.call.blame(error))?;
        }
        let ty = |at: usize| self.types.as_ref().map(|types| types[at]);
        params
            .iter()
            .enumerate()
            .map(|(at, param)| param.spell(ty(at)))
            .collect()
    }
}

/// Sends `preamble` and the statements at once, and returns the statements' answers. If it ends
/// with answers unread, the connection is not used again.
pub async fn exchange(
    conn: &mut Connection,
    preamble: &[&str],
    statements: &[Forwarded],
    parts: Option<Parts>,
) -> Result<Vec<Answer>> {
    let spelled = statements
        .iter()
        .map(Forwarded::spell_params)
        .collect::<Result<Vec<_>>>()?;
    for sql in preamble {
        conn.queue_query(sql, &[], &[])?;
    }
    for (statement, params) in statements.iter().zip(&spelled) {
        let params: Vec<Option<&str>> = params.iter().map(Option::as_deref).collect();
        conn.queue_query(&statement.sql, &[], &params)?;
    }
    conn.queue_sync();
    Ok(receive(conn, parts).await?.split_off(preamble.len()))
}

async fn receive(conn: &mut Connection, parts: Option<Parts>) -> Result<Vec<Answer>> {
    let blank = |outputs| Answer {
        outputs,
        forwarded: true,
        ..Answer::default()
    };
    let (mut verdict, mut answer, mut bytes) = (Ok(Vec::new()), blank(Arc::default()), 0);
    loop {
        match conn.next().await? {
            Event::Columns(columns) => answer.outputs = outputs(columns),
            Event::Row(row) => {
                answer.rows += 1;
                bytes += size_of::<Vec<()>>();
                for (text, output) in row.cells()?.into_iter().zip(answer.outputs.iter()) {
                    let cell = text.map_or(Value::Null, |text| cell(text, output.ty));
                    bytes += cell_bytes(&cell);
                    answer.cells.push(cell);
                }
                if let Some(parts) = parts.as_ref().filter(|_| bytes >= PART_BYTES) {
                    let next = blank(answer.outputs.clone());
                    let sent =
                        parts.send_timeout(std::mem::replace(&mut answer, next), STREAM_IDLE);
                    sent.await.map_err(|_| {
                        Error::new(Code::CANCELED, "the client stopped reading the result")
                    })?;
                    bytes = 0;
                } else if bytes > MAX_RESULT_BYTES {
                    return Err(Error::new(
                        Code::LIMIT_EXCEEDED,
                        "the result is too large for one reply",
                    )
                    .detail(format!("The limit is {MAX_RESULT_BYTES} bytes."))
                    .hint("Ask for fewer rows, or stream a read with the Query RPC."));
                }
            }
            Event::Done(tag) => {
                answer.affected = rows_affected(&tag);
                let done = std::mem::replace(&mut answer, blank(Arc::default()));
                if let Ok(answers) = &mut verdict {
                    answers.push(done);
                }
            }
            Event::Failed(error) => verdict = verdict.and(Err(error)),
            Event::Params(_) => {}
            Event::Ready(_) => return verdict,
        }
    }
}

pub(super) fn cell(text: &str, ty: Type) -> Value<'static> {
    let has_own_field = ty.is_integer() || ty.is_float() || matches!(ty, Type::Bool | Type::Bytea);
    let parsed = has_own_field.then(|| Value::parse(text, ty)).flatten();
    parsed.unwrap_or(Value::Text(text.into())).into_owned()
}
