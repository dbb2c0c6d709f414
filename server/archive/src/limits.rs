//! Every ceiling and fixed interval of the archive. docs/archive.md lists those users can meet.

use std::time::Duration;

const MIB: u64 = 1 << 20;

// Jobs: queries, moves and the rest. Each that runs holds one connection to PostgreSQL.
pub const MAX_JOBS: usize = 32;
pub const MAX_WAITING_JOBS: usize = 256;
/// For a place among the jobs, or a table lock.
pub const TURN_WAIT: Duration = Duration::from_secs(30);
/// For a stop to see a commit through, and to drop the staged tables.
pub const CLOSE_WAIT: Duration = Duration::from_secs(15);
/// For a lock while write-behind is paused.
pub const COMMIT_LOCK_WAIT: Duration = Duration::from_secs(5);
pub const MAX_WAITING_UPDATES: usize = 4;
/// A client that reads nothing for this long loses its stream.
pub const STREAM_IDLE: Duration = Duration::from_secs(60);
pub const PART_BYTES: usize = MIB as usize;
/// Tries at work that DDL can overtake.
pub const MAX_TRIES: usize = 4;

// Fragments. One is held in memory whole while it is written or staged.
pub const MIN_FRAGMENT_BYTES: u64 = 1024;
pub const MAX_FRAGMENT_BYTES: u64 = 128 * MIB;
/// Also bounds how long one commit pauses write-behind.
pub const MAX_FRAGMENT_ROWS: u64 = 100_000;
/// A fragment together with its large values; also one row.
pub const MAX_BATCH_BYTES: u64 = 256 * MIB;
/// Of one table.
pub const MAX_FRAGMENTS: usize = 100_000;
/// Longer text is not kept as a column's least or greatest value.
pub const MAX_BOUND_BYTES: usize = 256;
/// What a staged row and each of its values are taken to need besides their text.
pub const ROW_OVERHEAD_BYTES: u64 = 32;
pub const CELL_OVERHEAD_BYTES: u64 = 8;

// Moves.
pub const MAX_LISTED_ROWS: u64 = 10_000_000;
/// How often a fragment is written again without the rows that changed meanwhile.
pub const MAX_REWRITES: usize = 4;
/// How often a move looks again for rows that changed under it.
pub const MAX_PASSES: usize = 3;

// Queries.
pub use hmhybrid_proto::MAX_SQL_BYTES;
/// Further terms of a WHERE or an ON still apply, but prune nothing.
pub const MAX_CONDITIONS: usize = 64;
pub const MAX_CONDITION_DEPTH: usize = 16;
/// A join of more pairs of fragments reads each side by itself.
pub const MAX_PAIRS: usize = 20_000;
/// The same, before statistics have ruled any out.
pub const MAX_CANDIDATE_PAIRS: usize = 1_000_000;
/// Large values asked for at once.
pub const LARGE_VALUE_ROUND: usize = 5000;
/// Fragments whose statistics PostgreSQL judges in one round trip.
pub const PRUNE_ROUND: usize = 256;
/// A query whose client has not read for this long stops claiming the cache.
pub const PAUSE_AFTER: Duration = Duration::from_secs(1);

// The cache.
pub const STAGING_CONNECTIONS: usize = 4;
/// For the lock on an evicted table, which a dump may hold. Upkeep drops it later instead.
pub const DROP_WAIT: Duration = Duration::from_secs(1);
/// A staged table would keep a user's type from being dropped, so it goes after being idle so long.
pub const USER_TYPE_IDLE: Duration = Duration::from_secs(60);

// Stores.
pub const STORE_RETRIES: usize = 3;
pub const STORE_WAIT: Duration = Duration::from_secs(15 * 60);

// Upkeep.
pub const UPKEEP_INTERVAL: Duration = Duration::from_secs(5);
/// Objects read from the catalog at once, to be deleted or verified.
pub const OBJECT_ROUND: usize = 1000;
/// A dead object is deleted a second time after this long, in case its write was still under way.
pub const SWEEP_GRACE: Duration = Duration::from_secs(3600);
