//! The lease, on a database whose schema is current and whose journal has been applied.
//!
//! Invariant: guards are lifted only after the journal is empty, so no outside write meets a
//! pending one.

use std::{future::pending, time::Instant};

use hmhybrid_value::{Error, Result};
use tokio::sync::mpsc;

use crate::{
    flush::{Flusher, Refusal},
    limits::{DRAIN_WAIT, RETRY_PAUSE, TURN_WAIT},
    postgres::{
        Database, Link, install, is_transient,
        lease::{Candidate, Lease, candidates_link, is_lost},
        triggers, within,
    },
    store::CommitSeq,
};

pub struct Tenure {
    pub database: Database,
    pub lease: Lease,
    /// Gets the reason if the lease is lost.
    pub lost: mpsc::Receiver<Error>,
    pub flusher: Flusher,
    pub mark: CommitSeq,
    /// Transactions that an earlier server had left in the journal.
    pub recovered: u64,
}

impl Tenure {
    pub async fn begin(database: Database, candidate: &Candidate<'_>) -> Result<Tenure> {
        let home = database.home;
        let mut link = candidates_link(&database, "SET lock_timeout = 0");
        let first_start = async {
            match install::is_installed(link.get().await?, home).await? {
                true => Ok(()),
                false => install::migrate(link.get().await?, home).await,
            }
        };
        within(TURN_WAIT, first_start).await?;
        link = database.link("SET lock_timeout = 0");
        let (fatal, mut lost) = mpsc::channel(1);
        let lease = Lease::acquire(&database, candidate, fatal).await?;
        let mut flusher = Flusher::new(&database, lease.epoch);
        let recover = async {
            // Not before now: the leader may have been of an earlier release.
            install::migrate(link.get().await?, home).await?;
            let recovered = flusher.recover().await;
            recovered.map_err(|error| error.context("could not apply the journal"))
        };
        let recovered = tokio::select! {
            recovered = recover => recovered,
            Some(error) = lost.recv() => Err(error),
            error = lease.outages.clone().strand(pending::<()>) => Err(error),
        };
        let (mark, recovered) = match recovered {
            Ok(recovered) => recovered,
            Err(error) => {
                lease.release().await;
                return Err(error);
            }
        };
        if recovered > 0 {
            tracing::info!(
                transactions = recovered,
                "applied the journal of an earlier server"
            );
        }
        Ok(Tenure {
            database,
            lease,
            lost,
            flusher,
            mark,
            recovered,
        })
    }
}

/// Lifts our triggers from every table that has all its writes, and returns the tables' names.
pub async fn lift_triggers(
    database: &Database,
    lease: &Lease,
    refusal: &Refusal,
) -> Result<Vec<String>> {
    let mut link = database.link("");
    let mut lifted = Vec::new();
    let began = Instant::now();
    loop {
        let outcome = within(
            DRAIN_WAIT,
            lift_each(&mut link, lease, refusal, &mut lifted),
        )
        .await;
        match link.settle(outcome) {
            Err(error)
                if is_transient(&error) && !is_lost(&error) && began.elapsed() < TURN_WAIT =>
            {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
            Err(error) => {
                return Err(error.hint("Every write is kept. Run `hmhybrid release` to finish."));
            }
            Ok(()) => return refusal.check().map(|()| lifted),
        }
    }
}

async fn lift_each(
    link: &mut Link,
    lease: &Lease,
    refusal: &Refusal,
    lifted: &mut Vec<String>,
) -> Result<()> {
    let conn = link.get().await?;
    for table in triggers::installed(conn, lease.epoch.home).await? {
        if !refusal.tables.contains(&table.oid) {
            triggers::lift(conn, &table, lease.epoch).await?;
            lifted.push(table.sql_name);
        }
    }
    triggers::forget_layouts(conn, &[], lease.epoch).await
}
