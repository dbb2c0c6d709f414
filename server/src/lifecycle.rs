//! Start and stop.
//!
//! A start checks everything that the user gave before it changes anything in PostgreSQL. A stop
//! lifts the guards only after the journal is empty, so no outside write meets a pending one.

use std::{sync::Arc, time::Instant};

use futures_util::future::BoxFuture;
use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::Connection;
use tokio::{sync::mpsc, task::JoinSet};

use crate::{
    archive::EngineHost,
    door::{grpc, pg},
    engine::{Compiled, Compiler, Engine, panicked},
    flush::{Flusher, Refusal},
    journal::append,
    limits::{RETRY_PAUSE, TURN_WAIT},
    postgres::{Database, Link, catalog, install, is_transient, lease::Lease, triggers},
    settings::{OnProgress, Settings},
    store::CommitSeq,
};

/// Serves until `stop` resolves, then flushes everything and lifts the triggers.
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
    Box::pin(run(settings, progress, stop))
}

async fn run(settings: Settings, progress: OnProgress, mut stop: BoxFuture<'_, ()>) -> Result<()> {
    settings.check()?;
    let archive = hmhybrid_archive::Setup::check(&settings.archive)?;
    let door = grpc::Door::open(settings.grpc_listen).await?;
    let mut pg_door = pg::Door::open(settings.pg_listen).await?;
    settings
        .learn
        .as_deref()
        .map_or(Ok(()), Engine::claim_lesson_file)?;
    let holder = format!("process {} at {}", std::process::id(), door.address);
    let (fatal, mut failure) = mpsc::channel(1);

    let prepare = async {
        let database = Database::open(&settings.database_url).await?;
        let patterns = check_patterns(&database, &settings).await?;
        Ok::<_, Error>((
            Tenure::begin(database, &settings, &holder, fatal).await?,
            patterns,
        ))
    };
    let (tenure, patterns) = tokio::select! {
        prepared = prepare => prepared?,
        () = &mut stop => return Ok(()),
    };
    let Tenure {
        database,
        lease,
        flusher,
        mark,
        ..
    } = tenure;
    let engine = Arc::new(Engine::new(settings, &database, &lease, mark, progress));
    flusher.report(&engine.health);
    let host = EngineHost {
        engine: engine.clone(),
        epoch: lease.epoch,
    };
    let archive = archive.open(database.sessions.clone(), Box::new(host));

    let mut tasks = JoinSet::new();
    let (e, link, epoch) = (engine.clone(), database.link(""), lease.epoch);
    tasks.spawn(async move { append::run(&e.journal, link, epoch).await });
    let e = engine.clone();
    tasks.spawn(async move {
        flusher
            .run(&e.journal, &e.health, e.settings.flush_interval)
            .await
    });
    let e = engine.clone();
    tasks.spawn(async move { e.follow_forever().await });
    tasks.spawn(engine.clone().buffer_forever());

    door.attach(engine.clone());
    let serving = async {
        tokio::select! {
            () = stop => {}
            failed = async {
                engine.start(patterns).await?;
                pg_door.start_serving(engine.clone(), &database).await?;
                door.start_serving(archive.clone());
                tracing::info!("ready");
                let (reconcile, learn) = (engine.reconcile_forever(), engine.write_lessons_forever());
                tokio::join!(reconcile, learn, archive.keep_up()).0
            } => return failed,
        }
        tracing::info!("stopping: flushing pending writes");
        pg_door.close().await;
        archive.close().await;
        engine.write_lessons().await?;
        engine.drain().await
    };
    let outcome = tokio::select! {
        outcome = serving => outcome,
        Some(lost) = failure.recv() => Err(lost),
        Some(ended) = tasks.join_next() => Err(ended.unwrap_or_else(panicked)),
    };
    engine.refuse_calls();
    archive.cancel();
    pg_door.close().await;
    tasks.shutdown().await;
    door.close().await;
    if outcome.is_ok() {
        engine.disconnect().await;
    }
    let refusal = engine.health.refusal.borrow().clone();
    let outcome = match outcome {
        Ok(()) => lift_triggers(&database, &lease, &refusal)
            .await
            .map(|_| tracing::info!("stopped")),
        failed => failed,
    };
    lease.release().await;
    outcome
}

