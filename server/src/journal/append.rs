//! Group commit: makes queued commits durable, one INSERT at a time.
//!
//! Whatever commits while one append is under way forms the next group. An append whose reply is
//! lost is sent again, and the journal's primary key tells whether the first one arrived.

use hmhybrid_value::{Code, Error, Result};
use sqlx::PgConnection;

use super::{Group, Journal, record::VERSION};
use crate::{
    limits::CONNECT_WAIT,
    postgres::{Link, Trouble, at, lease::Epoch, pg_error, within},
};

/// The INSERT locks the journal before it reads the epoch, and a successor locks the journal
/// while it raises the epoch. So an append is either seen by the successor or refused.
/// A repeat writes too, so that its commit waits for a synchronous replica as the first one's did.
const APPEND: &str = "
    WITH holder AS (SELECT FROM hmhybrid.lease WHERE epoch = $1),
    appended AS (
        INSERT INTO hmhybrid.journal (first_seq, last_seq, version, payload)
        SELECT $2, $3, $4, $5 FROM holder
        ON CONFLICT (last_seq) DO UPDATE SET version = excluded.version)
    SELECT EXISTS (SELECT FROM holder)";

const CONTINUES: &str = "
    SELECT flushed >= $1 OR EXISTS (SELECT FROM hmhybrid.journal WHERE last_seq = $1) FROM hmhybrid.mark";

fn gone_back() -> Error {
    Error::new(
        Code::NOT_READY,
        "PostgreSQL has lost commits that it had confirmed",
    )
    .hint("Check its fsync setting and its disks, or whether it was restored from a snapshot.")
}

/// Runs until the lease is lost, or PostgreSQL has lost the journal's end, and returns that error.
pub async fn run(journal: &Journal, mut link: Link, epoch: Epoch) -> Error {
    let mut trouble = Trouble::new("append to the journal");
    loop {
        let group = journal.next_group().await;
        let attempt = async {
            if !link.is_open() {
                check_continues(link.get().await?, epoch, &group).await?;
            }
            append(link.get().await?, epoch, &group).await
        };
        match within(CONNECT_WAIT, attempt).await {
            Ok(true) => {
                trouble.clear();
                journal.durable.send_replace(group.last);
            }
            Ok(false) => return epoch.lost(),
            Err(error) if error == gone_back() => return error,
            Err(error) => {
                link.reset();
                trouble.pause(&error).await;
            }
        }
    }
}

/// A group that followed a gap could never be flushed.
async fn check_continues(conn: &mut PgConnection, epoch: Epoch, group: &Group) -> Result<()> {
    let query = sqlx::query_scalar(at(epoch.home, CONTINUES)).bind(group.first.0 as i64 - 1);
    match query.fetch_one(conn).await.map_err(pg_error)? {
        true => Ok(()),
        false => Err(gone_back()),
    }
}

async fn append(conn: &mut PgConnection, epoch: Epoch, group: &Group) -> Result<bool> {
    sqlx::query_scalar(at(epoch.home, APPEND))
        .bind(epoch.number)
        .bind(group.first.0 as i64)
        .bind(group.last.0 as i64)
        .bind(VERSION)
        .bind(&group.payload[..])
        .fetch_one(conn)
        .await
        .map_err(pg_error)
}
