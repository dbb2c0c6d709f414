//! Memory refuses what PostgreSQL would refuse, in the same words, and keeps nothing of it.

use hmhybrid_tests::{Call, Stack, call, sql};

const SCHEMA: &str = "
    CREATE TABLE part (
        id int PRIMARY KEY,
        code varchar(4) NOT NULL UNIQUE,
        shelf text, slot int, UNIQUE (shelf, slot),
        stock smallint NOT NULL DEFAULT 5 CONSTRAINT in_stock CHECK (stock >= 0),
        price numeric(5, 2) DEFAULT 1.5,
        grade char(2) DEFAULT 'a');
    INSERT INTO part (id, code, shelf, slot) VALUES (1, 'nut', 'top', 1), (2, 'bolt', 'top', 2)";

const PATTERNS: &[(&str, &str)] = &[
    ("get", "SELECT * FROM part WHERE id = $1"),
    ("on_shelf", "SELECT * FROM part WHERE shelf = $1"),
    (
        "add",
        "INSERT INTO part (id, code) VALUES ($1, $2) RETURNING *",
    ),
    (
        "add_two",
        "INSERT INTO part (id, code) VALUES ($1, $2), ($3, $4) RETURNING id",
    ),
    (
        "recode",
        "UPDATE part SET code = $2 WHERE id = $1 RETURNING code",
    ),
    (
        "renumber",
        "UPDATE part SET id = $2 WHERE id = $1 RETURNING *",
    ),
    (
        "place",
        "UPDATE part SET shelf = $2, slot = $3 WHERE id = $1",
    ),
    (
        "restock",
        "UPDATE part SET stock = stock + $2 WHERE id = $1 RETURNING stock",
    ),
    (
        "restock_shelf",
        "UPDATE part SET stock = stock + $2 WHERE shelf = $1 RETURNING id, stock",
    ),
    ("share", "UPDATE part SET stock = stock / $2 WHERE id = $1"),
    (
        "reprice",
        "UPDATE part SET price = $2, grade = $3 WHERE id = $1 RETURNING price, grade",
    ),
    (
        "reset",
        "UPDATE part SET stock = DEFAULT, shelf = DEFAULT WHERE id = $1 RETURNING *",
    ),
    (
        "clear",
        "DELETE FROM part WHERE shelf = $1 RETURNING id, price * stock AS worth",
    ),
];

const NULL: Option<i32> = None;

async fn start() -> Stack {
    Stack::of(SCHEMA, PATTERNS)
        .reference()
        .lazy_flush()
        .start()
        .await
}

async fn fails_word_for_word(stack: &Stack, call: Call, sqlstate: &str) {
    let spelled = stack.spell(std::slice::from_ref(&call)).await;
    let expected = stack.reference().transaction(&spelled).await.unwrap_err();
    let found = stack.fails(call, sqlstate).await;
    assert_eq!(
        (found.message(), found.detail()),
        (&*expected.message, &*expected.detail)
    );
}

