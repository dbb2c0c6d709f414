//! The exchange with PostgreSQL for one forwarded transaction.

use std::{borrow::Cow, pin::pin, sync::Arc};

use hmhybrid_value::{Code, Error, Result, Type, Value};
use hmhybrid_wire::{Event, rows_affected};
use tokio::sync::mpsc;

use crate::{
    limits::{MAX_RESULT_BYTES, PART_BYTES, STREAM_IDLE},
    postgres::{
        describe::{Footprint, outputs},
        pool::Session,
    },
    sql::Kind,
    txn::{Answer, Param, cell_bytes, check_count},
};

/// Takes the early rows of a large result while the rest is still being read.
pub type Parts = mpsc::Sender<Answer>;

pub struct Forwarded {
    pub sql: Arc<str>,
    pub kind: Kind,
    pub params: Vec<Param>,
    pub types: Option<Vec<Type>>,
}

pub struct Relay<'a> {
    pub session: Session<'a>,
    pub statements: &'a [Forwarded],
    pub footprint: &'a Footprint,
}

impl Relay<'_> {
    pub async fn read(
        mut self,
        parts: Option<Parts>,
        abandoned: impl Future<Output = ()>,
    ) -> Result<Vec<Answer>> {
        self.exchange(&[], parts, abandoned).await
    }

    /// `permit` tells the guards which tables may be written.
    pub async fn write(
        mut self,
        permit: &str,
        abandoned: impl Future<Output = ()>,
    ) -> Result<Vec<Answer>> {
        self.session.tainted = self.footprint.writes_any;
        let answers = match self.statements {
            // VACUUM, CREATE INDEX CONCURRENTLY and their like refuse a transaction block.
            [only] if only.kind == Kind::Utility => {
                self.session
                    .batch(&format!("SET hmhybrid.writer = '{permit}'"))
                    .await?;
                let answers = self.exchange(&[], None, abandoned).await;
                answers.map_err(|error| self.doubt(error))
            }
            _ => {
                let permit = format!("SET LOCAL hmhybrid.writer = '{permit}'");
                match self.exchange(&["BEGIN", &permit], None, abandoned).await {
                    Ok(answers) => {
                        let committed = self.session.batch("COMMIT").await;
                        committed
                            .map(|_| answers)
                            .map_err(|error| self.doubt(error))
                    }
                    Err(error) => {
                        // This fails if the exchange was cut short; closing rolls back then.
                        let _ = self.session.batch("ROLLBACK").await;
                        Err(error)
                    }
                }
            }
        };
        if self.session.tainted && self.session.is_idle() {
            self.session.tainted = self.session.batch("DISCARD ALL").await.is_err();
        }
        answers
    }

    /// An error at the commit is final only if PostgreSQL went on to say that it is ready.
    fn doubt(&self, error: Error) -> Error {
        if self.session.is_idle() {
            return error;
        }
        Error::new(
            Code::OUTCOME_UNKNOWN,
            "the transaction may or may not have committed",
        )
        .detail(format!("PostgreSQL gave no outcome: {}.", error.message))
        .hint("Read back whether it took effect.")
    }

    /// Sends `preamble` and the statements at once, and returns the statements' answers.
    async fn exchange(
        &mut self,
        preamble: &[&str],
        parts: Option<Parts>,
        abandoned: impl Future<Output = ()>,
    ) -> Result<Vec<Answer>> {
        if self.footprint.recalls_sequences {
            self.session.batch("DISCARD SEQUENCES").await?;
        }
        let spelled = self
            .statements
            .iter()
            .map(spell_params)
            .collect::<Result<Vec<_>>>()?;
        for sql in preamble {
            self.session.queue_query(sql, &[], &[])?;
        }
        for (statement, params) in self.statements.iter().zip(&spelled) {
            let params: Vec<Option<&str>> = params.iter().map(Option::as_deref).collect();
            self.session.queue_query(&statement.sql, &[], &params)?;
        }
        self.session.queue_sync();

        let canceller = self.session.canceller();
        let received = tokio::select! {
            received = receive(&mut self.session, parts) => received,
            () = pin!(abandoned) => Err(Error::new(Code::CANCELED, "the client went away")),
        };
        match received {
            Ok(verdict) => verdict.map(|mut answers| answers.split_off(preamble.len())),
            // The connection is left with answers unread, so it is closed and never reused.
            Err(error) => {
                tokio::spawn(canceller.cancel());
                Err(error)
            }
        }
    }
}

fn spell_params(statement: &Forwarded) -> Result<Vec<Option<Cow<'_, str>>>> {
    if let Some(types) = &statement.types {
        check_count(statement.params.len(), types)?;
    }
    let ty = |at: usize| statement.types.as_ref().map(|types| types[at]);
    statement
        .params
        .iter()
        .enumerate()
        .map(|(at, param)| param.spell(ty(at)))
        .collect()
}

/// Reads up to `Ready`. The inner error is PostgreSQL's verdict; the outer cuts the reading short.
async fn receive(session: &mut Session<'_>, parts: Option<Parts>) -> Result<Result<Vec<Answer>>> {
    let blank = |outputs| Answer {
        outputs,
        forwarded: true,
        ..Answer::default()
    };
    let (mut verdict, mut answer, mut bytes) = (Ok(Vec::new()), blank(Arc::default()), 0);
    loop {
        match session.next().await? {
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
            Event::Ready(_) => return Ok(verdict),
        }
    }
}

fn cell(text: &str, ty: Type) -> Value<'static> {
    let has_own_field = ty.is_integer() || ty.is_float() || matches!(ty, Type::Bool | Type::Bytea);
    let parsed = has_own_field.then(|| Value::parse(text, ty)).flatten();
    parsed.unwrap_or(Value::Text(text.into())).into_owned()
}
