//! The two ways to the database. Each method is one round trip on both.

use hmhybrid_client::proto::{self, call::Target, value::Kind};
use hmhybrid_client::{Call, Client, Error, Result, Rows, ToValue, Transaction};
use hmhybrid_files::Pattern;
use hmhybrid_wire::{Config, Connection, Event, TxStatus, rows_affected};

/// Runs one transaction at a time. The first calls after an end begin the next.
pub trait Session: Send {
    fn calls(&mut self, calls: Vec<Call>) -> impl Future<Output = Result<Vec<Rows>>> + Send;

    fn commit_with(&mut self, calls: Vec<Call>) -> impl Future<Output = Result<Vec<Rows>>> + Send;

    /// Does nothing if no transaction is open.
    fn rollback(&mut self) -> impl Future<Output = Result<()>> + Send;
}

/// Through hmhybrid, which must have the [`patterns`](super::patterns).
pub struct Cached {
    client: Client,
    transaction: Transaction,
}

impl Cached {
    pub fn new(client: Client) -> Cached {
        let transaction = client.begin();
        Cached {
            client,
            transaction,
        }
    }

    fn take(&mut self) -> Transaction {
        std::mem::replace(&mut self.transaction, self.client.begin())
    }
}

impl Session for Cached {
    async fn calls(&mut self, calls: Vec<Call>) -> Result<Vec<Rows>> {
        self.transaction.calls(calls).await
    }

    async fn commit_with(&mut self, calls: Vec<Call>) -> Result<Vec<Rows>> {
        self.take().commit_with(calls).await
    }

    async fn rollback(&mut self) -> Result<()> {
        self.take().rollback().await
    }
}

/// Straight on PostgreSQL, with prepared statements. Every cell comes as text.
pub struct Direct {
    connection: Connection,
    open: bool,
}

impl Direct {
    pub async fn connect(config: &Config) -> hmhybrid_wire::Result<Direct> {
        Direct::connect_with(config, &super::patterns()).await
    }

    /// For the statements of another workload.
    pub async fn connect_with(
        config: &Config,
        patterns: &[Pattern],
    ) -> hmhybrid_wire::Result<Direct> {
        let mut connection = Connection::connect(config).await?;
        for word in ["BEGIN", "COMMIT", "ROLLBACK"] {
            connection.prepare(word, word).await?;
        }
        for pattern in patterns {
            connection.prepare(&pattern.name, &pattern.sql).await?;
        }
        let open = false;
        Ok(Direct { connection, open })
    }

    async fn round_trip(&mut self, calls: Vec<Call>, end: Option<&str>) -> Result<Vec<Rows>> {
        // A transaction of one round trip needs neither BEGIN nor COMMIT.
        let whole = !self.open && end == Some("COMMIT");
        let (begins, end) = (!self.open && !whole, end.filter(|_| !whole));
        let count = calls.len();
        let sent = async {
            if begins {
                self.connection.queue_prepared("BEGIN", &[])?;
            }
            for call in calls {
                self.queue(call.into())?;
            }
            if let Some(end) = end {
                self.connection.queue_prepared(end, &[])?;
            }
            self.connection.queue_sync();
            self.results().await
        };
        let results = sent.await;
        let results = results.map_err(|error| Error::new(error.code.as_str(), &error.message))?;
        let asked_for = results.into_iter().skip(begins.into()).take(count);
        Ok(asked_for.map(Rows::from).collect())
    }

    fn queue(&mut self, call: proto::Call) -> hmhybrid_wire::Result<()> {
        let Some(Target::Statement(name)) = call.target else {
            unreachable!("the workload calls its statements by name");
        };
        let spell = |value: proto::Value| match value.kind? {
            Kind::Integer(number) => Some(number.to_string()),
            Kind::Boolean(truth) => Some(truth.to_string()),
            Kind::Text(text) => Some(text),
            _ => unreachable!("the workload binds integers, booleans and text"),
        };
        let texts: Vec<_> = call.params.into_iter().map(spell).collect();
        let params: Vec<_> = texts.iter().map(Option::as_deref).collect();
        self.connection.queue_prepared(&name, &params)
    }

    async fn results(&mut self) -> hmhybrid_wire::Result<Vec<proto::Result>> {
        let (mut results, mut rows, mut failure) = (Vec::new(), Vec::new(), None);
        loop {
            match self.connection.next().await? {
                Event::Row(row) => {
                    let values = row.cells()?.into_iter().map(ToValue::into_value).collect();
                    rows.push(proto::Row { values });
                }
                Event::Done(tag) => results.push(proto::Result {
                    rows: std::mem::take(&mut rows),
                    rows_affected: rows_affected(&tag),
                    ..Default::default()
                }),
                Event::Failed(error) => failure = Some(error),
                Event::Ready(status) => {
                    self.open = status != TxStatus::Idle;
                    return failure.map_or(Ok(results), Err);
                }
                Event::Params(_) | Event::Columns(_) => {}
            }
        }
    }
}

impl Session for Direct {
    async fn calls(&mut self, calls: Vec<Call>) -> Result<Vec<Rows>> {
        self.round_trip(calls, None).await
    }

    async fn commit_with(&mut self, calls: Vec<Call>) -> Result<Vec<Rows>> {
        self.round_trip(calls, Some("COMMIT")).await
    }

    async fn rollback(&mut self) -> Result<()> {
        if self.open {
            self.round_trip(Vec::new(), Some("ROLLBACK")).await?;
        }
        Ok(())
    }
}
