//! Every ceiling of the client.

use std::time::Duration;

/// Addresses of one client.
pub const MAX_SERVERS: usize = 16;

/// With several addresses, each server is asked this often whether it leads.
pub const PROBE_INTERVAL: Duration = Duration::from_millis(200);

/// The wait for its answer.
pub const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

/// Between tries of a request that no server has taken.
pub const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// For how long such a request is tried, unless [`Options`](crate::Options) say otherwise.
pub const FAILOVER_WAIT: Duration = Duration::from_secs(30);

/// Pipeline streams to one server. Each opens when first needed.
pub const MAX_STREAMS: usize = 4;

/// One-request transactions queued or unanswered on one stream. Further callers wait.
pub const MAX_IN_FLIGHT: usize = 4096;

/// A larger transaction counts against [`MAX_IN_FLIGHT`] once for each part of this size. That keeps
/// them all to half of the bytes that the server reads ahead.
pub const IN_FLIGHT_UNIT_BYTES: usize = 8 << 10;

/// What the server holds for a call or a parameter, beyond its encoded size.
pub(crate) const DECODED_ITEM_BYTES: usize = 64;

/// Interactive transactions open on one stream. The first steps of further ones wait.
///
/// Later steps never wait for room, since what fills the stream may be waiting for their locks.
/// Each transaction has at most a step and a rollback unanswered, which with [`MAX_IN_FLIGHT`]
/// stays within what the server reads ahead.
pub const MAX_OPEN_TRANSACTIONS: usize = 1024;

/// Single transactions share a stream, where they merge best, until it carries this many.
pub const SPILL_IN_FLIGHT: usize = 256;

/// A transaction counts once for each this many calls there, since one core serves a stream.
pub const SPILL_CALLS: usize = 8;

/// How much of [`MAX_IN_FLIGHT`] a pipeline takes in one step.
pub const MAX_PIPELINE_STEP: usize = 1024;

/// Merging stops at this size. A larger transaction travels alone.
pub const MAX_BATCH_BYTES: usize = 1 << 20;

/// The most that a request's id and framing add to a batch.
pub(crate) const ENVELOPE_BYTES: usize = 16;

/// The encoded size of one transaction, or of one step of an interactive one.
pub const MAX_TRANSACTION_BYTES: usize = hmhybrid_proto::MAX_REQUEST_BYTES - ENVELOPE_BYTES;

/// Tries at opening a stream. The first may find a connection that died while idle.
pub const OPEN_ATTEMPTS: usize = 2;

/// The wait for a TCP connection.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A server that has been silent this long is pinged.
pub const PING_INTERVAL: Duration = Duration::from_secs(10);

/// A server that leaves a ping unanswered this long is lost.
pub const PING_TIMEOUT: Duration = Duration::from_secs(20);

/// Unread reply bytes buffered for one stream.
pub const STREAM_WINDOW_BYTES: u32 = 4 << 20;

/// Far above a stream's window, so that unread row streams do not stall other calls.
pub const CONNECTION_WINDOW_BYTES: u32 = 1 << 30;

const _: () = assert!(MAX_PIPELINE_STEP <= MAX_IN_FLIGHT);
const _: () = assert!(MAX_BATCH_BYTES <= hmhybrid_proto::MAX_REQUEST_BYTES);
