//! One schema: batches of transactions on both sides, with flushes and kills between them.

use std::{collections::HashMap, mem, slice};

use hmhybrid_client::{Call, Rows, proto::Route};
use hmhybrid_tests::{Setup, Stack, in_time, patterns};

use super::{
    answer::{self, Outcome, Session},
    database::{create_database, drop_database},
    report::{self, without_names},
    sequences::Sequence,
    tally::Tally,
};
use crate::generate::{Dice, Drawn, Invocation, Locale, Schema, Workload};

/// A round ends with the batch that reaches this many.
pub const STATEMENTS: u64 = 5000;
const TRANSACTIONS_PER_BATCH: usize = 200;

#[derive(Clone, Copy, PartialEq)]
pub enum Memory {
    Unlimited,
    /// So little that some indexes are declined, and most tables keep no row for long.
    Tiny,
}

type Transaction<'a> = Vec<Invocation<'a>>;

struct Round<'a> {
    schema: &'a Schema,
    stack: Stack,
    /// On the server's database.
    own: Session,
    reference: Session,
    sequences: Vec<Sequence>,
    /// Why each registered statement that is forwarded is.
    reasons: HashMap<String, String>,
    /// All that the reference has run, to show its rows as they were at a difference.
    history: Vec<Transaction<'a>>,
    tally: &'a mut Tally,
}

/// An error describes the first difference.
pub async fn run(seed: u64, memory: Memory, tally: &mut Tally) -> Result<(), String> {
    let dice = Dice::new(seed);
    let schema = Schema::draw(&dice, dice.pick([Locale::C, Locale::English]));
    let workload = Workload::draw(&dice, &schema);
    (tally.rounds, tally.distinct_statements) = (1, workload.statements.len());

    let setup = Stack::of(&schema.sql(), &[]).locale(schema.locale.name());
    // Writes then pile up until something needs them, so each flush has more to put in order.
    let mut setup = if dice.percent(50) {
        setup.lazy_flush()
    } else {
        setup
    };
    if memory == Memory::Tiny {
        let kib = schema.names().len() as u64 * (64 + dice.below(192) as u64);
        let starved = schema.names().filter(|_| dice.percent(80));
        setup = starved.fold(setup.memory(kib << 10), Setup::starve);
    }
    let reference_url = create_database(&schema).await;
    let stack = setup.start().await;
    let mut round = Round {
        schema: &schema,
        own: Session::connect(&stack.url).await,
        stack,
        sequences: Vec::new(),
        reference: Session::connect(&reference_url).await,
        reasons: HashMap::new(),
        history: workload.seed_rows(&dice),
        tally,
    };
    let outcome = round.play(&dice, &workload).await;

    round.stack.kill();
    drop_database(&round.stack.url).await;
    drop_database(&reference_url).await;
    outcome.map_err(|what| {
        format!(
            "{what}\nschema ({:?} locale):\n{}",
            schema.locale,
            schema.sql()
        )
    })
}

fn draws(calls: &[Invocation], sequence: &Sequence) -> usize {
    calls
        .iter()
        .map(|call| call.statement.draws(sequence.table))
        .sum()
}

fn call(invocation: &Invocation) -> Call {
    let statement = invocation.statement;
    let call = statement
        .name
        .as_ref()
        .map_or_else(|| Call::sql(&statement.sql), Call::named);
    invocation.params.iter().fold(call, Call::bind)
}

impl<'a> Round<'a> {
    async fn play(&mut self, dice: &Dice, workload: &'a Workload) -> Result<(), String> {
        self.reference.run(&self.history).await;
        self.own.run(&self.history).await;
        for (table, lookup) in self.schema.sequences() {
            self.sequences
                .push(Sequence::find(table, &lookup, &mut self.reference).await);
        }
        self.register(workload).await?;

        let (mut drawn, mut counted) = (Drawn::default(), 0);
        while self.tally.statements < STATEMENTS {
            let registered_only = dice.percent(40);
            let count = TRANSACTIONS_PER_BATCH..=TRANSACTIONS_PER_BATCH;
            self.compare(dice.repeat(count, || {
                workload.transaction(dice, &mut drawn, registered_only)
            }))
            .await?;
            let tables = self.stack.status().await.tables;
            let fetched = tables.iter().map(|table| table.misses).sum::<u64>();
            self.tally.fetched += fetched.saturating_sub(mem::replace(&mut counted, fetched));
            match dice.below(100) {
                0..6 => {
                    self.stack.kill_and_restart().await;
                    self.tally.kills += 1;
                    (drawn, counted) = (Drawn::default(), 0);
                }
                6..35 => self.compare_tables().await?,
                _ => {}
            }
        }
        self.compare_tables().await
    }

    async fn register(&mut self, workload: &Workload) -> Result<(), String> {
        let statements = workload.statements.iter();
        let named = Vec::from_iter(statements.filter_map(|s| Some((s.name.as_deref()?, &*s.sql))));
        let registered = match self.stack.client.register(patterns(&named), false).await {
            Ok(registered) => registered,
            Err(error) => {
                for (_, sql) in named {
                    let valid = self.reference.0.describe(sql).await;
                    valid.map_err(|error| {
                        format!("the generator drew invalid SQL: {error}\n{sql}")
                    })?;
                }
                return Err(format!("the server refused valid statements: {error}"));
            }
        };
        let forwarded = registered
            .into_iter()
            .filter(|s| s.route() != Route::Memory);
        self.reasons = forwarded
            .map(|s| (s.name, without_names(&s.reason)))
            .collect();
        Ok(())
    }

