//! Brings one table into memory while everything else goes on.
//!
//! Locks: `admission`, twice and only for moments, so forwarded writes go on during a load.

use std::sync::Arc;

use hmhybrid_value::{Code, Error, Result};
use sqlx::PgConnection;
use tokio::sync::RwLockWriteGuard;

use super::{Engine, reconcile::Need, state::Cached};
use crate::{
    limits::{MAX_TABLE_ROWS, PROGRESS_ROWS, QUIET_WAIT},
    plan::Claim,
    postgres::{describe::Footprint, load, triggers},
    settings::Loading,
    store::Table,
};

impl Engine {
    /// Waits out the forwarded writes under way, and holds off new ones.
    async fn quiet(&self) -> Result<RwLockWriteGuard<'_, ()>> {
        let quiet = tokio::time::timeout(QUIET_WAIT, self.admission.write()).await;
        quiet.map_err(|_| {
            Error::new(
                Code::LOCK_TIMEOUT,
                "a forwarded transaction is still running",
            )
        })
    }

    pub(super) async fn load(&self, conn: &mut PgConnection, need: &Need) -> Result<()> {
        let def = &need.def;
        let retired = self.state.read().retired_commit;
        self.flush_through(retired, QUIET_WAIT).await?;
        if self.health.refusal.borrow().tables.contains(&def.oid) {
            return Err(self.health.refusal.borrow().error());
        }
        // Renews the capture triggers' allowance.
        self.catch_up(&Footprint::default()).await;
        let overruns = self.state.read().overruns;
        let layout = triggers::new_layout(conn, def).await?;
        // Only a number drawn before a successor's may go into a permit.
        self.epoch.check(conn).await?;
        {
            // From here on, forwarded writes carry a permit that the new guard accepts.
            let _quiet = if need.claim > Claim::Read {
                Some(self.quiet().await?)
            } else {
                None
            };
            self.state.write().newest_layout = layout.0;
        }
        let fingerprint = triggers::install(conn, def, layout, need.claim, self.epoch).await?;

        let mut table = Table::new(def.clone(), layout, need.keeps_rows());
        let mut loading = Loading {
            table: def.sql_name.clone(),
            rows: 0,
            estimated_rows: def.estimated_rows,
            done: false,
        };
        (self.progress)(&loading);
        let add = |row| {
            if table.is_full() {
                return Err(Error::new(
                    Code::LIMIT_EXCEEDED,
                    format!("it has over {MAX_TABLE_ROWS} rows"),
                ));
            }
            table.load(row);
            loading.rows += 1;
            if loading.rows.is_multiple_of(PROGRESS_ROWS) {
                (self.progress)(&loading);
                self.ready()?;
            }
            Ok(())
        };
        let loaded = if need.keeps_rows() {
            load::all_rows(conn, def, add).await
        } else {
            Ok(())
        };
        loading.done = true;
        (self.progress)(&loading);
        loaded?;
        let specs = need.indexes.values().cloned().collect();
        let indexing = tokio::task::spawn_blocking(move || {
            table.index_loaded_rows(specs);
            table
        });
        let table = indexing
            .await
            .map_err(|panic| Error::new(Code::INTERNAL, panic.to_string()))?;

        {
            // Forwarded writes that began before this point have not paused the table.
            let _quiet = if need.claim > Claim::Read {
                Some(self.quiet().await?)
            } else {
                None
            };
            let mut state = self.state.write();
            if state.overruns != overruns {
                return Err(Error::new(
                    Code::IN_USE,
                    "too many changes went uncaptured during its load",
                ));
            }
            let (id, claim, gate) = (state.store.insert(table), need.claim, Arc::default());
            state.tables.insert(
                def.oid,
                Cached {
                    id,
                    claim,
                    gate,
                    fingerprint,
                    behind: true,
                },
            );
            state.obstacles.remove(&def.oid);
            state.relink();
        }
        // Until now no forwarded DDL has looked at this table.
        if self.check_schema().await.is_err() {
            self.retire("the schema could not be checked", |_, table| {
                table.layout_id == layout
            });
        }
        self.catch_up(&Footprint::default()).await;
        let mode = match need.claim {
            Claim::Own => "owned: outside writers are refused",
            Claim::Pin => "followed: outside writers may not delete rows or change keys",
            Claim::Read => "followed",
        };
        tracing::info!(table = ?def.sql_name, rows = loading.rows, "{mode}");
        Ok(())
    }
}
