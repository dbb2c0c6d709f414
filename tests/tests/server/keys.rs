//! A write that is sent again under its idempotency key takes effect once, and answers the same.

use std::time::Duration;

use futures_util::future::join_all;
use hmhybrid_client::{
    Call, Result, Rows,
    proto::{self, cache_client::CacheClient},
};
use hmhybrid_server::limits::{MAX_KEY_BYTES, MAX_RECEIPT_BYTES};
use hmhybrid_tests::{Fault, Message, Stack, call, eventually, in_time, sql};

use crate::bank::{balance, bank, bank_with, stored_balance};

async fn once(stack: &Stack, key: &str, call: Call) -> Result<Rows> {
    let results = in_time(key, stack.client.once(key, vec![call])).await;
    results.map(|mut results| results.remove(0))
}

fn forwarded_deposit() -> Call {
    sql!("UPDATE account SET balance = balance + 1 WHERE id = 1 RETURNING balance")
}

#[tokio::test]
async fn a_repeat_gets_the_first_answer_before_and_after_a_crash() {
    let odd = "CREATE TYPE mood AS ENUM ('ok');
        CREATE TABLE odd (id int PRIMARY KEY, r real, d float8, n numeric, b bytea, t timestamptz,
                          m mood, j jsonb, f bool, c char(3), nothing text);";
    let add = r#"INSERT INTO odd VALUES ($1, 0.1, 'NaN', 1.50, '\x00ff', '2020-01-01 01:02+03', 'ok',
                                        '{"a": "é"}', true, 'x') RETURNING *"#;
    let mut stack = bank_with(odd).reference().lazy_flush().start().await;
    stack.register(&[("add", add)]).await;
    let requests = [
        vec![call!("add", 1), call!("deposit", 1, 5), call!("accounts")],
        vec![sql!(add, 2), call!("deposit", 1, 7)],
        vec![call!("deposit", 4, 9)],
        vec![call!("open", 4, "dee")],
        vec![sql!("CREATE TABLE fresh ()")],
    ];
    let requests = requests.map(|calls| Vec::from_iter(calls.into_iter().map(Call::with_columns)));
    let mut firsts = Vec::new();
    for (key, calls) in requests.iter().enumerate() {
        let first = stack.client.once(&key.to_string(), calls.clone()).await;
        stack.oracle().await.check(calls, &first).await;
        firsts.push(first.unwrap());
    }
    for _ in 0..2 {
        for (key, (calls, first)) in requests.iter().zip(&firsts).enumerate() {
            let again = stack
                .client
                .once(&key.to_string(), calls.clone())
                .await
                .unwrap();
            let expected = first.iter().cloned().map(|rows| proto::Result {
                repeated: true,
                ..rows.into()
            });
            let found = Vec::from_iter(again.into_iter().map(proto::Result::from));
            // As text, in which NaN equals itself.
            assert_eq!(
                format!("{found:?}"),
                format!("{:?}", Vec::from_iter(expected))
            );
        }
        stack.kill_and_restart().await;
    }
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn callers_that_race_with_one_key_make_one_write() {
    let stack = bank().start().await;
    for (key, call, expected) in [
        ("m", call!("deposit", 1, 1), 101),
        ("f", forwarded_deposit(), 102),
    ] {
        let all = join_all((0..12).map(|_| once(&stack, key, call.clone()))).await;
        let all = Vec::from_iter(all.into_iter().map(Result::unwrap));
        assert!(
            all.iter()
                .all(|rows| rows.decode() == Ok(vec![(expected,)]))
        );
        assert_eq!(all.iter().filter(|rows| !rows.repeated()).count(), 1);
    }
}

#[tokio::test]
async fn a_write_that_waits_half_way_for_a_row_keeps_its_receipt() {
    let mut stack = bank().lazy_flush().start().await;
    let mut holder = stack.client.begin();
    holder.call(call!("deposit", 2, 1)).await.unwrap();
    let calls = vec![call!("deposit", 1, 5), call!("deposit", 2, 5)];
    let (first, ()) = tokio::join!(stack.client.once("k", calls.clone()), async {
        eventually("the wait", async || {
            stack.status().await.waiting_transactions == 1
        })
        .await;
        holder.commit().await.unwrap();
    });
    assert!(!first.unwrap()[1].forwarded());
    stack.kill_and_restart().await;
    assert!(stack.client.once("k", calls).await.unwrap()[1].repeated());
    assert_eq!(
        (
            stored_balance(&stack, 1).await,
            stored_balance(&stack, 2).await
        ),
        (105, 106)
    );
}