    /// Pipelines all but the transactions that draw from a sequence, which run one at a time.
    async fn compare(&mut self, batch: Vec<Transaction<'a>>) -> Result<(), String> {
        let mut pipelined = Vec::new();
        for calls in batch {
            if self.sequences.iter().any(|s| draws(&calls, s) > 0) {
                self.compare_pipelined(mem::take(&mut pipelined)).await?;
                self.compare_drawing(calls).await?;
            } else {
                pipelined.push(calls);
            }
        }
        self.compare_pipelined(pipelined).await
    }

    async fn compare_pipelined(&mut self, batch: Vec<Transaction<'a>>) -> Result<(), String> {
        let calls = batch.iter().map(|calls| calls.iter().map(call).collect());
        let found = in_time(
            "the server's answers",
            self.stack.client.pipeline(calls.collect()),
        );
        let (found, expected) = tokio::join!(found, self.reference.run(&batch));
        for (calls, (found, expected)) in batch.into_iter().zip(found.iter().zip(expected)) {
            self.judge(calls, found, expected).await?;
        }
        Ok(())
    }

    async fn compare_drawing(&mut self, calls: Transaction<'a>) -> Result<(), String> {
        let found = self
            .stack
            .client
            .transaction(calls.iter().map(call).collect());
        let found = in_time("the server's answer", found).await;
        let in_memory = found
            .as_ref()
            .is_ok_and(|all| all.iter().all(|rows| !rows.forwarded()));
        let counts = Vec::from_iter(self.sequences.iter().map(|s| draws(&calls, s)));
        for (sequence, &count) in self.sequences.iter().zip(&counts) {
            if count > 0 && !in_memory {
                sequence
                    .skip_wasted(count, &mut self.own, &mut self.reference, self.tally)
                    .await;
            }
        }
        let expected = self.reference.run(slice::from_ref(&calls)).await.remove(0);
        self.judge(calls, &found, expected).await?;
        for (sequence, _) in self
            .sequences
            .iter_mut()
            .zip(counts)
            .filter(|pair| pair.1 > 0)
        {
            let (own, reference) = (&mut self.own, &mut self.reference);
            sequence
                .realign(found.is_err(), &self.stack, own, reference, self.tally)
                .await?;
        }
        Ok(())
    }

    async fn judge(
        &mut self,
        calls: Transaction<'a>,
        found: &hmhybrid_client::Result<Vec<Rows>>,
        (theirs, reached): (Outcome, usize),
    ) -> Result<(), String> {
        let ours = answer::of_server(found, &calls);
        if !answer::agree(&ours, &theirs) {
            let rows = report::rows_after(self.schema, &self.history).await;
            return Err(format!(
                "{}server:     {ours:?}\nPostgreSQL: {theirs:?}\nrows before:\n{rows}",
                report::calls(&calls)
            ));
        }
        self.tally.statements += reached as u64;
        match found {
            Ok(results) => self.count(&calls, results),
            Err(error) => self.tally.errors.add(error.sqlstate()),
        }
        self.history.push(calls);
        Ok(())
    }

    fn count(&mut self, calls: &[Invocation], results: &[Rows]) {
        for (call, rows) in calls.iter().zip(results) {
            self.tally.with_rows += u64::from(!rows.is_empty() || rows.affected() > 0);
            if !rows.forwarded() {
                self.tally.in_memory += 1;
                continue;
            }
            let name = call.statement.name.as_ref();
            self.tally
                .forwarded
                .add(match name.map(|name| self.reasons.get(name)) {
                    None => "it is not registered",
                    Some(Some(reason)) => reason,
                    Some(None) if calls.len() > 1 => "its transaction was forwarded",
                    Some(None) => "only PostgreSQL could tell, for these values",
                });
        }
    }

    async fn compare_tables(&mut self) -> Result<(), String> {
        let flushed = in_time("the flush", self.stack.client.flush()).await;
        let status = self.stack.status().await;
        if flushed.is_err() || status.refused.as_ref().is_some_and(|r| r.transactions > 0) {
            return Err(format!(
                "the flush gave {flushed:?}, and {:?}",
                status.refused
            ));
        }
        for dump in self.schema.dumps() {
            let mut ours = self.stack.direct.run(&dump).await.rows;
            let mut theirs = self
                .reference
                .0
                .query(&dump, &[])
                .await
                .expect("a dump")
                .rows;
            ours.sort();
            theirs.sort();
            if ours != theirs {
                let extra = Vec::from_iter(ours.iter().filter(|row| !theirs.contains(row)));
                let missing = Vec::from_iter(theirs.iter().filter(|row| !ours.contains(row)));
                let counts = format!("{} rows for {}", ours.len(), theirs.len());
                return Err(format!(
                    "{dump}: {counts}\nextra: {extra:?}\nmissing: {missing:?}"
                ));
            }
        }
        self.tally.table_comparisons += 1;
        Ok(())
    }
}
