//! A server's life: it stands by until it has the lease, leads for a term, and stands by again.
//!
//! A start checks everything that the user gave before it changes anything in PostgreSQL. After
//! that, an outage, a lost lease or a failover of PostgreSQL ends only the term.

mod offline;
mod tenure;
mod term;

use std::{sync::Arc, time::Instant};

use futures_util::{
    FutureExt,
    future::{BoxFuture, FusedFuture},
};
use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::Connection;

pub use offline::{Released, release, release_group, uninstall, uninstall_group};

use crate::{
    door::{Doors, Phase},
    engine::{Compiled, Compiler, Engine},
    limits::TURN_WAIT,
    postgres::{
        Database, Hosts, Trouble, catalog, is_transient,
        lease::{Candidate, is_lost, refuse_rival},
    },
    settings::{OnProgress, Settings},
};
use tenure::Tenure;
use term::Term;

/// Serves, whenever no other server does, until `stop` resolves. A leader then flushes everything
/// and lifts the triggers.
pub fn serve<'a>(
    settings: Settings,
    progress: OnProgress,
    stop: impl Future<Output = ()> + Send + 'a,
) -> BoxFuture<'a, Result<()>> {
    boxed(settings, progress, Box::pin(stop))
}

/// Has the whole server compiled here, and not again in each crate that awaits it.
#[inline(never)]
fn boxed(
    settings: Settings,
    progress: OnProgress,
    stop: BoxFuture<'_, ()>,
) -> BoxFuture<'_, Result<()>> {
    Box::pin(async move {
        settings.check()?;
        hmhybrid_archive::Setup::check(&settings.archive)?;
        let hosts = Hosts::of(&settings)?;
        let doors = Doors::open(&settings, &hosts).await?;
        if let Some(file) = &settings.learn {
            Engine::claim_lesson_file(file)?;
        }
        let outcome = take_turns(&settings, &hosts, &doors, &progress, stop).await;
        doors.close().await;
        outcome
    })
}

async fn take_turns(
    settings: &Settings,
    hosts: &Hosts,
    doors: &Doors,
    progress: &OnProgress,
    stop: BoxFuture<'_, ()>,
) -> Result<()> {
    let mut stop = stop.fuse();
    let check = async {
        let database = Database::open(hosts).await?;
        Ok::<_, Error>((check_patterns(&database, settings).await?, database))
    };
    let (patterns, database) = tokio::select! {
        checked = check => checked?,
        () = &mut stop => return Ok(()),
    };
    let mut timeline = database.timeline;
    let (mut patterns, mut database) = (Some(patterns), Some(database));
    let on_rival = |holder: &str| match settings.standby {
        true => {
            doors.station.stand_by(holder);
            Ok(())
        }
        false => refuse_rival(holder),
    };
    let candidate = Candidate {
        holder: &holder(&format!("at {}", doors.grpc.address)),
        length: settings.lease,
        on_rival: &on_rival,
    };
    let mut trouble = Trouble::new("take the lead");
    loop {
        let begin = async {
            let database = match database.take() {
                Some(checked) => checked,
                None => Database::open(hosts).await?,
            };
            timeline.admit(database.timeline)?;
            timeline = database.timeline;
            Tenure::begin(database, &candidate).await
        };
        let tenure = tokio::select! {
            tenure = begin => tenure,
            () = &mut stop => {
                if matches!(doors.station.phase(), Phase::Waiting(_)) {
                    tracing::warn!("stopping with no leader in sight: the journal and the guards stay until the next one");
                }
                return Ok(());
            }
        };
        let error = match tenure {
            Ok(tenure) => {
                trouble.clear();
                let term = Term {
                    settings,
                    doors,
                    progress,
                    patterns: patterns.take(),
                };
                match term.lead(tenure, &mut stop).await {
                    Err(error) if !stop.is_terminated() && passes(&error, settings) => error,
                    outcome => return outcome,
                }
            }
            Err(error) if passes(&error, settings) => error,
            Err(error) => return Err(error),
        };
        doors.station.enter(Phase::Waiting(error.message.clone()));
        trouble.pause(&error).await;
    }
}

/// Whether waiting, or another term, can mend it.
fn passes(error: &Error, settings: &Settings) -> bool {
    match error.code {
        _ if is_lost(error) => settings.standby,
        Code::IN_USE => settings.standby,
        Code::INTERNAL | Code::CORRUPT | Code::IO_ERROR => false,
        _ => is_transient(error),
    }
}

/// How the lease names this process.
fn holder(doing: &str) -> String {
    let host = std::fs::read_to_string("/etc/hostname").map(|name| format!(" on {}", name.trim()));
    format!(
        "process {}{} {doing}",
        std::process::id(),
        host.unwrap_or_default()
    )
}

/// A locked table is no fault of the file. Nor is another server's takeover, which ends the group's
/// open transactions.
async fn check_patterns(database: &Database, settings: &Settings) -> Result<Vec<Arc<Compiled>>> {
    let passing = [Code::LOCK_TIMEOUT, Code::SHUTDOWN, Code::CONNECTION_FAILURE];
    let (began, mut trouble) = (Instant::now(), Trouble::new("check the patterns"));
    loop {
        match admit_patterns(database, settings).await {
            Err(error) if passing.contains(&error.code) && began.elapsed() < TURN_WAIT => {
                trouble.pause(&error).await
            }
            compiled => return compiled,
        }
    }
}

async fn admit_patterns(database: &Database, settings: &Settings) -> Result<Vec<Arc<Compiled>>> {
    let (mut link, mut session) = (
        database.link(""),
        Connection::connect(&database.sessions).await?,
    );
    let conn = link.get().await?;
    let through = settings
        .write_through
        .iter()
        .map(|name| ("write_through", name));
    let shared = settings
        .buffer
        .shares
        .iter()
        .map(|(name, _)| ("buffer_shares", name));
    for (setting, name) in through.chain(shared) {
        if catalog::resolve(conn, name)
            .await
            .map_err(|e| e.context(setting))?
            .is_none()
        {
            return Err(Error::new(
                Code::INVALID_PARAMETER,
                format!("{setting}: table {name} does not exist"),
            )
            .hint("Name it as SQL would, with its schema and quotes if it needs them."));
        }
    }
    let mut compiler = Compiler::new(&mut session, conn, &settings.write_through).await?;
    compiler.admit(&settings.patterns, true).await
}
