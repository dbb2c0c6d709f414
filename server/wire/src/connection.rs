//! One session: queue requests, then read their events in order.
//!
//! Invariant: every Sync and simple query is answered by exactly one `Ready`, so counting them
//! tells whether anything is outstanding. Once broken, a connection stays broken.

use std::collections::HashSet;
use std::{fmt, mem};

use fallible_iterator::FallibleIterator;
use hmhybrid_value::{Code, Error, Result};
use postgres_protocol::message::backend::Message;
use postgres_protocol::message::frontend;

use crate::config::Config;
use crate::event::{self, DataRow, Description, Event, Rows, TxStatus, malformed, violation};
use crate::home::Home;
use crate::link::Link;
use crate::request;
use crate::startup::{self, Canceller};

pub struct Connection {
    pub(crate) link: Link,
    canceller: Canceller,
    home: Home,
    pub(crate) status: TxStatus,
    /// `Ready` events still to come.
    awaited: usize,
    tail: Tail,
    copying: Option<Copying>,
    /// The COPY that is outstanding came with its data.
    feeding: bool,
    /// Prepared statements that may be a COPY.
    prepared_copies: HashSet<String>,
    broken: Option<Error>,
}

/// How the requests so far end. The server holds its answers back until a Sync or a Flush.
#[derive(Clone, Copy, PartialEq)]
enum Tail {
    Synced,
    Flushed,
    Open,
}

#[derive(Clone, Copy)]
enum Copying {
    In,
    Out,
}

impl Connection {
    /// Logs in by trust, password, md5 or SCRAM.
    pub async fn connect(config: &Config) -> Result<Connection> {
        Connection::open(config, false).await
    }

    /// For passing another client's messages through. See [`Connection::frame`].
    pub async fn connect_for_relay(config: &Config) -> Result<Connection> {
        Connection::open(config, true).await
    }

    async fn open(config: &Config, keep_asides: bool) -> Result<Connection> {
        let (link, canceller) = startup::connect(config, keep_asides).await?;
        Ok(Connection {
            link,
            canceller,
            home: config.home(),
            status: TxStatus::Idle,
            awaited: 0,
            tail: Tail::Synced,
            copying: None,
            feeding: false,
            prepared_copies: HashSet::new(),
            broken: None,
        })
    }

    /// Queues one statement. The server infers each parameter type that is 0 or left out.
    ///
    /// Nothing is sent before [`Connection::next`], and an `Err` leaves the queue as it was.
    pub fn queue_query(
        &mut self,
        sql: &str,
        param_types: &[u32],
        params: &[Option<&str>],
    ) -> Result<()> {
        let queue = &mut self.link.outgoing;
        request::check(queue, &[sql], param_types, params)?;
        request::parse(queue, "", sql, param_types);
        request::bind(queue, "", params);
        request::describe_portal(queue);
        request::execute(queue);
        if request::may_copy(sql) {
            request::refuse_copy(queue);
        }
        self.tail = Tail::Open;
        Ok(())
    }

    /// Queues one statement whose parameters are in binary form, and whose SQL gives their types.
    pub fn queue_binary(&mut self, sql: &str, params: &[&[u8]]) -> Result<()> {
        let queue = &mut self.link.outgoing;
        request::check_sizes(
            queue,
            &[sql],
            params.len(),
            params.iter().map(|bytes| bytes.len()).sum(),
        )?;
        request::parse(queue, "", sql, &[]);
        request::bind_binary(queue, params);
        request::execute(queue);
        self.tail = Tail::Open;
        Ok(())
    }

    /// Queues a request for `Params` and, if the statement returns rows, `Columns`.
    pub fn queue_describe(&mut self, sql: &str, param_types: &[u32]) -> Result<()> {
        let queue = &mut self.link.outgoing;
        request::check(queue, &[sql], param_types, &[])?;
        request::parse(queue, "", sql, param_types);
        request::describe_statement(queue);
        self.tail = Tail::Open;
        Ok(())
    }

    /// Queues a statement made by [`Connection::prepare`]. Its rows come without `Columns`.
    pub fn queue_prepared(&mut self, name: &str, params: &[Option<&str>]) -> Result<()> {
        let queue = &mut self.link.outgoing;
        request::check(queue, &[name], &[], params)?;
        request::bind(queue, name, params);
        request::execute(queue);
        if self.prepared_copies.contains(name) {
            request::refuse_copy(queue);
        }
        self.tail = Tail::Open;
        Ok(())
    }

    /// Ends the implicit transaction of what was queued since the last Sync.
    pub fn queue_sync(&mut self) {
        frontend::sync(&mut self.link.outgoing);
        self.awaited += 1;
        self.tail = Tail::Synced;
    }

