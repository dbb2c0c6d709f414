//! Every ceiling and fixed interval of the server. docs/guarantees.md lists those users can meet.

use std::{ops::RangeInclusive, time::Duration};

const MIB: usize = 1 << 20;

// Requests.
pub const MAX_CALLS: usize = 10_000;
pub use hmhybrid_proto::MAX_SQL_BYTES;
pub const MAX_NAME_BYTES: usize = 128;
pub const MAX_PATTERNS: usize = 10_000;
/// All results of one transaction, counting [`CELL_BYTES`] for each value besides its contents.
pub const MAX_RESULT_BYTES: usize = 64 * MIB;
pub const CELL_BYTES: usize = 32;
/// A forwarded row as text, in which a `bytea` takes twice its size.
pub const MAX_ROW_BYTES: usize = 2 * hmhybrid_proto::MAX_REPLY_BYTES;
/// One part of a streamed result, or a batch of replies that became due all at once.
pub const PART_BYTES: usize = MIB;
/// Replies leave once this much is due, so that the client works on them while the rest are made.
pub const WAVE_BYTES: usize = 16 << 10;
/// Parts of a streamed result that wait for the client.
pub const MAX_WAITING_PARTS: usize = 2;
/// A client that reads nothing of a streamed result for this long loses it.
pub const STREAM_IDLE: Duration = Duration::from_secs(60);
/// A Pipeline stream is not read while this many requests, or bytes, await their reply.
pub const MAX_PIPELINED_REQUESTS: usize = 8192;
pub const MAX_PIPELINED_BYTES: usize = 64 * MIB;
/// Error text in gRPC trailers, which clients cap at about 8 kB in all.
pub const MAX_ERROR_FIELD_BYTES: usize = 600;

// Idempotency keys.
pub const MAX_KEY_BYTES: usize = 128;
/// The answers of a keyed write, as they are stored.
pub const MAX_RECEIPT_BYTES: usize = MIB;
/// In one window. Under a memory limit, they take at most [`KEYS_PART`].
pub const MAX_KEYS: usize = 8_000_000;
pub const KEYS_PART: f64 = 1.0 / 16.0;
/// The most that a set takes for each hash.
pub const KEY_BYTES: usize = 21;
/// Keys are forgotten in this many steps to a window.
pub const KEY_GENERATIONS: u32 = 8;
/// Receipts deleted by one statement.
pub const EXPIRE_ROWS: u64 = 20_000;

// All doors.
/// The default of the setting `max_clients`.
pub const MAX_CLIENTS: usize = 4096;
/// For a TLS handshake, a login, or a whole HTTP exchange.
pub const LOGIN_WAIT: Duration = Duration::from_secs(20);
pub const TOKEN_BYTES: RangeInclusive<usize> = 16..=512;
/// RPCs at once on one gRPC connection. A client queues the rest.
pub const MAX_RPCS: u32 = 1024;
/// A silent gRPC client is pinged after this long, and has as long again to answer.
pub const PING_INTERVAL: Duration = Duration::from_secs(60);
pub const MAX_HTTP_CLIENTS: usize = 64;
pub const MAX_HTTP_HEAD_BYTES: usize = 16 << 10;
/// On the status page.
pub const MAX_SHOWN_STATEMENTS: usize = 500;
pub const MAX_SHOWN_SQL_BYTES: usize = 2000;

// The log of slow and forwarded statements.
pub const MAX_LOGGED_SQL_BYTES: usize = 1000;
pub const MAX_LOGGED_PER_SECOND: u32 = 100;

// The PostgreSQL door. Each client holds a connection to PostgreSQL, whose own limit comes first.
pub const MAX_MESSAGE_BYTES: usize = 64 * MIB;
/// Keywords, names and semicolons in one message, each of which takes memory of its own.
pub const MAX_MESSAGE_WORDS: usize = 2_000_000;
/// For messages that carry no SQL or data, as in PostgreSQL.
pub const MAX_SMALL_MESSAGE_BYTES: usize = 10_000;
/// Messages are taken up at a Sync, or once this much has arrived without one.
pub const BATCH_BYTES: usize = MIB;
/// Replies are sent when no more requests are waiting, or once they are this large.
pub const REPLY_BYTES: usize = 256 << 10;
/// Of each, for one client, and of all their messages and suspended results together.
pub const MAX_PREPARED: usize = 10_000;
pub const MAX_PREPARED_BYTES: usize = 256 * MIB;
/// Plans of patterns for the parameter types that clients declare.
pub const MAX_VARIANTS: usize = 10_000;
pub const MAX_LESSONS: usize = 10_000;
pub const MAX_LESSON_BYTES: usize = 16 << 10;
/// A literal that has stayed the same this often is taken for a constant.
pub const LESSON_CONSTANT_COUNT: u64 = 10;
pub const LESSON_INTERVAL: Duration = Duration::from_secs(1);

