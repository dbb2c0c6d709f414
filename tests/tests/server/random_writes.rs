//! Random concurrent writes leave every index equal to PostgreSQL's answer, whatever befalls the
//! server meanwhile.
//!
//! Each writer has its own rows, and the counters that they share commute. So a reference that is
//! given each writer's transactions in that writer's order must give the same answers. The seed
//! fixes the transactions and the upsets, but not their timing.

use std::cell::Cell;

use fastrand::Rng;
use futures_util::future::join_all;
use hmhybrid_client::{Client, Error};
use hmhybrid_tests::{Call, Oracle, Stack, call, eventually, in_time, seed, sql};

const WRITERS: i32 = 6;
const IDS_EACH: i32 = 12;
const COUNTERS: i32 = 2;
/// Answered before each upset, and again after it.
const TRANSACTIONS: u32 = 120;
const TAGS: [Option<&str>; 4] = [None, Some(""), Some("red"), Some("longer than a short key")];
const STATES: [&str; 3] = ["open", "held", "done"];
const RANKS: [Option<i32>; 4] = [None, Some(0), Some(2), Some(5)];

const SCHEMA: &str = "
    CREATE TABLE item (
        id int PRIMARY KEY, writer int NOT NULL, code int UNIQUE, tag text,
        state text NOT NULL DEFAULT 'open', rank int CHECK (rank < 9));
    CREATE TABLE counter (id int PRIMARY KEY, n bigint NOT NULL);
    INSERT INTO counter SELECT generate_series(0, 9), 0;
    CREATE TABLE progress (writer int PRIMARY KEY, step int NOT NULL);
    INSERT INTO progress SELECT generate_series(0, 9), 0";

const PATTERNS: &[(&str, &str)] = &[
    (
        "add",
        "INSERT INTO item (id, writer, code, tag, rank) VALUES ($1, $2, $3, $4, $5)",
    ),
    (
        "retag",
        "UPDATE item SET tag = $2 WHERE id = $1 RETURNING *",
    ),
    (
        "restate",
        "UPDATE item SET state = $3 WHERE writer = $1 AND tag = $2 RETURNING id",
    ),
    (
        "rerank",
        "UPDATE item SET rank = coalesce(rank, 0) + $2 WHERE id = $1 RETURNING rank",
    ),
    ("recode", "UPDATE item SET code = $2 WHERE id = $1"),
    (
        "renumber",
        "UPDATE item SET id = $2, tag = $3 WHERE id = $1",
    ),
    ("remove", "DELETE FROM item WHERE id = $1 RETURNING *"),
    (
        "purge",
        "DELETE FROM item WHERE writer = $1 AND state = 'done'",
    ),
    ("count", "UPDATE counter SET n = n + $2 WHERE id = $1"),
    (
        "step",
        "UPDATE progress SET step = step + $2 WHERE writer = $1 RETURNING step",
    ),
    ("by_id", "SELECT * FROM item WHERE id = $1"),
    ("by_code", "SELECT * FROM item WHERE code = $1"),
    ("by_writer", "SELECT * FROM item WHERE writer = $1"),
    (
        "by_writer_and_tag",
        "SELECT * FROM item WHERE writer = $1 AND tag = $2",
    ),
    (
        "done_by_writer",
        "SELECT * FROM item WHERE writer = $1 AND state = 'done'",
    ),
    ("untagged", "SELECT * FROM item WHERE tag IS NULL"),
    ("counters", "SELECT * FROM counter"),
];

/// Each is added to a search by tag, and registered while the writers run.
const CONDITIONS: [&str; 3] = [
    "state = 'open' AND rank > 1",
    "(rank IS NULL OR state <> 'held')",
    "code IS NOT NULL AND id % 2 = 0",
];

#[derive(Clone, Copy, Debug)]
enum Upset {
    Flush,
    Restart,
    Kill,
    Register,
    /// Makes the server load the table again.
    Rewrite,
}

struct Writer {
    number: i32,
    random: Rng,
    client: Client,
    oracle: Oracle,
    steps: i32,
}

fn is_outage(error: &Error) -> bool {
    matches!(&error.sqlstate()[..2], "08" | "57")
}

impl Writer {
    /// An id or a code that no other writer uses.
    fn own(&mut self) -> i32 {
        self.number * IDS_EACH + self.random.i32(0..IDS_EACH)
    }

    fn random_call(&mut self) -> Call {
        let (me, id, other) = (self.number, self.own(), self.own());
        let random = &mut self.random;
        let (tag, rank) = (random.choice(TAGS).unwrap(), random.choice(RANKS).unwrap());
        let code = random.bool().then_some(other);
        match random.u8(0..40) {
            0..10 => call!("add", id, me, code, tag, rank),
            10..14 => call!("retag", id, tag),
            14..18 => call!("restate", me, tag, random.choice(STATES)),
            18..22 => call!("rerank", id, random.i32(-3..6)),
            22..27 => call!("recode", id, code),
            27..30 => call!("renumber", id, other, tag),
            30..33 => call!("remove", id),
            33 => call!("purge", me),
            34..36 => call!("by_writer", me),
            36 => call!("by_code", other),
            37 => sql!("SELECT * FROM item WHERE writer = $1", me),
            38 => sql!(
                "UPDATE item SET tag = $2, code = $3 WHERE id = $1",
                id,
                tag,
                code
            ),
            _ => sql!("DELETE FROM item WHERE code = $1 RETURNING id", other),
        }
    }