    /// The next event, sending what is queued meanwhile. Cancel-safe.
    ///
    /// `Err` means that the connection is broken. Statements with no Sync behind them yet are
    /// answered too. With nothing outstanding, this waits until the link is lost.
    pub async fn next(&mut self) -> Result<Event> {
        if let Some(error) = &self.broken {
            return Err(error.clone());
        }
        if self.tail == Tail::Open {
            frontend::flush(&mut self.link.outgoing);
            self.tail = Tail::Flushed;
        }
        loop {
            let message = self.link.receive().await;
            match message.and_then(|message| self.interpret(message)) {
                Ok(Some(event)) => return Ok(event),
                Ok(None) => {}
                Err(error) => return Err(self.broken.insert(error).clone()),
            }
        }
    }

    /// The results up to the next `Ready`. The first failure is returned only on reaching it.
    pub async fn collect(&mut self) -> Result<Vec<Rows>> {
        let mut results = Vec::new();
        let mut current = Rows::default();
        self.until_ready(|event| {
            match event {
                Event::Columns(columns) => current.columns = columns,
                Event::Row(row) => {
                    let cells = row.cells()?.into_iter();
                    let cells = cells.map(|cell| cell.map(str::to_owned));
                    current.rows.push(cells.collect());
                }
                Event::Done(tag) => {
                    current.tag = tag;
                    results.push(mem::take(&mut current));
                }
                _ => {}
            }
            Ok(())
        })
        .await?;
        Ok(results)
    }

    /// Runs one statement. Like the methods below, it fails with 55000 while an earlier
    /// `Ready` is unread, rather than return another statement's answer.
    pub async fn query(&mut self, sql: &str, params: &[Option<&str>]) -> Result<Rows> {
        self.check_caught_up()?;
        self.queue_query(sql, &[], params)?;
        self.queue_sync();
        let last = self.collect().await?.pop();
        last.ok_or_else(|| violation("no result"))
    }

    /// Runs several statements, without parameters, in one implicit transaction.
    pub async fn batch(&mut self, sql: &str) -> Result<Vec<Rows>> {
        self.check_synced()?;
        let queue = &mut self.link.outgoing;
        request::check(queue, &[sql], &[], &[])?;
        request::simple_query(queue, sql);
        if request::may_copy(sql) {
            request::refuse_copy(queue);
        }
        self.awaited += 1;
        self.collect().await
    }

    /// Runs one `COPY ... FROM STDIN` on `data`.
    pub async fn copy_in(&mut self, sql: &str, data: &[u8]) -> Result<Rows> {
        self.check_synced()?;
        let queue = &mut self.link.outgoing;
        request::check_sizes(queue, &[sql], 0, data.len())?;
        request::simple_query(queue, sql);
        request::feed_copy(queue, data);
        self.awaited += 1;
        self.feeding = true;
        let last = self.collect().await?.pop();
        last.ok_or_else(|| violation("no result"))
    }

    /// Checks a statement without running it.
    pub async fn describe(&mut self, sql: &str) -> Result<Description> {
        self.describe_as(sql, &[]).await
    }

    /// The server infers each parameter type that is 0 or left out.
    pub async fn describe_as(&mut self, sql: &str, param_types: &[u32]) -> Result<Description> {
        self.check_caught_up()?;
        self.queue_describe(sql, param_types)?;
        self.queue_sync();
        let mut found = Description::default();
        self.until_ready(|event| {
            match event {
                Event::Params(params) => (found.params, found.columns) = (params, None),
                Event::Columns(columns) => found.columns = Some(columns),
                _ => {}
            }
            Ok(())
        })
        .await?;
        Ok(found)
    }

    /// Names a statement for [`Connection::queue_prepared`].
    pub async fn prepare(&mut self, name: &str, sql: &str) -> Result<()> {
        self.check_caught_up()?;
        request::check(&self.link.outgoing, &[name, sql], &[], &[])?;
        request::parse(&mut self.link.outgoing, name, sql, &[]);
        if request::may_copy(sql) {
            self.prepared_copies.insert(name.to_owned());
        }
        self.queue_sync();
        self.until_ready(|_| Ok(())).await
    }

    pub fn home(&self) -> Home {
        self.home
    }

    /// A longer one breaks the connection before it is read.
    pub fn limit_messages(&mut self, bytes: usize) {
        self.link.max_message_bytes = bytes;
    }

    pub fn is_encrypted(&self) -> bool {
        self.link.peer.tls.is_some()
    }

