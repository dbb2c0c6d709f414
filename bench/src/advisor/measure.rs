//! Times the stand-in: on PostgreSQL alone, and then through a real server.

use hmhybrid_client::Client;
use hmhybrid_client::proto;

use super::model::{Measured, Rehearsal};
use super::scratch::Scratch;
use super::session::{APART, STAND_IN, Session};
use super::workload::{MIN_ROWS, Way, Workload, limit_for};
use super::{Options, Skew, direct};
use crate::Result;
use crate::server::References;
use crate::suite::mixed::{Mix, Shape};
use crate::suite::report::median;

const INDEXED: &str = "indexed";

/// The rehearsal that the prediction rests on is the median of so many runs of so many slices.
const FINAL_RUNS: (usize, f64) = (3, 6.0);
/// Callers and batch that keep the server busy.
const FLAT_OUT: (usize, usize) = (32, 64);
/// The same where each update is slow.
const FLAT_OUT_INDEXED: (usize, usize) = (8, 32);
/// For each hot row that fits, after which few have not been met.
const WARM_UP_REFERENCES: f64 = 8.0;
const MAX_WARM_UPS: usize = 15;
/// So few that the rows which they lack fit the server's allowance for fetches.
const WARM_UP_CALLERS: usize = 8;
const INDEX_COUNTS: [usize; 4] = [0, 16, 64, 256];
/// Every row is in every index.
const INDEXED_ROWS: (u64, u64) = (500, 8000);
/// For G(R): the share of the rows that has room, and the shares of reads that go to hot rows.
const ROWS_FIT: f64 = 1.0 / 3.0;
const HOT_SHARES: [f64; 5] = [0.95, 0.8, 0.6, 0.3, 0.0];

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
        let held = status.tables.iter().find(|t| t.name.ends_with(STAND_IN));
        let held = held.ok_or("the stand-in was not loaded")?;
        let limit = |rows_fit: f64| limit_for(held.index_bytes, held.row_bytes, rows_fit);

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
        // A load leaves whichever rows in memory. However slow the misses are, the hot ones must
        // have come in before the clock starts.
        let hot_rows = self.workload.skew.rows.min(self.workload.rows_fit)
            * self.workload.stand_in.rows as f64;
        let mut references = 0.0;
        for _ in 0..MAX_WARM_UPS {
            references += self
                .rate(server, warm_up.clone(), WARM_UP_CALLERS, 4.0)
                .await?
                * self.slices(4.0).as_secs_f64();
            if references >= WARM_UP_REFERENCES * hot_rows {
                break;
            }
        }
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
}