    async fn transact(&mut self) {
        let mut calls: Vec<Call> = (0..self.random.u8(1..4))
            .map(|_| self.random_call())
            .collect();
        calls.push(call!("step", self.number, 1));
        // Last and only one, so that forwarded transactions cannot deadlock.
        calls.push(call!(
            "count",
            self.random.i32(0..COUNTERS),
            self.random.i32(1..100)
        ));
        let calls: Vec<Call> = calls.into_iter().map(Call::with_columns).collect();
        let found = in_time("an answer", self.client.transaction(calls.clone())).await;
        if !found.as_ref().is_err_and(is_outage) {
            self.oracle.check(&calls, &found).await;
            self.steps += i32::from(found.is_ok());
        } else if self.was_kept().await {
            self.oracle.apply(&calls).await;
            self.steps += 1;
        }
    }

    /// Asks with a write, which waits for a forwarded transaction that is still committing.
    async fn was_kept(&self) -> bool {
        let mut stored = 0;
        eventually("the server to be back", async || {
            match self.client.call(call!("step", self.number, 0)).await {
                Ok(rows) => stored = rows.decode::<(i32,)>().unwrap()[0].0,
                Err(error) if is_outage(&error) => return false,
                Err(error) => panic!("{error}"),
            }
            true
        })
        .await;
        let acknowledged = self.steps;
        assert!(
            matches!(stored - acknowledged, 0 | 1),
            "{stored} kept of {acknowledged}"
        );
        stored > acknowledged
    }
}

/// A read of every key of every index.
fn every_read(conditions: usize) -> Vec<Call> {
    let mut reads = vec![call!("untagged"), call!("counters")];
    for id in 0..WRITERS * IDS_EACH {
        reads.extend([call!("by_id", id), call!("by_code", id)]);
    }
    for writer in 0..WRITERS {
        reads.extend([call!("by_writer", writer), call!("done_by_writer", writer)]);
        reads.extend(TAGS.map(|tag| call!("by_writer_and_tag", writer, tag)));
    }
    for at in 0..conditions {
        reads.extend(TAGS.map(|tag| call!(format!("by_tag_{at}"), tag)));
    }
    reads
}

async fn inflict(stack: &mut Stack, upset: Upset, conditions: &mut usize) {
    match upset {
        Upset::Flush => stack.flush().await,
        Upset::Restart => stack.restart().await,
        Upset::Kill => stack.kill_and_restart().await,
        Upset::Rewrite => drop(stack.run(sql!("VACUUM FULL item")).await),
        Upset::Register => {
            let sql = format!(
                "SELECT * FROM item WHERE tag = $1 AND {}",
                CONDITIONS[*conditions]
            );
            stack
                .register(&[(&format!("by_tag_{conditions}"), &sql)])
                .await;
            *conditions += 1;
        }
    }
}

#[tokio::test]
async fn every_index_equals_postgres_through_any_upset() {
    let mut random = Rng::with_seed(seed());
    let mut stack = Stack::of(SCHEMA, PATTERNS).reference().start().await;
    let mut writers = Vec::new();
    for number in 0..WRITERS {
        writers.push(Writer {
            number,
            random: random.fork(),
            client: stack.client.clone(),
            oracle: stack.oracle().await,
            steps: 0,
        });
    }
    let mut upsets = vec![Upset::Flush, Upset::Restart, Upset::Restart, Upset::Rewrite];
    upsets.extend([Upset::Kill; 3]);
    upsets.extend([Upset::Register; CONDITIONS.len()]);
    random.shuffle(&mut upsets);

    let mut conditions = 0;
    for upset in upsets {
        println!("{upset:?}");
        let (answered, enough) = (Cell::new(0), Cell::new(false));
        let write = writers.iter_mut().map(async |writer| {
            while !enough.get() {
                writer.transact().await;
                answered.set(answered.get() + 1);
            }
        });
        let let_them_write = async || {
            answered.set(0);
            eventually("more transactions", async || answered.get() >= TRANSACTIONS).await;
        };
        tokio::join!(join_all(write), async {
            let_them_write().await;
            inflict(&mut stack, upset, &mut conditions).await;
            let_them_write().await;
            enough.set(true);
        });

        stack.assert_tables_match().await;
        stack.wait_for_memory("by_id").await;
        stack.wait_for_memory("counters").await;
        stack
            .assert_memory_matches_tables(every_read(conditions))
            .await;
    }
    assert!(writers.iter().all(|writer| writer.steps > 0));
    assert!(
        stack.status().await.committed > 0,
        "nothing was written behind"
    );
}