// What memory takes on. Anything larger is forwarded.
pub const MAX_PLANNED_TOKENS: usize = 4096;
pub const MAX_EXPR_DEPTH: usize = 64;
/// Tables in one statement, counting each mention and those of its subqueries.
pub const MAX_SOURCES: usize = 12;
/// Rows that one transaction may examine, which bounds how long it holds the store's lock.
pub const MAX_VISITED_ROWS: usize = 2_000_000;
/// Rows that an interactive transaction may have written. Each of its steps applies them anew.
pub const MAX_OPEN_ROWS: usize = 2000;
pub const MAX_OPEN_LOCKS: usize = 100_000;
pub const MAX_TRANSACTION_BYTES: usize = 16 * MIB;
/// Safely below the 2,704 bytes at which PostgreSQL can refuse an index entry.
pub const MAX_INDEXED_BYTES: usize = 2000;
/// What PostgreSQL may add to the text of each element of an array or a jsonb value.
pub const INDEXED_ELEMENT_BYTES: usize = 16;
/// With more columns, a row might not fit one of PostgreSQL's pages.
pub const MAX_OWNED_COLUMNS: usize = 250;
pub const MAX_TABLE_ROWS: usize = (1 << 31) - 1;
/// The most that PostgreSQL's estimate of a table's size is trusted for.
pub const MAX_RESERVED_ROWS: usize = 1 << 26;
/// Rows indexed per hold of the store's lock when an index is added to a live table.
pub const INDEX_BUILD_ROWS: usize = 8192;

// The memory limit. Each `PART` is a fraction of its [`usable_bytes`].
pub const MIN_MEMORY_BYTES: u64 = 64 << 10;
/// What a busy process takes beyond an idle one: code, connections, and requests on their way.
const WORKING_BYTES: u64 = 7 << 20;
/// A limit this small sets nothing aside for that, since nothing would be left.
const SMALL_MEMORY_BYTES: u64 = 4 << 20;

/// What the setting `memory` leaves for indexes, rows and pending writes.
pub fn usable_bytes(memory_bytes: u64) -> u64 {
    memory_bytes - WORKING_BYTES.min(memory_bytes.saturating_sub(SMALL_MEMORY_BYTES) / 2)
}

/// The inverse of [`usable_bytes`].
pub fn memory_for(usable_bytes: u64) -> u64 {
    usable_bytes.saturating_add(WORKING_BYTES.min(usable_bytes.saturating_sub(SMALL_MEMORY_BYTES)))
}

/// Eviction keeps this much free, for what arrives between its rounds.
pub const SLACK_PART: f64 = 1.0 / 16.0;
/// A table or index that would take all indexes beyond this is declined.
pub const INDEX_PART: f64 = 0.8;
/// Once they have grown beyond this, the largest table is loaded again.
pub const OUTGROWN_PART: f64 = 0.875;
/// For the journal records of pending writes. Each counts [`PENDING_FACTOR`] times, because the
/// flusher decodes it and encodes it again.
pub const BACKLOG_PART: f64 = 1.0 / 64.0;
pub const PENDING_FACTOR: usize = 6;
/// For fetched rows that wait for their calls: those of one request, and all together.
pub const CALL_FETCH_PART: f64 = 1.0 / 8.0;
pub const FETCHED_PART: f64 = 1.0 / 4.0;
/// Both are at least this.
pub const MIN_FETCH_BYTES: usize = 256 << 10;
/// A request that still lacks rows after this many fetches is forwarded.
pub const MAX_FETCH_TRIES: u32 = 24;
pub const FETCH_CONNECTIONS: usize = 4;
pub const FETCH_BATCH_ROWS: usize = 1024;
pub const FETCH_BATCH_BYTES: usize = MIB;
/// For the changes that others have made to one table. More rows are taken without the columns
/// that no index uses. With more keys, at [`CHANGE_BYTES`] each, the table is loaded again.
pub const CHANGES_PART: f64 = 1.0 / 16.0;
pub const CHANGE_BYTES: usize = 256;
pub const MIN_FOLLOWED_KEYS: usize = 10_000;
pub const EVICT_INTERVAL: Duration = Duration::from_millis(10);
/// Rows evicted per hold of the store's lock.
pub const EVICT_ROWS: usize = 512;
/// About what a policy takes for each row in memory.
pub const POLICY_ROW_BYTES: usize = 32;
/// A load looks at the limit again after this much.
pub const LOAD_CHECK_BYTES: usize = 32 << 10;
pub const LOG_STRIPES: usize = 16;
/// In each stripe. The policy does not hear of further hits until it has taken these.
pub const MAX_LOGGED_HITS: usize = 8192;