async fn check_patterns(database: &Database, settings: &Settings) -> Result<Vec<Arc<Compiled>>> {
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
    // A table that is locked just now is no fault of the file.
    let began = Instant::now();
    loop {
        match compiler.admit(&settings.patterns, true).await {
            Err(error) if error.code == Code::LOCK_TIMEOUT && began.elapsed() < TURN_WAIT => {
                tracing::info!(cause = ?error.message, "waiting for a table lock");
            }
            compiled => return compiled,
        }
    }
}

/// The lease, on a database whose journal has been applied.
struct Tenure {
    database: Database,
    lease: Lease,
    flusher: Flusher,
    mark: CommitSeq,
    recovered: u64,
}

impl Tenure {
    async fn begin(
        database: Database,
        settings: &Settings,
        holder: &str,
        fatal: mpsc::Sender<Error>,
    ) -> Result<Tenure> {
        install::migrate(database.link("SET lock_timeout = 0").get().await?).await?;
        let lease = Lease::acquire(&database, settings.lease, holder, fatal).await?;
        let mut flusher = Flusher::new(&database, lease.epoch);
        let (mark, recovered) = flusher
            .recover()
            .await
            .map_err(|error| error.context("could not apply the journal"))?;
        if recovered > 0 {
            tracing::info!(
                transactions = recovered,
                "applied the journal of an earlier server"
            );
        }
        Ok(Tenure {
            database,
            lease,
            flusher,
            mark,
            recovered,
        })
    }
}

/// Lifts our triggers from every table that has all its writes, and returns the tables' names.
async fn lift_triggers(
    database: &Database,
    lease: &Lease,
    refusal: &Refusal,
) -> Result<Vec<String>> {
    let mut link = database.link("");
    let mut lifted = Vec::new();
    let began = Instant::now();
    loop {
        let outcome = lift_each(&mut link, lease, refusal, &mut lifted).await;
        match link.settle(outcome) {
            Err(error)
                if is_transient(&error)
                    && error != lease.epoch.lost()
                    && began.elapsed() < TURN_WAIT =>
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
    for table in triggers::installed(conn).await? {
        if !refusal.tables.contains(&table.oid) {
            triggers::lift(conn, &table, lease.epoch).await?;
            lifted.push(table.sql_name);
        }
    }
    triggers::forget_layouts(conn, &[], lease.epoch).await
}

#[derive(Debug, Default)]
pub struct Released {
    /// Applied from the journal.
    pub transactions: u64,
    /// Those whose triggers were lifted.
    pub tables: Vec<String>,
}

/// After a crash: applies the journal and lifts the triggers, without serving.
pub async fn release(database_url: &str) -> Result<Released> {
    wind_up(database_url, false).await
}

/// Does what [`release`] does, then drops the `hmhybrid` schema.
pub async fn uninstall(database_url: &str) -> Result<Released> {
    wind_up(database_url, true).await
}

async fn wind_up(database_url: &str, uninstall: bool) -> Result<Released> {
    let database = Database::open(database_url).await?;
    let mut link = database.link("SET lock_timeout = 0");
    if !install::is_installed(link.get().await?).await? {
        return Ok(Released::default());
    }
    let holder = format!(
        "process {}, which is releasing the tables",
        std::process::id()
    );
    // Every step checks the epoch itself, so nobody listens for the lease's loss.
    let tenure = Tenure::begin(
        database,
        &Settings::new(database_url),
        &holder,
        mpsc::channel(1).0,
    )
    .await?;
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
