//! Gives the archive, which is a crate of its own, its place among the engine's transactions.

use std::sync::Arc;

use futures_util::{FutureExt, future::BoxFuture};
use hmhybrid_archive::{Host, Pause};
use hmhybrid_value::Result;
use hmhybrid_wire::Connection;

use crate::{
    engine::{Engine, Way},
    postgres::describe::{self, Footprint},
};

pub struct EngineHost {
    pub engine: Arc<Engine>,
}

impl Host for EngineHost {
    fn epoch(&self) -> i64 {
        self.engine.epoch.number
    }

    fn ready(&self) -> Result<()> {
        self.engine.ready()
    }

    fn flush_for<'a>(
        &'a self,
        conn: &'a mut Connection,
        sql: &'a str,
        param_types: &'a [u32],
    ) -> BoxFuture<'a, Result<()>> {
        let flush = async move {
            let found = describe::footprint(conn, sql, param_types).await?;
            let mut way = Way::new(self.engine.clone());
            // It runs read-only, whatever its functions would like to do.
            way.footprint = Footprint {
                reads_any: found.reads_any || found.writes_any,
                reads: found.reads,
                ..Footprint::default()
            };
            way.clear().await.map(drop)
        };
        flush.boxed()
    }

    fn pause_for<'a>(
        &'a self,
        conn: &'a mut Connection,
        sql: &'a str,
    ) -> BoxFuture<'a, Result<Box<dyn Pause>>> {
        let pause = async move {
            let mut way = Way::new(self.engine.clone());
            way.footprint = describe::footprint(conn, sql, &[]).await?;
            let permit = way.clear().await?.map(|permit| permit.for_transaction());
            let permit = permit.unwrap_or_default();
            Ok(Box::new(Paused { way, permit }) as Box<dyn Pause>)
        };
        pause.boxed()
    }
}

struct Paused {
    way: Way,
    permit: String,
}

impl Pause for Paused {
    fn permit(&self) -> String {
        self.permit.clone()
    }

    fn end(self: Box<Self>, outcome: Result<()>, is_final: bool) -> BoxFuture<'static, Result<()>> {
        let end = async move {
            let way = &self.way;
            let outcome =
                outcome.map_err(|error| if is_final { error } else { way.give_up(&error) });
            way.settle().await;
            outcome
        };
        end.boxed()
    }
}
