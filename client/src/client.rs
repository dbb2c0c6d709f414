//! The handle that applications hold.

use std::sync::Arc;
use std::{array, fmt, iter};

use tonic::transport::{Channel, Endpoint, Uri};

use crate::error::{CANNOT_CONNECT, Effect};
use crate::job::{Job, only_result};
use crate::lane::Lane;
use crate::limits::{
    CONNECT_TIMEOUT, CONNECTION_WINDOW_BYTES, MAX_PIPELINE_STEP, MAX_STREAMS, PING_INTERVAL,
    PING_TIMEOUT, SPILL_CALLS, SPILL_IN_FLIGHT, STREAM_WINDOW_BYTES,
};
use crate::proto::{self, cache_client::CacheClient};
use crate::{Archive, Call, Error, Isolation, Result, RowStream, Rows, TraceStream, Transaction};

/// One connection to a server, shared by all clones. If it is lost, the next call reconnects.
///
/// Dropping a call's future does not undo a call that was already sent.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    rpc: CacheClient<Channel>,
    archive: Archive,
    address: Arc<str>,
    lanes: [Arc<Lane>; MAX_STREAMS],
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.lanes.iter().for_each(|lane| lane.close());
    }
}

impl Client {
    /// Connects to `host:port` or `http://host:port`.
    pub async fn connect(address: &str) -> Result<Client> {
        let (address, uri) = parse_address(address)?;
        let channel = Endpoint::from(uri)
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .connect()
            .await
            .map_err(|error| Error::cannot_connect(&address, &error))?;
        let archive = Archive::new(channel.clone(), address.clone());
        let rpc = CacheClient::new(channel).max_decoding_message_size(proto::MAX_REPLY_BYTES);
        let lanes = array::from_fn(|_| Lane::new(rpc.clone(), address.clone()));
        Ok(Client(Arc::new(Shared {
            rpc,
            archive,
            address,
            lanes,
        })))
    }

    /// Runs one call as a transaction of its own.
    pub async fn call(&self, call: Call) -> Result<Rows> {
        only_result(self.transaction(vec![call]).await?)
    }

    /// Runs the calls in order: all take effect, or none.
    pub async fn transaction(&self, calls: Vec<Call>) -> Result<Vec<Rows>> {
        let lane = self.lane_under(SPILL_IN_FLIGHT / calls.len().div_ceil(SPILL_CALLS).max(1));
        let (job, ticket) = Job::whole(calls, true)?;
        lane.submit([job], None).await;
        ticket.answer().await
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
            tickets.push(Job::whole(calls, false).map(|(job, ticket)| {
                jobs.push(job);
                ticket
            }));
        }
        // Pipelines on one stream wait for each other, so prefer an idle one.
        let lane = self.lane_under(1);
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
        let response = self.rpc().query(proto::Call::from(call)).await;
        let parts = self.unpack(response, Effect::MayWrite)?;
        RowStream::start(parts, self.0.address.clone()).await
    }

    /// Returns once every write acknowledged so far is in its table.
    pub async fn flush(&self) -> Result<()> {
        let response = self.rpc().flush(proto::FlushRequest {}).await;
        self.unpack(response, Effect::Nothing).map(drop)
    }

    /// Adds all the patterns or none. With `replace`, a taken name may get different SQL.
    pub async fn register(
        &self,
        patterns: Vec<proto::Pattern>,
        replace: bool,
    ) -> Result<Vec<proto::Statement>> {
        let request = proto::RegisterRequest {
            patterns,
            replace,
            dry_run: false,
        };
        let response = self.rpc().register(request).await;
        Ok(self.unpack(response, Effect::MayWrite)?.statements)
    }

    /// Answers as [`register`](Client::register) with `replace` would, and changes nothing.
    pub async fn explain(&self, patterns: Vec<proto::Pattern>) -> Result<Vec<proto::Statement>> {
        let request = proto::RegisterRequest {
            patterns,
            replace: true,
            dry_run: true,
        };
        let response = self.rpc().register(request).await;
        Ok(self.unpack(response, Effect::Nothing)?.statements)
    }

    pub async fn unregister(&self, names: Vec<String>) -> Result<()> {
        let request = proto::UnregisterRequest { names };
        let response = self.rpc().unregister(request).await;
        self.unpack(response, Effect::MayWrite).map(drop)
    }

    /// The registered statements.
    pub async fn list(&self) -> Result<Vec<proto::Statement>> {
        let response = self.rpc().list(proto::ListRequest {}).await;
        Ok(self.unpack(response, Effect::Nothing)?.statements)
    }

    /// The server's state. This is the one request that it answers before it is ready.
    pub async fn status(&self) -> Result<proto::StatusResponse> {
        let response = self.rpc().status(proto::StatusRequest {}).await;
        self.unpack(response, Effect::Nothing)
    }

    /// The references that calls make to rows and indexes, from now until the stream is dropped.
    pub async fn trace(&self) -> Result<TraceStream> {
        let response = self.rpc().trace(proto::TraceRequest {}).await;
        let batches = self.unpack(response, Effect::Nothing)?;
        Ok(TraceStream::new(batches, self.0.address.clone()))
    }

    pub fn archive(&self) -> &Archive {
        &self.0.archive
    }

    /// Where a request merges best with other callers'.
    pub(crate) fn shared_lane(&self) -> &Arc<Lane> {
        self.lane_under(SPILL_IN_FLIGHT)
    }

    /// The first lane with less than `limit` in flight, or else the least busy.
    fn lane_under(&self, limit: usize) -> &Arc<Lane> {
        let lanes = || self.0.lanes.iter();
        lanes()
            .find(|lane| lane.in_flight() < limit)
            .or_else(|| lanes().min_by_key(|lane| lane.in_flight()))
            .expect("there is at least one lane")
    }

    fn rpc(&self) -> CacheClient<Channel> {
        self.0.rpc.clone()
    }

    fn unpack<T>(&self, response: tonic::Result<tonic::Response<T>>, effect: Effect) -> Result<T> {
        response
            .map(tonic::Response::into_inner)
            .map_err(|status| Error::from_status(&status, &self.0.address, effect))
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Client").field(&self.0.address).finish()
    }
}

/// Never quotes a bad address: it may be a database URL, with its password, given by mistake.
fn parse_address(address: &str) -> Result<(Arc<str>, Uri)> {
    let address = address.trim();
    let (bare, needs_port) = match address.strip_prefix("http://") {
        Some(rest) => (rest.trim_end_matches('/'), false),
        None => (address, true),
    };
    match format!("http://{bare}").parse::<Uri>() {
        Ok(uri)
            if !bare.contains(['/', '@', '?', '#'])
                && uri.host().is_some_and(|host| !host.is_empty())
                && (uri.port().is_some() || !needs_port && uri.host() == Some(bare)) =>
        {
            Ok((bare.into(), uri))
        }
        _ => Err(Error::new(CANNOT_CONNECT, "invalid server address").with_hint(
            "Give hmhybrid's gRPC address as host:port or http://host:port, such as 127.0.0.1:7432.",
        )),
    }
}