// Traces.
/// Of one request.
pub const MAX_NOTED_REFERENCES: usize = 1 << 16;
/// Waiting for the reader.
pub const MAX_TRACED_REFERENCES: usize = 1 << 17;
pub const TRACE_INTERVAL: Duration = Duration::from_millis(10);

// Interactive transactions.
pub const MAX_OPEN_PER_STREAM: usize = 4096;
/// Each that has moved to PostgreSQL holds a connection of its own.
pub const MAX_MOVED_TRANSACTIONS: usize = 64;
/// How long work in memory and work in PostgreSQL wait for each other on one table, before all of
/// it goes to PostgreSQL.
pub const PATIENCE: Duration = Duration::from_millis(200);

// Sequences.
/// Below this many values a second, exactly what is needed is reserved, which leaves no gaps.
pub const SEQUENCE_BLOCK_RATE: usize = 64;
pub const MAX_SEQUENCE_BLOCK: usize = 16_384;
/// What is left of a block is dropped after this long, so that an outside `setval` takes effect.
pub const SEQUENCE_BLOCK_LIFE: Duration = Duration::from_secs(2);

// Journal and flusher.
pub const GROUP_BYTES: usize = MIB;
pub const FLUSH_BYTES: usize = 16 * MIB;
/// From this many rows on, COPY inserts faster than INSERT does.
pub const MIN_COPY_ROWS: usize = 64;
pub const FLUSH_STATEMENT_ROWS: usize = 4000;
/// The backlog that writers may build up follows the flusher's speed, within these bounds.
pub const MIN_BACKLOG_BYTES: usize = 256 << 10;
pub const FIRST_BACKLOG_BYTES: usize = 2 * MIB;
pub const MAX_BACKLOG_BYTES: usize = 256 * MIB;
/// What each write waits while the flush lag is near its bound.
pub const LAG_PENALTY: Duration = Duration::from_millis(20);
pub const REFUSED_RETRY: Duration = Duration::from_secs(1);
/// For one try at a flush, at first.
pub const FLUSH_WAIT: Duration = Duration::from_secs(30);
pub const UPKEEP_INTERVAL: Duration = Duration::from_secs(1);
/// Our tables are vacuumed once this many bytes or rows have passed through them. Autovacuum comes
/// once a minute at best.
pub const VACUUM_BYTES: u64 = 16 << 20;
pub const VACUUM_ROWS: u64 = 100_000;

/// For reading parameters, reserving sequence values and describing patterns.
pub const ERRAND_CONNECTIONS: usize = 4;

// Waits.
pub const CONNECT_WAIT: Duration = Duration::from_secs(10);
/// For the other hosts of `database_url`, once one has answered.
pub const OTHER_HOSTS_WAIT: Duration = Duration::from_millis(500);
/// For the primary, once a replica has answered.
pub const PRIMARY_WAIT: Duration = Duration::from_secs(4);
/// Between looks for a new primary, while renewals are overdue.
pub const FAILOVER_INTERVAL: Duration = Duration::from_millis(500);
/// For a load or a recovery that was under way during an outage, before the term begins anew.
/// Longer than an append takes to give up on a dead connection.
pub const STRANDED_WAIT: Duration = Duration::from_secs(15);
/// For the journal to make a commit durable.
pub const DURABLE_WAIT: Duration = Duration::from_secs(15);
/// For a flush, room in the backlog, a paused table or a free connection.
pub const TURN_WAIT: Duration = Duration::from_secs(30);
/// For a table lock outside the flusher: just long enough for autovacuum to give way.
pub const LOCK_WAIT: Duration = Duration::from_millis(1500);
/// For calls in flight and pending writes, before a table is loaded or let go.
pub const QUIET_WAIT: Duration = Duration::from_secs(5);
pub const DRAIN_WAIT: Duration = Duration::from_secs(60);
/// For replies to leave once the server has drained.
pub const GOODBYE_WAIT: Duration = Duration::from_secs(2);
pub use hmhybrid_wire::limits::RETRY_PAUSE;

// Watching PostgreSQL.
pub const FOLLOW_INTERVAL: Duration = Duration::from_millis(25);
/// How often cached tables are checked for DDL, and how long a statement's footprint is trusted.
pub const SCHEMA_INTERVAL: Duration = Duration::from_millis(200);
pub const RECONCILE_INTERVAL: Duration = Duration::from_secs(2);
pub const MAX_RECONCILE_INTERVAL: Duration = Duration::from_secs(32);
/// Changed keys that may await the server. Beyond that, capture stops and tables are reloaded.
pub const MAX_CAPTURED_KEYS: i64 = 1_000_000;
pub const MAX_FOOTPRINTS: usize = 4096;
pub const MAX_FOOTPRINT_SQL_BYTES: usize = 16 << 10;
pub const PROGRESS_ROWS: u64 = 50_000;