#[tokio::test]
async fn violations_are_worded_as_postgres_words_them() {
    let stack = start().await;
    stack.memory(call!("add", 3, "cog")).await;
    for (call, sqlstate) in [
        (call!("add", 4, NULL), "23502"),
        (call!("add", NULL, "x"), "23502"),
        (call!("recode", 1, NULL), "23502"),
        (call!("renumber", 1, NULL), "23502"),
        (call!("add", 1, "x"), "23505"),
        (call!("add", 3, "x"), "23505"),
        (call!("add", 4, "cog"), "23505"),
        (call!("add", 1, "bolt"), "23505"),
        (call!("add_two", 8, "x", 9, "x"), "23505"),
        (call!("renumber", 1, 3), "23505"),
        (call!("place", 3, "top", 2), "23505"),
        (call!("restock", 1, -6), "23514"),
        (call!("add", 4, "screw"), "22001"),
        (call!("reprice", 1, 1, "abc"), "22001"),
        (call!("restock", 1, 32767), "22003"),
        (call!("reprice", 1, "999.995", "a"), "22003"),
        (call!("share", 1, 0), "22012"),
    ] {
        fails_word_for_word(&stack, call, sqlstate).await;
    }
    let status = stack.status().await;
    assert_eq!((status.committed, status.forwarded_transactions), (1, 0));
    stack.memory(call!("on_shelf", "top")).await;
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn defaults_and_returning() {
    let mut stack = start().await;
    for call in [
        call!("add", 3, "cog"),
        call!("add", 4, "pin     "),
        call!("add_two", 5, "éééé", 6, ""),
        call!("reprice", 3, "2.345", "b   "),
        call!("restock_shelf", "top", 7),
        call!("restock", 99, 1),
        call!("renumber", 1, 10),
        call!("recode", 2, "bolt"),
        // NULLs never clash.
        call!("place", 3, "top", NULL),
        call!("place", 4, "top", NULL),
        call!("reset", 2),
        call!("clear", "top"),
        call!("clear", NULL),
        call!("get", 1),
    ] {
        stack.memory(call).await;
    }
    stack.kill_and_restart().await;
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn a_failed_transaction_leaves_no_trace() {
    let stack = start().await;
    let calls = vec![
        call!("add", 3, "cog"),
        call!("place", 3, "low", 1),
        call!("renumber", 1, 7),
        call!("clear", "top"),
        call!("add", 2, "nut"),
        call!("on_shelf", "low"),
    ];
    let doomed = [calls.clone(), vec![call!("add", 9, "cog")]].concat();
    stack.same(doomed).await.unwrap_err();
    // The second row of one statement fails.
    stack.memory(call!("restock", 2, -3)).await;
    stack
        .fails(call!("restock_shelf", "top", -4), "23514")
        .await;
    for read in [
        call!("on_shelf", "top"),
        call!("on_shelf", "low"),
        call!("get", 7),
    ] {
        stack.memory(read).await;
    }
    stack.same(calls).await.unwrap();
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn volatile_defaults_are_kept_as_they_were_answered() {
    let schema = "CREATE TABLE visit (
        id uuid PRIMARY KEY DEFAULT gen_random_uuid(), at timestamptz DEFAULT now(),
        day date DEFAULT current_date)";
    let patterns = [("add", "INSERT INTO visit DEFAULT VALUES RETURNING *")];
    let mut stack = Stack::of(schema, &patterns).lazy_flush().start().await;
    let answers = stack
        .client
        .transaction(vec![call!("add"); 2])
        .await
        .unwrap();
    assert!(!answers[0].forwarded());
    let rows = answers.iter().flat_map(|rows| rows.decode().unwrap());
    let mut rows: Vec<(String, String, String)> = rows.collect();
    assert_eq!(rows[0].1, rows[1].1, "now() is that of the transaction");
    rows.sort();
    stack.kill_and_restart().await;
    let stored = stack.run(sql!("SELECT * FROM visit ORDER BY id")).await;
    assert_eq!(stored.decode(), Ok(rows));
}

#[tokio::test]
async fn a_value_too_long_for_an_index_is_never_acknowledged() {
    let stack = start().await;
    let mut random = fastrand::Rng::with_seed(1);
    let mut noise = |length| String::from_iter((0..length).map(|_| random.alphanumeric()));
    stack.memory(call!("place", 1, noise(1900), 1)).await;
    stack
        .fails(call!("place", 1, noise(3000), 1), "54000")
        .await;
    stack
        .fails(call!("place", 1, noise(9000), 1), "54000")
        .await;
    // This one fits, once PostgreSQL has compressed it.
    let repetitive = "a".repeat(9000);
    stack.forwarded(call!("place", 2, &repetitive, 1)).await;
    assert_eq!(stack.memory(call!("on_shelf", &repetitive)).await.len(), 1);
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn constraints_beyond_memory_hold_all_the_same() {
    let schema = "
        CREATE TABLE lowered (id int PRIMARY KEY, v text);
        CREATE UNIQUE INDEX ON lowered (lower(v));
        CREATE TABLE partly (id int PRIMARY KEY, v text);
        CREATE UNIQUE INDEX ON partly (v) WHERE id < 10;
        CREATE TABLE deferred (id int PRIMARY KEY, v text UNIQUE DEFERRABLE INITIALLY DEFERRED);
        CREATE TABLE matched (id int PRIMARY KEY, v text CHECK (id = 1 OR v ~ '^b'));
        CREATE TABLE keyless (id int, v text UNIQUE)";
    let stack = Stack::of(schema, &[])
        .reference()
        .lazy_flush()
        .start()
        .await;
    for table in ["lowered", "partly", "deferred", "matched", "keyless"] {
        stack
            .register(&[(table, &format!("INSERT INTO {table} VALUES ($1, $2)"))])
            .await;
        stack.succeeds(call!(table, 1, "a")).await;
        stack.same(vec![call!(table, 2, "a")]).await.unwrap_err();
        stack.succeeds(call!(table, 3, "b")).await;
    }
    stack.assert_tables_match().await;
}
