//! Times the stand-in: on PostgreSQL alone, and then through a real server.

use std::rc::Rc;
use std::time::Duration;

use hmhybrid_client::Client;
use hmhybrid_client::proto::{self, Route};
use hmhybrid_files::Pattern;

use super::model::{Measured, Rehearsal};
use super::scratch::Scratch;
use super::workload::{MIN_ROWS, Way, Workload};
use super::{Options, Skew, direct};
use crate::Result;
use crate::server::{References, memory_flags};
use crate::suite::drive::{self, Pace};
use crate::suite::keyed::Ledger;
use crate::suite::link::Door;
use crate::suite::mixed::{Mix, Shape, Target};
use crate::suite::report::median;
use crate::suite::schema::free_connections;

const STAND_IN: &str = "records";
/// For forwarded statements that meet no pending writes.
const APART: &str = "apart";
const INDEXED: &str = "indexed";

/// The time to measure is cut into this many slices. Most measurements take one or two.
const SLICES: f64 = 60.0;
/// The rehearsal that the prediction rests on is the median of so many runs of so many slices.
const FINAL_RUNS: (usize, f64) = (3, 6.0);
/// Callers and batch that keep the server busy.
const FLAT_OUT: (usize, usize) = (32, 64);
/// The same where each update is slow.
const FLAT_OUT_INDEXED: (usize, usize) = (8, 32);
const CONNECTION_COUNTS: [usize; 3] = [8, 32, 128];
const INDEX_COUNTS: [usize; 4] = [0, 16, 64, 256];
/// Every row is in every index.
const INDEXED_ROWS: (u64, u64) = (500, 8000);
/// So few that they always stay in memory, and that flushing them costs next to nothing.
const HOT_ROWS: f64 = 256.0;
/// For G(R): the share of the rows that has room, and the shares of reads that go to hot rows.
const ROWS_FIT: f64 = 1.0 / 3.0;
const HOT_SHARES: [f64; 5] = [0.95, 0.8, 0.6, 0.3, 0.0];

struct Session<'a> {
    scratch: &'a mut Scratch,
    options: &'a Options,
    workload: &'a Workload,
    /// Each run asks for other rows, or it would find those of the last one in memory.
    runs: u64,
}

pub async fn all(
    scratch: &mut Scratch,
    options: &Options,
    workload: &Workload,
) -> Result<Measured> {
    let mut session = Session {
        scratch,
        options,
        workload,
        runs: 0,
    };
    let measured = session.measure().await;
    measured.map_err(|error| match error.is::<hmhybrid_wire::Error>() {
        true => error,
        false => scratch.with_log(error).into(),
    })
}

