//! One timed run on the stand-in, and the server that it goes through.

use std::rc::Rc;
use std::time::Duration;

use hmhybrid_client::Client;
use hmhybrid_client::proto::{self, Route};
use hmhybrid_files::Pattern;

use super::scratch::Scratch;
use super::workload::{MIN_ROWS, Way, Workload};
use super::{Options, Skew};
use crate::Result;
use crate::server::memory_flags;
use crate::suite::drive::{self, Pace};
use crate::suite::keyed::Ledger;
use crate::suite::link::Door;
use crate::suite::mixed::{Mix, Shape, Target};
use crate::suite::schema::free_connections;

pub const STAND_IN: &str = "records";
/// For forwarded statements that meet no pending writes.
pub const APART: &str = "apart";

/// The time to measure is cut into this many slices. Most measurements take one or two.
const SLICES: f64 = 60.0;
const CONNECTION_COUNTS: [usize; 3] = [8, 32, 128];
/// So few that they always stay in memory, and that flushing them costs next to nothing.
const HOT_ROWS: f64 = 256.0;

pub struct Session<'a> {
    pub scratch: &'a mut Scratch,
    pub options: &'a Options,
    pub workload: &'a Workload,
    /// Each run asks for other rows, or it would find those of the last one in memory.
    pub runs: u64,
}

impl Session<'_> {
    /// Statements a second without the server, on the best number of connections.
    pub async fn direct(&mut self, write_share: f64) -> Result<f64> {
        let (workload, target) = (self.workload, self.target(Way::Memory));
        let door = self.scratch.tables.door(&target.patterns());
        let most = workload
            .callers
            .min(free_connections(&self.scratch.tables.config).await?);
        let mut counts = Vec::from(CONNECTION_COUNTS.map(|count| count.min(most)));
        counts.dedup();
        let mut best: f64 = 0.0;
        for connections in counts {
            let mix = Mix::of(target, write_share, workload.batch, workload.skew);
            let pace = Pace {
                connections,
                ..self.pace(workload.callers, 2.0)
            };
            best = best.max(self.run(mix, door.clone(), pace, None).await?);
        }
        Ok(best)
    }

    /// Statements a second through the server.
    pub async fn rate(
        &mut self,
        server: &Client,
        mix: Mix,
        callers: usize,
        slices: f64,
    ) -> Result<f64> {
        let door = Door::Server {
            client: server.clone(),
            prefix: "".into(),
            // Even a call meant for memory is, if the rows that it lacks are too many.
            forwarded: true,
        };
        self.run(mix, door, self.pace(callers, slices), Some(server))
            .await
    }

    async fn run(
        &mut self,
        mix: Mix,
        door: Door,
        pace: Pace,
        server: Option<&Client>,
    ) -> Result<f64> {
        self.runs += 1;
        let batch = mix.batch as f64;
        let work = mix.through(door, &Ledger::default(), self.runs);
        let sample = drive::run(work.into(), Rc::default(), pace, server.cloned()).await?;
        Ok(batch * sample.requests as f64 / sample.elapsed.as_secs_f64())
    }

    pub async fn serve(&mut self, memory_bytes: Option<u64>) -> Result<Client> {
        let mut ways = vec![Way::Memory];
        ways.extend(
            [Way::AfterFlush, Way::Apart]
                .iter()
                .filter(|_| self.workload.forwards()),
        );
        let patterns = ways.into_iter().flat_map(|way| self.target(way).patterns());
        let entry = |Pattern { name, sql, .. }| format!("-- name: {name}\n{sql};\n");
        let file: String = patterns.map(entry).collect();
        let flags = memory_flags(memory_bytes, self.options.buffer_policy);
        let server = self
            .scratch
            .serve(&self.options.server_binary, &file, &flags)
            .await?;
        let stray = |s: &proto::Statement| s.name.ends_with(STAND_IN) && s.route() != Route::Memory;
        match server.list().await?.into_iter().find(stray) {
            Some(stray) => Err(format!("the stand-in is not in memory: {}", stray.reason).into()),
            None => Ok(server),
        }
    }

    pub fn target(&self, way: Way) -> Target {
        match way {
            Way::Memory => self.workload.stand_in.target(STAND_IN, false),
            Way::AfterFlush => self.workload.stand_in.target(STAND_IN, true),
            Way::Apart => self.apart().target(APART, true),
        }
    }

    pub fn apart(&self) -> Shape {
        Shape {
            rows: MIN_ROWS,
            ..self.workload.stand_in
        }
    }

    pub fn hot(&self, references: f64) -> Skew {
        let rows = HOT_ROWS / self.workload.stand_in.rows as f64;
        Skew { references, rows }
    }

    pub fn slices(&self, count: f64) -> Duration {
        Duration::from_secs_f64(self.options.seconds / SLICES * count)
    }

    fn pace(&self, callers: usize, slices: f64) -> Pace {
        Pace {
            callers,
            connections: callers,
            length: self.slices(slices),
            requests_per_second: None,
        }
    }
}
