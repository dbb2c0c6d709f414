//! Under a memory limit, rows leave memory and come back, and no answer shows it.

use hmhybrid_server::PolicyKind;
use hmhybrid_tests::{Stack, call, eventually, seed, sql};

use crate::library::{MIB, library, starved, wait_for_rows};

async fn wait_until_within(stack: &Stack, limit: u64) {
    eventually("memory to be within its limit", async || {
        stack.status().await.memory_used_bytes <= limit
    })
    .await;
}

#[tokio::test]
async fn a_table_several_times_the_limit_is_served_under_every_policy() {
    let mut random = fastrand::Rng::with_seed(seed());
    let mut stack = library(4000, "")
        .memory(MIB * 3 / 2)
        .reference()
        .start()
        .await;
    for policy in [
        PolicyKind::default(),
        PolicyKind::Lru,
        PolicyKind::LruK,
        PolicyKind::TwoQ,
        PolicyKind::S3Fifo,
    ] {
        stack.settings.buffer.policy = policy;
        stack.kill_and_restart().await;
        for _ in 0..100 {
            let (id, shelf) = (random.i32(1..=4100), random.i32(0..200));
            let calls = [
                call!("get", id),
                call!("on", shelf),
                call!("on", shelf),
                call!("count", shelf),
                call!("thickest", 5),
                call!("shelve", id, shelf),
                call!("extend", id, 7),
                call!("remove", id),
                call!("restock", id),
            ];
            stack.memory(random.choice(calls).unwrap()).await;
        }
        wait_until_within(&stack, MIB * 3 / 2).await;
        let book = stack.table("book").await;
        assert!(
            book.misses > 100 && (1..book.rows / 2).contains(&book.rows_in_memory),
            "{book:?}"
        );
    }
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn rows_with_pending_writes_stay_until_they_are_flushed() {
    let stack = starved().lazy_flush().reference().start().await;
    for call in [
        call!("extend", 1, 5),
        call!("add", 101, 0),
        call!("remove", 2),
        call!("get", 3),
    ] {
        stack.memory(call).await;
    }
    wait_for_rows(&stack, "book", 2).await;
    assert_eq!(
        stack
            .direct
            .value("SELECT pages FROM book WHERE id = 1")
            .await,
        "1"
    );
    stack.memory(call!("on", 0)).await;
    stack.memory(call!("get", 2)).await;
    stack.flush().await;
    wait_for_rows(&stack, "book", 0).await;
    stack.memory(call!("on", 0)).await;
}

#[tokio::test]
async fn writes_beyond_the_limit_are_flushed_to_make_room() {
    let stack = library(0, "").memory(MIB).lazy_flush().start().await;
    for first in (0..3000).step_by(100) {
        let adds = (first..first + 100).map(|id| vec![call!("add", id, id / 20)]);
        for added in stack.client.pipeline(adds.collect()).await {
            assert!(!added.unwrap()[0].forwarded());
        }
    }
    wait_until_within(&stack, MIB).await;
    stack.flush().await;
    stack
        .assert_memory_matches_tables(vec![call!("on", 0), call!("on", 149)])
        .await;
}

#[tokio::test]
async fn a_stream_of_inserts_does_not_push_out_a_hot_table() {
    let log = "CREATE TABLE log (id int PRIMARY KEY, line text)";
    let stack = library(400, log).memory(2 * MIB).start().await;
    stack
        .register(&[("log", "INSERT INTO log VALUES ($1, repeat('x', 2000))")])
        .await;
    let mut misses = Vec::new();
    for round in 0..12 {
        // Each round writes more than fits beside the books, so one LRU would lose them all.
        let reads = (1..=400).map(|id| vec![call!("get", id)]);
        let writes = (0..800).map(|n| vec![call!("log", round * 800 + n)]);
        let answers = stack.client.pipeline(reads.chain(writes).collect()).await;
        assert!(answers.iter().all(Result::is_ok));
        misses.push(stack.table("book").await.misses);
    }
    assert!(misses[11] - misses[7] < 40, "{misses:?}");
}

#[tokio::test]
async fn a_pinned_share_is_what_a_table_gets() {
    let setup = library(2000, "").memory(4 * MIB);
    let stack = setup
        .settings(|s| s.buffer.shares.push(("book".into(), 0.1)))
        .start()
        .await;
    eventually("the table to keep to its share", async || {
        let book = stack.table("book").await;
        (MIB / 4..4 * MIB / 10).contains(&book.share_bytes)
            && (book.share_bytes * 9 / 10..=book.share_bytes).contains(&book.row_bytes)
    })
    .await;
}

#[tokio::test]
async fn constraints_reach_rows_that_have_been_evicted() {
    let loans = "CREATE TABLE loan (id int PRIMARY KEY, book int REFERENCES book ON DELETE CASCADE, card text UNIQUE);
                 INSERT INTO loan SELECT n, n % 3 + 1, 'card ' || n FROM generate_series(1, 9) n";
    let stack = library(100, loans)
        .memory(16 * MIB)
        .starve("book")
        .starve("loan")
        .reference()
        .start()
        .await;
    stack
        .register(&[
            ("lend", "INSERT INTO loan VALUES ($1, $2, $3)"),
            ("loans", "SELECT * FROM loan"),
        ])
        .await;
    wait_for_rows(&stack, "loan", 0).await;
    wait_for_rows(&stack, "book", 0).await;
    stack.fails(call!("lend", 10, 1, "card 1"), "23505").await;
    stack.fails(call!("lend", 10, 500, "new"), "23503").await;
    stack.memory(call!("lend", 10, 1, "new")).await;
    assert_eq!(
        stack.table("book").await.misses,
        0,
        "the indexes were enough"
    );
    stack.memory(call!("remove", 1)).await;
    stack.memory(call!("loans")).await;
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn an_open_transaction_outlives_the_eviction_of_its_rows() {
    let stack = starved().start().await;
    let mut transaction = stack.client.begin();
    for call in [
        call!("extend", 1, 10),
        call!("remove", 2),
        call!("extend", 1, 10),
    ] {
        assert!(!transaction.call(call).await.unwrap().forwarded());
        wait_for_rows(&stack, "book", 0).await;
    }
    transaction.commit().await.unwrap();
    assert_eq!(stack.status().await.forwarded_transactions, 0);
    let pages = stack
        .run(sql!("SELECT sum(pages) FROM book WHERE id < 3"))
        .await;
    assert_eq!(pages.decode::<(i64,)>().unwrap(), [(21,)]);
}

#[tokio::test]
async fn keys_of_every_kind_find_their_rows_again() {
    let keys = [
        (
            "text",
            r#"(E'a"\\,{}'), (''), ('NULL'), (repeat('é', 200))"#,
        ),
        ("char(4)", "('a'), ('b  ')"),
        ("numeric", "(1.50), (-1e40), ('NaN')"),
        ("float8", "(0.1), ('-0'), ('NaN'), ('Infinity')"),
        ("float4", "(0.1), (1e30)"),
        ("bigint", "(0), (-1), (256), (-9223372036854775808)"),
        (
            "timestamptz",
            "('2024-02-29 12:00:00.000001+05'), ('infinity'), ('0044-03-15 BC')",
        ),
        ("interval", "('1 mon -2 days -03:00'), ('-1 year')"),
        ("bytea", r"('\x00ff00'), ('')"),
        (
            "uuid",
            "('00000000-0000-0000-0000-000000000000'), ('a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a00')",
        ),
        ("bool", "(true), (false)"),
        ("mood", "('so so'), ('glad')"),
    ];
    let mut schema = "CREATE TYPE mood AS ENUM ('so so', 'glad');".to_owned();
    let mut reads = Vec::new();
    for (n, (ty, values)) in keys.iter().enumerate() {
        schema += &format!(
            "CREATE TABLE t{n} (k {ty}, n int DEFAULT 0, v text DEFAULT 'v', PRIMARY KEY (k, n)); INSERT INTO t{n} VALUES {values};"
        );
        reads.push((format!("t{n}"), format!("SELECT * FROM t{n}")));
    }
    let patterns = Vec::from_iter(reads.iter().map(|(name, sql)| (&**name, &**sql)));
    let setup = Stack::of(&schema, &patterns).memory(16 * MIB).reference();
    let stack = patterns
        .iter()
        .fold(setup, |setup, (table, _)| setup.starve(table))
        .start()
        .await;
    for (table, _) in patterns {
        wait_for_rows(&stack, table, 0).await;
        let rows = stack.memory(call!(table)).await;
        assert_eq!(
            stack.table(table).await.misses,
            rows.len() as u64,
            "{table}"
        );
    }
}
