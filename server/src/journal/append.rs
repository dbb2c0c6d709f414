//! Group commit: makes queued commits durable, one INSERT at a time.
//!
//! Whatever commits while one append is under way forms the next group. An append whose reply is
//! lost is sent again, and the journal's primary key tells whether the first one arrived.

use hmhybrid_value::{Error, Result};
use sqlx::PgConnection;

use super::{Group, Journal, record::VERSION};
use crate::{
    limits::CONNECT_WAIT,
    postgres::{Link, Trouble, lease::Epoch, pg_error, within},
};

/// The INSERT locks the journal before it reads the epoch, and a successor locks the journal
/// while it raises the epoch. So an append is either seen by the successor or refused.
const APPEND: &str = "
    WITH holder AS (SELECT FROM hmhybrid.lease WHERE epoch = $1),
    appended AS (
        INSERT INTO hmhybrid.journal (first_seq, last_seq, version, payload)
        SELECT $2, $3, $4, $5 FROM holder
        ON CONFLICT DO NOTHING)
    SELECT EXISTS (SELECT FROM holder)";

/// Runs until the lease is lost, and returns that error.
pub async fn run(journal: &Journal, mut link: Link, epoch: Epoch) -> Error {
    let mut trouble = Trouble::new("append to the journal");
    loop {
        let group = journal.next_group().await;
        let attempt = async { append(link.get().await?, epoch, &group).await };
        match within(CONNECT_WAIT, attempt).await {
            Ok(true) => {
                trouble.clear();
                journal.durable.send_replace(group.last);
            }
            Ok(false) => return epoch.lost(),
            Err(error) => {
                link.reset();
                trouble.pause(&error).await;
            }
        }
    }
}

async fn append(conn: &mut PgConnection, epoch: Epoch, group: &Group) -> Result<bool> {
    sqlx::query_scalar(APPEND)
        .bind(epoch.0)
        .bind(group.first.0 as i64)
        .bind(group.last.0 as i64)
        .bind(VERSION)
        .bind(&group.payload[..])
        .fetch_one(conn)
        .await
        .map_err(pg_error)
}
