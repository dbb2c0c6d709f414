//! One term as the leader, from the lease to its loss or to a stop. Each has an engine of its own.

use std::sync::Arc;

use hmhybrid_value::Result;
use tokio::task::JoinSet;

use super::tenure::{Tenure, lift_triggers};
use crate::{
    archive::EngineHost,
    door::{Doors, Phase},
    engine::{Compiled, Engine, panicked},
    journal::append,
    settings::{OnProgress, Settings},
};

pub struct Term<'a> {
    pub settings: &'a Settings,
    pub doors: &'a Doors,
    pub progress: &'a OnProgress,
    /// Those of the patterns file, in the first term.
    pub patterns: Option<Vec<Arc<Compiled>>>,
}

impl Term<'_> {
    /// Succeeds only after `stop`, with everything flushed and the triggers lifted.
    pub async fn lead(self, tenure: Tenure, stop: impl Future<Output = ()>) -> Result<()> {
        let Term {
            settings,
            doors,
            progress,
            patterns,
        } = self;
        let Tenure {
            database,
            lease,
            mut lost,
            flusher,
            mark,
            ..
        } = tenure;
        let archive = hmhybrid_archive::Setup::check(&settings.archive)?;
        let engine = Arc::new(Engine::new(
            settings.clone(),
            &database,
            &lease,
            mark,
            progress.clone(),
        ));
        flusher.report(&engine.health);
        let host = EngineHost {
            engine: engine.clone(),
        };
        let archive = archive.open(database.sessions.clone(), Box::new(host));

        let mut tasks = JoinSet::new();
        let (e, link) = (engine.clone(), database.link(""));
        tasks.spawn(async move { append::run(&e.journal, link, e.epoch).await });
        let e = engine.clone();
        tasks.spawn(async move {
            flusher
                .run(&e.journal, &e.health, e.settings.flush_interval)
                .await
        });
        let e = engine.clone();
        tasks.spawn(async move { e.follow_forever().await });
        let (e, link) = (engine.clone(), database.link(""));
        tasks.spawn(async move { e.keep_up_forever(link).await });
        tasks.spawn(engine.clone().buffer_forever());

        doors.station.enter(Phase::Loading(engine.clone()));
        let serving = async {
            tokio::select! {
                () = stop => {}
                failed = async {
                    engine.start(patterns).await?;
                    doors.pg.start_serving(engine.clone(), &database).await?;
                    doors.station.enter(Phase::Serving(engine.clone(), archive.clone()));
                    tracing::info!(epoch = lease.epoch.number, "ready");
                    let (reconcile, learn) = (engine.reconcile_forever(), engine.write_lessons_forever());
                    tokio::join!(reconcile, learn, archive.keep_up()).0
                } => return failed,
            }
            tracing::info!("stopping: flushing pending writes");
            doors.pg.stop_serving().await;
            archive.close().await;
            engine.write_lessons().await?;
            engine.drain().await
        };
        let outcome = tokio::select! {
            outcome = serving => outcome,
            Some(lost) = lost.recv() => Err(lost),
            error = lease.outages.clone().strand(|| engine.await_admin()) => Err(error),
            Some(ended) = tasks.join_next() => Err(ended.unwrap_or_else(panicked)),
        };
        engine.refuse_calls();
        archive.cancel();
        tasks.shutdown().await;
        engine.over.send_replace(true);
        let outcome = match outcome {
            Ok(()) => {
                engine.disconnect().await;
                let refusal = engine.health.refusal.borrow().clone();
                let lifted = lift_triggers(&database, &lease, &refusal).await;
                lifted.map(|_| tracing::info!("stopped"))
            }
            Err(error) => {
                tracing::warn!(cause = error.message, "no longer leading");
                doors.pg.stop_serving().await;
                engine.abandon();
                Err(error)
            }
        };
        lease.release().await;
        outcome
    }
}