    /// Fit for another user: not broken, nothing queued or outstanding, no open transaction.
    pub fn is_idle(&self) -> bool {
        self.status() == Some(TxStatus::Idle)
    }

    /// Whether the server has hung up. Never waits, and looks only if nothing is outstanding.
    pub fn is_closed(&mut self) -> bool {
        while self.broken.is_none() && self.is_quiet() {
            let outcome = match self.link.try_receive() {
                Ok(None) => break,
                Ok(Some(message)) => self.interpret(message),
                Err(error) => Err(error),
            };
            self.broken = match outcome {
                Ok(None) => None,
                Ok(Some(Event::Failed(error))) | Err(error) => Some(error),
                Ok(Some(_)) => Some(violation("an answer to no request")),
            };
        }
        self.broken.is_some()
    }

    /// The transaction's state, or `None` if the link is broken or answers are outstanding.
    pub fn status(&self) -> Option<TxStatus> {
        (self.is_quiet() && self.broken.is_none()).then_some(self.status)
    }

    pub fn canceller(&self) -> Canceller {
        self.canceller.clone()
    }

    fn is_quiet(&self) -> bool {
        self.awaited == 0 && self.tail == Tail::Synced
    }

    fn check_caught_up(&self) -> Result<()> {
        match &self.broken {
            Some(error) => Err(error.clone()),
            None if self.awaited > 0 => Err(misuse("earlier results are unread")),
            None => Ok(()),
        }
    }

    /// After a failure the server would skip a simple query while it looks for a Sync.
    fn check_synced(&self) -> Result<()> {
        self.check_caught_up()?;
        match self.tail {
            Tail::Synced => Ok(()),
            _ => Err(misuse("queued statements lack their Sync")),
        }
    }

    /// Passes on events until the first failure, and reads on to `Ready` in any case.
    async fn until_ready(&mut self, mut take: impl FnMut(Event) -> Result<()>) -> Result<()> {
        if self.awaited == 0 && self.broken.is_none() {
            return Err(misuse("no Sync is outstanding"));
        }
        let mut outcome = Ok(());
        loop {
            match self.next().await? {
                Event::Ready(_) => return outcome,
                _ if outcome.is_err() => {}
                Event::Failed(error) => outcome = Err(error),
                event => outcome = take(event),
            }
        }
    }

    fn interpret(&mut self, message: Message) -> Result<Option<Event>> {
        Ok(Some(match message {
            Message::DataRow(body) => Event::Row(DataRow(body)),
            Message::RowDescription(body) => Event::Columns(event::columns(&body)?),
            Message::ParameterDescription(body) => {
                Event::Params(body.parameters().collect().map_err(malformed)?)
            }
            Message::EmptyQueryResponse => Event::Done(String::new()),
            Message::CommandComplete(body) => match self.copying.take() {
                None => Event::Done(body.tag().map_err(malformed)?.to_owned()),
                Some(copying) => Event::Failed(copying.refusal()),
            },
            Message::ErrorResponse(body) => {
                let error = event::server_error(&body)?;
                Event::Failed(self.copying.take().map_or(error, Copying::refusal))
            }
            Message::ReadyForQuery(body) => {
                self.awaited = self.awaited.saturating_sub(1);
                self.feeding = false;
                self.status = TxStatus::from_byte(body.status());
                Event::Ready(self.status)
            }
            Message::CopyInResponse(_) => {
                self.copying = (!self.feeding).then_some(Copying::In);
                return Ok(None);
            }
            Message::CopyOutResponse(_) => {
                self.copying = Some(Copying::Out);
                return Ok(None);
            }
            Message::ParseComplete
            | Message::BindComplete
            | Message::NoData
            | Message::CopyData(_)
            | Message::CopyDone
            | Message::NoticeResponse(_)
            | Message::NotificationResponse(_)
            | Message::ParameterStatus(_) => return Ok(None),
            _ => return Err(violation("an unexpected message")),
        }))
    }
}

impl Copying {
    fn refusal(self) -> Error {
        let (message, instead) = match self {
            Copying::In => ("COPY FROM STDIN is not supported", "INSERT"),
            Copying::Out => ("COPY TO STDOUT is not supported", "SELECT"),
        };
        Error::new(Code::NOT_SUPPORTED, message).hint(format!("Use {instead} instead."))
    }
}

fn misuse(why: &str) -> Error {
    let message = format!("connection to PostgreSQL used out of turn: {why}");
    Error::new(Code::WRONG_STATE, message)
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.link.terminate();
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Connection")
            .field("peer", &self.link.peer.address)
            .field("status", &self.status)
            .field("broken", &self.broken)
            .finish_non_exhaustive()
    }
}
