//! At each ceiling the server refuses or forwards, and then goes on.

use hmhybrid_client::proto::Route;
use hmhybrid_server::limits::*;
use hmhybrid_tests::{Stack, call, patterns, sql};

use crate::bank::{assert_settled, balance, bank, bank_with, error_of};

#[tokio::test]
async fn oversized_requests_are_refused() {
    let stack = bank().start().await;
    let deposits = |count| {
        stack
            .client
            .transaction(vec![call!("deposit", 1, 1); count])
    };
    assert_eq!(
        deposits(MAX_CALLS + 1).await.unwrap_err().sqlstate(),
        "54000"
    );
    deposits(MAX_CALLS).await.unwrap();
    assert_eq!(balance(&stack, 1).await, 100 + MAX_CALLS as i64);

    let longest = format!("SELECT 1{}", " ".repeat(MAX_SQL_BYTES - 8));
    stack.run(sql!(&longest)).await;
    assert_eq!(
        error_of(&stack, sql!(longest + " ")).await.sqlstate(),
        "54000"
    );

    let name = "n".repeat(MAX_NAME_BYTES);
    stack.register(&[(&name, "SELECT 1")]).await;
    let refused = stack
        .client
        .register(patterns(&[(&(name + "n"), "SELECT 1")]), false)
        .await;
    assert_eq!(refused.unwrap_err().sqlstate(), "22023");

    let names: Vec<String> = (0..MAX_PATTERNS).map(|n| n.to_string()).collect();
    let many: Vec<_> = names.iter().map(|name| (&**name, "SELECT 1")).collect();
    let refused = stack.client.register(patterns(&many), false).await;
    assert_eq!(refused.unwrap_err().sqlstate(), "54000");
}

#[tokio::test]
async fn a_result_too_large_for_one_reply_can_be_streamed() {
    let rows = (MAX_RESULT_BYTES >> 20) + 1;
    let fill = format!("INSERT INTO note SELECT generate_series(1, {rows}), repeat('x', 1 << 20)");
    let stack = bank_with(&fill).start().await;
    for call in [call!("notes"), sql!("DELETE FROM note RETURNING *")] {
        let error = error_of(&stack, call).await;
        assert_eq!(error.sqlstate(), "54000", "{error}");
    }
    let (mut stream, mut streamed) = (stack.client.stream(call!("notes")).await.unwrap(), 0);
    while let Some(part) = stream.next().await {
        streamed += part.unwrap().len();
    }
    assert_eq!(streamed, rows);
}

#[tokio::test]
async fn a_transaction_too_large_for_the_journal_is_forwarded() {
    let rows = (MAX_TRANSACTION_BYTES >> 20) + 1;
    let stack = bank_with(&format!(
        "INSERT INTO note SELECT generate_series(1, {rows})"
    ))
    .start()
    .await;
    stack
        .register(&[("fill", "UPDATE note SET body = $1")])
        .await;
    let filled = stack.run(call!("fill", "x".repeat(1 << 20))).await;
    assert_eq!((filled.forwarded(), filled.affected()), (true, rows as u64));
    assert!(!stack.run(call!("fill", "x")).await.forwarded());
    assert_settled(&stack).await;
}

#[tokio::test]
async fn a_pipeline_longer_than_its_window_is_answered_in_order() {
    let stack = bank().start().await;
    let count = 2 * MAX_PIPELINED_REQUESTS;
    let answers = stack
        .client
        .pipeline(vec![vec![call!("deposit", 1, 1)]; count])
        .await;
    for (expected, answer) in (101..).zip(answers) {
        assert_eq!(answer.unwrap()[0].decode(), Ok(vec![(expected,)]));
    }
}

#[tokio::test]
async fn a_table_too_wide_to_own_is_written_through() {
    let columns: String = (0..MAX_OWNED_COLUMNS)
        .map(|n| format!(", c{n} int"))
        .collect();
    let schema = format!("CREATE TABLE wide (id int PRIMARY KEY{columns})");
    let patterns = [
        ("add", "INSERT INTO wide VALUES ($1, 2)"),
        ("all", "SELECT * FROM wide"),
    ];
    let stack = Stack::of(&schema, &patterns).reference().start().await;
    stack.forwarded(call!("add", 1)).await;
    stack.memory(call!("all")).await;
}

#[tokio::test]
async fn an_index_is_built_in_steps_under_writes() {
    let rows = 3 * INDEX_BUILD_ROWS;
    let stack = bank_with(&format!(
        "INSERT INTO note SELECT n, n % 2 FROM generate_series(1, {rows}) n"
    ))
    .start()
    .await;
    stack
        .register(&[("flip", "UPDATE note SET body = '2' WHERE id = $1")])
        .await;
    let built = std::cell::Cell::new(false);
    let flip = async {
        for step in (0..).take_while(|_| !built.get()) {
            let ids = (0..20).map(|n| (step * 20 + n) * 7919 % rows);
            stack
                .client
                .transaction(ids.map(|id| call!("flip", id)).collect())
                .await
                .unwrap();
        }
    };
    tokio::join!(flip, async {
        stack
            .register(&[("saying", "SELECT id FROM note WHERE body = $1")])
            .await;
        built.set(true);
    });
    stack.flush().await;
    stack
        .assert_memory_matches_tables((0..3).map(|body| call!("saying", body)).collect())
        .await;
}

#[tokio::test]
async fn deep_or_long_sql_gets_postgres_answer() {
    let stack = bank().reference().start().await;
    let mut in_memory = 0;
    for size in [
        MAX_EXPR_DEPTH / 4,
        MAX_EXPR_DEPTH + 1,
        MAX_PLANNED_TOKENS / 2 - 10,
        MAX_PLANNED_TOKENS,
    ] {
        let nest =
            |open: &str, close: &str| format!("{}id{}", open.repeat(size), close.repeat(size));
        let quarter = |part: &str| part.repeat(size / 2);
        for (at, text) in [
            format!("SELECT {} FROM account", nest("(", ")")),
            format!("SELECT {} FROM account", nest("", " + 1")),
            format!("SELECT {} FROM account", nest("- ", "")),
            format!("SELECT {} FROM account", nest("", "::int")),
            format!("SELECT {} FROM account", nest("coalesce(", ")")),
            format!(
                "SELECT ({}) IS DISTINCT FROM abs(1) FROM account",
                nest("", " # 1")
            ),
            format!("SELECT ARRAY[{}] FROM account", nest("", " + 1")),
            format!("SELECT id FROM account WHERE {} = 1", nest("", " * 1")),
            format!(
                "SELECT id FROM account WHERE id IN (1{})",
                ", 2".repeat(size)
            ),
            format!(
                "SELECT id FROM account WHERE id > 0{}",
                quarter(" AND id > 1")
            ),
            format!(
                "SELECT id FROM account WHERE id = 0{}",
                quarter(" OR id = 1")
            ),
            format!("SELECT 1{}", quarter(" UNION SELECT 1")),
        ]
        .iter()
        .enumerate()
        {
            let name = format!("{size}_{at}");
            match stack
                .client
                .register(patterns(&[(&name, text)]), false)
                .await
            {
                Ok(answers) => {
                    in_memory += usize::from(answers[0].route() == Route::Memory);
                    let _ = stack.same(vec![call!(&name)]).await;
                    stack.client.unregister(vec![name]).await.unwrap();
                }
                Err(error) => drop(stack.fails(sql!(text), error.sqlstate()).await),
            }
        }
    }
    assert!(in_memory > 0);
}
