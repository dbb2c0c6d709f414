//! Brings one table into memory while everything else goes on.
//!
//! Locks: `admission`, twice and only for moments, so forwarded writes go on during a load.

use std::sync::Arc;

use hmhybrid_value::{Code, Error, Result};
use tokio::sync::RwLockWriteGuard;

use super::{
    Engine,
    buffer::{Filling, Shortfall},
    reconcile::Need,
    state::Cached,
};
use crate::{
    limits::{MAX_TABLE_ROWS, PROGRESS_ROWS, QUIET_WAIT},
    plan::Claim,
    postgres::{Link, catalog, describe::Footprint, load, overlap, triggers},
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

    /// Returns whether there was room. If not, it has declined the table or some of its indexes.
    pub(super) async fn load(self: &Arc<Self>, link: &mut Link, need: &Need) -> Result<bool> {
        let conn = link.get().await?;
        let def = &need.def;
        let retired = self.state.read().retired_commit;
        self.flush_through(retired, QUIET_WAIT).await?;
        if self.health.refusal.borrow().tables.contains(&def.oid) {
            return Err(self.health.refusal.borrow().error());
        }
        // Renews the capture triggers' allowance.
        self.catch_up(&Footprint::default()).await;
        let overruns = self.state.read().overruns;
        let mut share = None;
        for (name, fraction) in &self.settings.buffer.shares {
            if catalog::resolve(conn, name).await? == Some(def.oid) {
                share = Some(*fraction);
            }
        }
        // Asked again under the table's lock. Here it costs nobody a wait.
        overlap::check(conn, self.epoch.home, def, need.claim).await?;
        let layout = triggers::new_layout(conn, self.epoch.home, def).await?;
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
        let mut filling = self.filling(&mut table, need);
        let mut loading = Loading {
            table: def.sql_name.clone(),
            rows: 0,
            estimated_rows: def.estimated_rows,
            done: false,
        };
        (self.progress)(&loading);
        let short = self
            .read_rows(link, &mut table, filling.as_mut(), &mut loading)
            .await;
        if filling.is_none() && short.is_ok() {
            let specs = need.indexes.values().cloned().collect();
            let indexing = tokio::task::spawn_blocking(move || {
                table.index_loaded_rows(specs);
                table
            });
            table = indexing.await.map_err(super::panicked)?;
        }
        loading.done = true;
        (self.progress)(&loading);
        if let Some(short) = short? {
            drop((table, filling));
            // PostgreSQL's estimate will do where a count would take far longer than the try did.
            let rows = match def.estimated_rows as usize {
                estimate if estimate > 100 * short.rows => estimate,
                _ => load::count(link.get().await?, def).await? as usize,
            };
            self.decline(short, rows, |index| !need.seasoned.contains(index));
            return Ok(false);
        }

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
                    share,
                },
            );
            drop(filling);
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
        tracing::info!(table = def.sql_name, rows = loading.rows, "{mode}");
        Ok(true)
    }

    /// Stops at the first row for which the indexes have no room.
    async fn read_rows(
        &self,
        link: &mut Link,
        table: &mut Table,
        mut filling: Option<&mut Filling<'_>>,
        loading: &mut Loading,
    ) -> Result<Option<Shortfall>> {
        let (def, keeps_rows, mut short) = (table.def.clone(), table.keeps_rows, None);
        let add = |row| {
            match &mut filling {
                Some(filling) => short = filling.add(table, row).err(),
                None => table.load(row),
            }
            if table.is_full() || short.is_some() {
                let message = format!("it has over {MAX_TABLE_ROWS} rows");
                return Err(Error::new(Code::LIMIT_EXCEEDED, message));
            }
            loading.rows += 1;
            if loading.rows.is_multiple_of(PROGRESS_ROWS) {
                (self.progress)(loading);
                self.ready()?;
            }
            Ok(())
        };
        let loaded = match keeps_rows {
            true => load::all_rows(link.get().await?, &def, add).await,
            false => Ok(()),
        };
        match link.settle(loaded) {
            Err(_) if short.is_some() => Ok(short),
            loaded => loaded.map(|()| filling.and_then(|filling| filling.check(table).err())),
        }
    }
}
