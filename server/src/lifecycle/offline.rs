//! Winding up a group while none of its servers runs.

use futures_util::future::BoxFuture;
use hmhybrid_value::Result;

use super::{
    holder,
    tenure::{Tenure, lift_triggers},
};
use crate::{
    postgres::{
        Database, Hosts, install,
        lease::{Candidate, refuse_rival},
    },
    settings::Settings,
};

#[derive(Debug, Default)]
pub struct Released {
    /// Applied from the journal.
    pub transactions: u64,
    /// Those whose triggers were lifted.
    pub tables: Vec<String>,
}

/// After a crash: applies the journal and lifts the triggers, without serving. It uses the
/// database and the group of `settings`.
pub fn release_group(settings: &Settings) -> BoxFuture<'_, Result<Released>> {
    Box::pin(wind_up(settings, false))
}

/// Does what [`release_group`] does, then drops the group's schema.
pub fn uninstall_group(settings: &Settings) -> BoxFuture<'_, Result<Released>> {
    Box::pin(wind_up(settings, true))
}

/// [`release_group`] for the default group.
pub async fn release(database_url: &str) -> Result<Released> {
    release_group(&Settings::new(database_url)).await
}

/// [`uninstall_group`] for the default group.
pub async fn uninstall(database_url: &str) -> Result<Released> {
    uninstall_group(&Settings::new(database_url)).await
}

async fn wind_up(settings: &Settings, uninstall: bool) -> Result<Released> {
    let database = Database::open(&Hosts::of(settings)?).await?;
    let mut link = database.link("SET lock_timeout = 0");
    if !install::is_installed(link.get().await?, database.home).await? {
        return Ok(Released::default());
    }
    let candidate = Candidate {
        holder: &holder("(releasing the tables)"),
        length: settings.lease,
        on_rival: &refuse_rival,
    };
    // Every step checks the epoch itself, so nobody listens for the lease's loss.
    let tenure = Tenure::begin(database, &candidate).await?;
    let tables = lift_triggers(&tenure.database, &tenure.lease, &tenure.flusher.refusal).await;
    let epoch = tenure.lease.epoch;
    tenure.lease.release().await;
    let tables = tables?;
    if uninstall {
        install::uninstall(link.get().await?, epoch).await?;
    }
    Ok(Released {
        transactions: tenure.recovered,
        tables,
    })
}
