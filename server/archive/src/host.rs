//! What the archive needs from the server, whose memory holds writes that PostgreSQL lacks.

use futures_util::future::BoxFuture;
use hmhybrid_value::Result;
use hmhybrid_wire::Connection;

pub trait Host: Send + Sync {
    /// That of the server's lease.
    fn epoch(&self) -> i64;

    /// Fails while the server may not answer.
    fn ready(&self) -> Result<()>;

    /// Returns once PostgreSQL has every acknowledged write that `sql` could read.
    fn flush_for<'a>(
        &'a self,
        conn: &'a mut Connection,
        sql: &'a str,
        param_types: &'a [u32],
    ) -> BoxFuture<'a, Result<()>>;

    /// Pauses write-behind for all that `sql` could write, and flushes.
    fn pause_for<'a>(
        &'a self,
        conn: &'a mut Connection,
        sql: &'a str,
    ) -> BoxFuture<'a, Result<Box<dyn Pause>>>;
}

/// While it lives, the tables are written in PostgreSQL alone.
pub trait Pause: Send {
    /// The statement that lets the open transaction past the guards.
    fn permit(&self) -> String;

    /// Brings memory up to date. Unless `is_final`, PostgreSQL may yet commit despite a failure.
    fn end(self: Box<Self>, outcome: Result<()>, is_final: bool) -> BoxFuture<'static, Result<()>>;
}