#[tokio::test]
async fn a_forwarded_commit_with_no_outcome_is_found_out() {
    let stack = bank().proxy().start().await;
    for (fault, expected) in [
        (Fault::CutAfter, 101),
        (Fault::CutBefore, 102),
        (Fault::CutThenDeliver, 103),
    ] {
        let (mut trap, key) = (
            stack.proxy().trap(Message::FORWARDED_COMMIT, fault),
            format!("{fault:?}"),
        );
        let (rows, ()) = tokio::join!(once(&stack, &key, forwarded_deposit()), async {
            trap.sprung().await;
            if fault == Fault::CutThenDeliver {
                let asks =
                    "SELECT count(*) > 0 FROM pg_stat_activity WHERE wait_event_type = 'Lock'
                            AND datname = current_database() AND query LIKE '%receipt%'";
                stack.direct.wait_for(asks).await;
            }
            drop(trap);
        });
        assert_eq!(rows.unwrap().decode(), Ok(vec![(expected,)]));
        assert_eq!(stored_balance(&stack, 1).await, expected);
    }
}

#[tokio::test]
async fn only_a_committed_write_uses_up_its_key() {
    let stack = bank().start().await;
    assert_eq!(
        once(&stack, "k", call!("open", 4, "ada"))
            .await
            .unwrap_err()
            .sqlstate(),
        "23505"
    );
    assert!(
        !once(&stack, "k", call!("balance", 1))
            .await
            .unwrap()
            .repeated()
    );
    assert!(
        !once(&stack, "k", sql!("SELECT 1"))
            .await
            .unwrap()
            .repeated()
    );
    assert!(
        !once(&stack, "k", call!("deposit", 1, 1))
            .await
            .unwrap()
            .repeated()
    );
    let error = once(&stack, "k", call!("deposit", 1, 2)).await.unwrap_err();
    assert!(
        error.sqlstate() == "22023" && error.message().contains("another request"),
        "{error}"
    );

    let longest = "'é".repeat(MAX_KEY_BYTES / 3) + "xx";
    once(&stack, &longest, call!("deposit", 1, 1))
        .await
        .unwrap();
    for key in ["", "a\0", &(longest + "x")] {
        assert_eq!(
            once(&stack, key, call!("deposit", 1, 1))
                .await
                .unwrap_err()
                .sqlstate(),
            "22023"
        );
    }
    stack
        .run(call!("jot", 1, "x".repeat(MAX_RECEIPT_BYTES)))
        .await;
    for write in [call!("deposit", 1, 1), forwarded_deposit()] {
        let error = stack
            .client
            .once("large", vec![write, call!("notes")])
            .await
            .unwrap_err();
        assert_eq!(error.sqlstate(), "54000", "{error}");
    }
    assert_eq!(balance(&stack, 1).await, 102);
}

#[tokio::test]
async fn keys_are_limited_and_expire() {
    let mut stack = bank().memory(64 << 10).start().await;
    let mut taken = 0;
    let refusal = loop {
        match once(&stack, &taken.to_string(), call!("deposit", 1, 1)).await {
            Ok(_) => taken += 1,
            Err(error) => break error,
        }
    };
    assert_eq!(
        (refusal.sqlstate(), stack.status().await.idempotency_keys),
        ("53000", taken)
    );
    assert!(
        once(&stack, "0", call!("deposit", 1, 1))
            .await
            .unwrap()
            .repeated()
    );

    stack.settings.idempotency_window = Duration::from_secs(1);
    stack.restart().await;
    eventually("the keys to expire", async || {
        stack.status().await.idempotency_keys == 0
    })
    .await;
    stack
        .direct
        .wait_for("SELECT count(*) = 0 FROM hmhybrid.receipt")
        .await;
    assert!(
        !once(&stack, "0", call!("deposit", 1, 1))
            .await
            .unwrap()
            .repeated()
    );
}

#[tokio::test]
async fn execute_takes_a_key_and_a_step_does_not() {
    let stack = bank().start().await;
    let mut rpc = CacheClient::connect(format!("http://{}", stack.settings.grpc_listen))
        .await
        .unwrap();
    let (calls, idempotency_key) = (vec![call!("deposit", 1, 1).into()], "k".to_owned());
    let request = proto::ExecuteRequest {
        calls,
        idempotency_key,
    };
    assert!(
        !rpc.execute(request.clone())
            .await
            .unwrap()
            .into_inner()
            .results[0]
            .repeated
    );
    assert!(
        once(&stack, "k", call!("deposit", 1, 1))
            .await
            .unwrap()
            .repeated()
    );

    let (begin, end) = (proto::Begin::Default.into(), proto::End::Commit.into());
    let requests = vec![proto::Request {
        calls: request.calls,
        idempotency_key: "other".into(),
        step: Some(proto::Step {
            transaction: 1,
            begin,
            end,
        }),
        ..Default::default()
    }];
    let replies = rpc
        .pipeline(tokio_stream::once(proto::RequestBatch { requests }))
        .await;
    let batch = replies
        .unwrap()
        .into_inner()
        .message()
        .await
        .unwrap()
        .unwrap();
    assert_eq!(batch.replies[0].error.as_ref().unwrap().sqlstate, "0A000");
    assert_eq!(balance(&stack, 1).await, 101);
}
