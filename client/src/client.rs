//! The handle that applications hold.

use std::sync::Arc;
use std::{fmt, iter};

use crate::error::{Effect, INVALID_PARAMETER};
use crate::job::{Job, only_result};
use crate::lane::Lane;
use crate::limits::{MAX_PIPELINE_STEP, SPILL_CALLS, SPILL_IN_FLIGHT};
use crate::link::{DEPOSED, Transport};
use crate::proto::{self, cache_client::CacheClient};
use crate::servers::{Server, Servers};
use crate::{
    Archive, Call, Error, Isolation, Options, Result, RowStream, Rows, TraceStream, Transaction,
};

/// One connection to each of a group's servers, shared by all clones. Calls go to the leader. If a
/// connection is lost, the next call makes another.
///
/// Dropping a call's future does not undo a call that was already sent.
#[derive(Clone)]
pub struct Client(Arc<Servers>);

async fn send(server: &Server, calls: Vec<Call>, key: String) -> Result<Vec<Rows>> {
    if !key.is_empty() {
        Box::pin(server.check_keeps_keys()).await?;
    }
    let lane = server.lane_under(SPILL_IN_FLIGHT / calls.len().div_ceil(SPILL_CALLS).max(1));
    let (job, ticket) = Job::whole(calls, true, key)?;
    lane.submit([job], None).await;
    ticket.answer().await
}

impl Client {
    /// Connects to `host:port`, `http://host:port` or `https://host:port`. Several addresses,
    /// separated by commas, are those of a leader and its standbys.
    pub async fn connect(addresses: &str) -> Result<Client> {
        Client::connect_with(addresses, Options::default()).await
    }

    /// As [`connect`](Client::connect), with a token, certificates to trust, or another patience.
    pub async fn connect_with(addresses: &str, options: Options) -> Result<Client> {
        Ok(Client(Servers::connect(addresses, options).await?.into()))
    }

    /// Runs one call as a transaction of its own.
    pub async fn call(&self, call: Call) -> Result<Rows> {
        only_result(self.transaction(vec![call]).await?)
    }

    /// Runs the calls in order: all take effect, or none.
    pub async fn transaction(&self, calls: Vec<Call>) -> Result<Vec<Rows>> {
        if self.0.is_single() {
            return send(self.0.leader(), calls, String::new()).await;
        }
        Box::pin(
            self.0
                .persist(false, |server| send(server, calls.clone(), String::new())),
        )
        .await
    }

    /// As [`transaction`](Client::transaction), under an idempotency key. It is sent again after a
    /// lost reply or a failover, and takes effect once. If it already has, these are its results.
    pub async fn once(&self, key: &str, calls: Vec<Call>) -> Result<Vec<Rows>> {
        if key.is_empty() {
            let error = Error::new(INVALID_PARAMETER, "the idempotency key is empty");
            return Err(error.with_hint("Give each request a key of its own, such as a UUID."));
        }
        self.0
            .persist(true, |server| send(server, calls.clone(), key.to_owned()))
            .await
    }

    /// An interactive transaction at the database's default isolation level. Sends nothing yet.
    pub fn begin(&self) -> Transaction {
        Transaction::new(self.clone(), proto::Begin::Default)
    }

    /// As [`begin`](Client::begin), at the given level.
    pub fn begin_with(&self, isolation: Isolation) -> Transaction {
        Transaction::new(self.clone(), isolation.into())
    }

    /// Sends transactions together. They take effect in order, and each succeeds or fails alone.
    pub async fn pipeline(&self, transactions: Vec<Vec<Call>>) -> Vec<Result<Vec<Rows>>> {
        let mut jobs = Vec::with_capacity(transactions.len());
        let mut tickets = Vec::with_capacity(transactions.len());
        for calls in transactions {
            tickets.push(
                Job::whole(calls, false, String::new()).map(|(job, ticket)| {
                    jobs.push(job);
                    ticket
                }),
            );
        }
        // Pipelines on one stream wait for each other, so prefer an idle one.
        let lane = self.0.leader().lane_under(1);
        let mut jobs = jobs.into_iter().peekable();
        let mut stream = None;
        while jobs.len() > 0 {
            let mut taken = 0;
            let mut fits = |job: &Job| {
                let first = taken == 0;
                taken += job.caller.room;
                first || taken <= MAX_PIPELINE_STEP
            };
            let step: Vec<Job> = iter::from_fn(|| jobs.next_if(&mut fits)).collect();
            stream = lane.submit(step, stream).await;
            if stream.is_none() {
                break;
            }
        }
        // Whatever is left must not overtake transactions whose outcome is unknown.
        drop(jobs);
        let mut answers = Vec::with_capacity(tickets.len());
        for ticket in tickets {
            answers.push(async { ticket?.answer().await }.await);
        }
        answers
    }