impl Session<'_> {
    async fn measure(&mut self) -> Result<Measured> {
        let (shape, tables) = (self.workload.stand_in, self.scratch.tables.clone());
        eprintln!("Making a stand-in table of {} rows", shape.rows);
        shape.create(&tables, STAND_IN).await?;
        if self.workload.forwards() {
            self.apart().create(&tables, APART).await?;
        }

        eprintln!("Measuring PostgreSQL alone: T_min and T_max");
        let direct_updates = self.direct(1.0).await?;
        let direct_reads = self.direct(0.0).await?;
        let batches = direct::batches(&tables, STAND_IN, shape, self.slices(1.0)).await?;

        eprintln!("Rehearsing the workload through a server");
        let server = self.serve(None).await?;
        let mut rehearsal = self.rehearse(&server).await?;
        let reads = Mix::of(self.target(Way::Memory), 0.0, FLAT_OUT.1, Skew::NONE);
        let all_hits = self.rate(&server, reads, FLAT_OUT.0, 2.0).await?;
        let status = server.status().await?;
        let held = status.tables.first().ok_or("the stand-in was not loaded")?;
        let limit = |rows_fit: f64| held.index_bytes + (held.row_bytes as f64 * rows_fit) as u64;

        eprintln!("Measuring the upkeep of indexes: M(N)");
        let maintenance = self.maintenance(&server).await?;

        eprintln!("Measuring reads under a memory limit: G(R)");
        let server = self.serve(Some(limit(ROWS_FIT))).await?;
        let mut reads = self.misses(&server).await?;
        reads.push((1.0, all_hits));
        reads.sort_by(|a, b| a.0.total_cmp(&b.0));
        if self.workload.evicts() {
            eprintln!("Rehearsing the workload under its memory limit");
            let server = self.serve(Some(limit(self.workload.rows_fit))).await?;
            rehearsal.limited = Some(self.rehearse_limited(&server).await?);
        }
        Ok(Measured {
            direct_updates,
            direct_reads,
            batches,
            maintenance,
            reads,
            rehearsal,
            durability: status.durability,
            debug_build: cfg!(debug_assertions),
        })
    }

    /// The user's mix at the user's pace, in steps that each add a cost.
    async fn rehearse(&mut self, server: &Client) -> Result<Rehearsal> {
        let (workload, memory) = (self.workload, self.target(Way::Memory));
        let mut rehearsal = Rehearsal::default();
        if workload.reads > 0.0 {
            let reads = Mix::of(memory, 0.0, workload.batch, workload.skew);
            rehearsal.reads =
                workload.reads / self.rate(server, reads, workload.callers, 2.0).await?;
        }
        if workload.updates > 0.0 {
            let hot = Mix::of(memory, 1.0, workload.batch, self.hot(1.0));
            rehearsal.commits = 1.0 / self.rate(server, hot, workload.callers, 2.0).await?;
        }
        let (forwards, evicts) = (workload.forwards(), workload.evicts());
        rehearsal.in_memory = self.seconds(server, false, !forwards && !evicts).await?;
        if forwards {
            rehearsal.forwarding = Some(self.seconds(server, true, !evicts).await?);
        }
        Ok(rehearsal)
    }

    /// Seconds for an operation, and the hit ratio.
    async fn rehearse_limited(&mut self, server: &Client) -> Result<(f64, f64)> {
        let warm_up = Mix::of(
            self.target(Way::Memory),
            0.0,
            FLAT_OUT.1,
            self.workload.skew,
        );
        self.rate(server, warm_up, FLAT_OUT.0, 4.0).await?;
        let before = References::read(server).await?;
        let seconds = self.seconds(server, true, true).await?;
        let hit_ratio = References::read(server).await?.hit_ratio_since(before);
        Ok((seconds, hit_ratio.unwrap_or(1.0)))
    }

    /// What an operation of the whole mix takes.
    async fn seconds(&mut self, server: &Client, forwards: bool, is_final: bool) -> Result<f64> {
        let workload = self.workload;
        let share = workload.updates / workload.statements();
        let mut mix = Mix::of(
            self.target(Way::Memory),
            share,
            workload.batch,
            workload.skew,
        );
        if forwards {
            let targets = |ways: &[Way]| ways.iter().map(|&way| self.target(way)).collect();
            (mix.reads, mix.writes) = (targets(&workload.read_ways), targets(&workload.write_ways));
        }
        let (runs, slices) = if is_final { FINAL_RUNS } else { (1, 3.0) };
        let mut rates = Vec::new();
        for _ in 0..runs {
            rates.push(
                self.rate(server, mix.clone(), workload.callers, slices)
                    .await?,
            );
        }
        Ok(workload.statements() / median(rates.into_iter()))
    }

    /// Updates a second, by the number of indexes whose key each one changes.
    async fn maintenance(&mut self, server: &Client) -> Result<Vec<(f64, f64)>> {
        let shape = Shape {
            rows: (self.workload.stand_in.rows / MIN_ROWS * INDEXED_ROWS.0).min(INDEXED_ROWS.1),
            ..Shape::default()
        };
        shape.create(&self.scratch.tables, INDEXED).await?;
        let target = shape.target(INDEXED, false);
        let mut patterns = Vec::from(target.patterns().map(|p| (p.name, p.sql)));
        let (mut points, mut names, mut indexes) = (Vec::new(), Vec::new(), 0);
        for count in INDEX_COUNTS {
            // Conditions that always hold, and that keep the indexes from being shared.
            patterns.extend(
                (std::mem::replace(&mut indexes, count) + 1..=count).map(|n| {
                    let sql = format!("SELECT id FROM {INDEXED} WHERE b = $1 AND d <> -{n}");
                    (format!("by_b_{n}"), sql)
                }),
            );
            let new = patterns.drain(..).map(|(name, sql)| proto::Pattern {
                name,
                sql,
                origin: String::new(),
            });
            let registered = server.register(new.collect(), false).await?;
            names.extend(registered.into_iter().map(|statement| statement.name));
            let updates = Mix::of(target, 1.0, FLAT_OUT_INDEXED.1, Skew::NONE);
            let rate = self.rate(server, updates, FLAT_OUT_INDEXED.0, 1.5).await?;
            points.push((count as f64, rate));
        }
        server.unregister(names).await?;
        Ok(points)
    }

    /// Reads a second, by the hit ratio that the server counted.
    async fn misses(&mut self, server: &Client) -> Result<Vec<(f64, f64)>> {
        let mut points = Vec::new();
        for hot_share in HOT_SHARES {
            let reads = Mix::of(
                self.target(Way::Memory),
                0.0,
                FLAT_OUT.1,
                self.hot(hot_share),
            );
            let before = References::read(server).await?;
            let rate = self.rate(server, reads, FLAT_OUT.0, 1.5).await?;
            let hit_ratio = References::read(server).await?.hit_ratio_since(before);
            points.extend(
                hit_ratio
                    .filter(|&ratio| ratio < 1.0)
                    .map(|ratio| (ratio, rate)),
            );
        }
        Ok(points)
    }

    /// Statements a second without the server, on the best number of connections.
    async fn direct(&mut self, write_share: f64) -> Result<f64> {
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
    async fn rate(
        &mut self,
        server: &Client,
        mix: Mix,
        callers: usize,
        slices: f64,
    ) -> Result<f64> {
        let door = Door::Server {
            client: server.clone(),
            prefix: "".into(),
            forwarded: mix.reads.iter().chain(&mix.writes).any(|t| t.forwarded),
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

    async fn serve(&mut self, memory_bytes: Option<u64>) -> Result<Client> {
        let mut ways = vec![Way::Memory];
        ways.extend(
            [Way::AfterFlush, Way::Apart]
                .iter()
                .filter(|_| self.workload.forwards()),
        );
        let patterns = ways.into_iter().flat_map(|way| self.target(way).patterns());
        let entry = |Pattern { name, sql, .. }| format!("-- name: {name}\n{sql};\n");
        let file: String = patterns.map(entry).collect();
        let flags = memory_flags(memory_bytes, self.options.buffer_policy.as_deref());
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

    fn target(&self, way: Way) -> Target {
        match way {
            Way::Memory => self.workload.stand_in.target(STAND_IN, false),
            Way::AfterFlush => self.workload.stand_in.target(STAND_IN, true),
            Way::Apart => self.apart().target(APART, true),
        }
    }

    fn apart(&self) -> Shape {
        Shape {
            rows: MIN_ROWS,
            ..self.workload.stand_in
        }
    }

    fn hot(&self, references: f64) -> Skew {
        let rows = HOT_ROWS / self.workload.stand_in.rows as f64;
        Skew { references, rows }
    }

    fn slices(&self, count: f64) -> Duration {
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