    /// Runs one call and returns its rows in parts, for results too large to hold.
    pub async fn stream(&self, call: Call) -> Result<RowStream> {
        let call = &proto::Call::from(call);
        let start = |server| async move {
            let parts = ask(server, Effect::MayWrite, |mut rpc| async move {
                rpc.query(call.clone()).await
            })
            .await?;
            RowStream::start(parts, server.link.address.clone()).await
        };
        self.0.persist(false, start).await
    }

    /// Returns once every write acknowledged so far is in its table.
    pub async fn flush(&self) -> Result<()> {
        let flush = |mut rpc: Rpc| async move { rpc.flush(proto::FlushRequest {}).await };
        self.ask(Effect::Nothing, flush).await.map(drop)
    }

    /// Adds all the patterns or none. With `replace`, a taken name may get different SQL.
    pub async fn register(
        &self,
        patterns: Vec<proto::Pattern>,
        replace: bool,
    ) -> Result<Vec<proto::Statement>> {
        self.send_patterns(proto::RegisterRequest {
            patterns,
            replace,
            dry_run: false,
        })
        .await
    }

    /// Answers as [`register`](Client::register) with `replace` would, and changes nothing.
    pub async fn explain(&self, patterns: Vec<proto::Pattern>) -> Result<Vec<proto::Statement>> {
        self.send_patterns(proto::RegisterRequest {
            patterns,
            replace: true,
            dry_run: true,
        })
        .await
    }

    async fn send_patterns(
        &self,
        request: proto::RegisterRequest,
    ) -> Result<Vec<proto::Statement>> {
        let effect = if request.dry_run {
            Effect::Nothing
        } else {
            Effect::MayWrite
        };
        let request = &request;
        let register = |mut rpc: Rpc| async move { rpc.register(request.clone()).await };
        Ok(self.ask(effect, register).await?.statements)
    }

    pub async fn unregister(&self, names: Vec<String>) -> Result<()> {
        let request = &proto::UnregisterRequest { names };
        let unregister = |mut rpc: Rpc| async move { rpc.unregister(request.clone()).await };
        self.ask(Effect::MayWrite, unregister).await.map(drop)
    }

    /// The registered statements.
    pub async fn list(&self) -> Result<Vec<proto::Statement>> {
        let list = |mut rpc: Rpc| async move { rpc.list(proto::ListRequest {}).await };
        Ok(self.ask(Effect::Nothing, list).await?.statements)
    }

    /// The server's state. This is the one request that it answers before it is ready.
    pub async fn status(&self) -> Result<proto::StatusResponse> {
        let status =
            |mut rpc: Rpc| async move { rpc.status(proto::StatusRequest::default()).await };
        self.ask(Effect::Nothing, status).await
    }

    /// The references that calls make to rows and indexes, from now until the stream is dropped.
    pub async fn trace(&self) -> Result<TraceStream> {
        let server = self.0.leader();
        let trace = |mut rpc: Rpc| async move { rpc.trace(proto::TraceRequest {}).await };
        let batches = ask(server, Effect::Nothing, trace).await?;
        Ok(TraceStream::new(batches, server.link.address.clone()))
    }

    /// That of the server that leads just now.
    pub fn archive(&self) -> &Archive {
        &self.0.leader().archive
    }

    /// Where a request merges best with other callers'.
    pub(crate) fn shared_lane(&self) -> &Arc<Lane> {
        self.0.leader().lane_under(SPILL_IN_FLIGHT)
    }

    async fn ask<T, F>(&self, effect: Effect, rpc: impl Fn(Rpc) -> F) -> Result<T>
    where
        F: Future<Output = tonic::Result<tonic::Response<T>>>,
    {
        self.0
            .persist(false, |server| ask(server, effect, &rpc))
            .await
    }
}

type Rpc = CacheClient<Transport>;

async fn ask<T, F>(server: &Server, effect: Effect, rpc: impl FnOnce(Rpc) -> F) -> Result<T>
where
    F: Future<Output = tonic::Result<tonic::Response<T>>>,
{
    let link = &server.link;
    match link.while_leading(rpc(link.rpc())).await {
        Some(response) => link.unpack(response, effect),
        None => Err(Error::lost(&link.address, DEPOSED, effect)),
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Client")
            .field(&self.0.leader().link.address)
            .finish()
    }
}
