//! The Rust client: merging, order, limits, lost streams and streamed rows.

use std::sync::Arc;

use hmhybrid_client::limits::{
    MAX_IN_FLIGHT, MAX_PIPELINE_STEP, MAX_STREAMS, MAX_TRANSACTION_BYTES,
};
use hmhybrid_client::{Call, Client, Result, Rows};
use tokio::task::JoinSet;

use crate::relay::Relay;
use crate::support::{Stack, deposit, patiently, until};

fn number(rows: &Rows) -> i64 {
    rows.first().unwrap().get(0).unwrap()
}

async fn balance(client: &Client) -> Result<i64> {
    let rows = client.call(Call::named("account").bind(1)).await?;
    rows.first().unwrap().get(1)
}

/// Makes all the calls at once, and returns their answers in the same order.
async fn at_once(client: &Client, calls: impl Iterator<Item = Call>) -> Vec<Rows> {
    let mut callers = JoinSet::new();
    for (index, call) in calls.enumerate() {
        let client = client.clone();
        callers.spawn(async move { (index, client.call(call).await.unwrap()) });
    }
    let mut answers = patiently(callers.join_all()).await;
    answers.sort_by_key(|(index, _)| *index);
    answers.into_iter().map(|(_, rows)| rows).collect()
}

#[tokio::test]
async fn concurrent_calls_share_messages() {
    let stack = Stack::start().await;
    let relay = Relay::to(&stack.place.address).await;
    let client = Client::connect(&relay.address).await.unwrap();
    balance(&client).await.unwrap();

    at_once(&client, (0..200).map(|_| deposit(1, 1))).await;
    let messages = relay.messages_sent();
    assert!((2..=10).contains(&messages), "{messages} messages");
    assert_eq!(balance(&client).await, Ok(300));
}

#[tokio::test]
async fn transactions_share_messages_and_send_none_to_begin_or_commit() {
    let stack = Stack::start().await;
    let relay = Relay::to(&stack.place.address).await;
    let client = Client::connect(&relay.address).await.unwrap();
    let two_steps = async |client: Client| {
        let mut tx = client.begin();
        let read = || Call::named("account").bind(1);
        tx.call(read()).await.unwrap();
        tx.commit_with(vec![read()]).await.unwrap();
    };
    two_steps(client.clone()).await;
    assert_eq!(relay.messages_sent(), 2);

    let callers: JoinSet<_> = (0..200).map(|_| two_steps(client.clone())).collect();
    patiently(callers.join_all()).await;
    let messages = relay.messages_sent();
    assert!(messages <= 40, "{messages} messages");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn more_callers_than_fit_each_get_their_own_answer() {
    let stack = Stack::start().await;
    let client = stack.client().await;
    let open = |id: i64| vec![Call::named("open").bind(id).bind(id.to_string()).bind(id)];
    client.pipeline((10..110).map(open).collect()).await;

    let ids = || {
        (10..110_i64)
            .cycle()
            .take(MAX_STREAMS * MAX_IN_FLIGHT + 1000)
    };
    let answers = at_once(&client, ids().map(|id| Call::named("account").bind(id))).await;
    for (id, rows) in ids().zip(answers) {
        assert_eq!(rows.decode(), Ok(vec![(id.to_string(), id)]));
    }
}

#[tokio::test]
async fn a_pipeline_keeps_its_order_and_its_failures_apart() {
    let stack = Stack::start().await;
    let client = stack.client().await;
    let mut transactions = vec![vec![deposit(1, 1)]; MAX_IN_FLIGHT + MAX_PIPELINE_STEP + 1];
    transactions.insert(7, vec![deposit(1, 1000), Call::named("absent")]);
    let mut answers = patiently(client.pipeline(transactions)).await;
    assert_eq!(answers.remove(7).unwrap_err().sqlstate(), "26000");
    for (expected, answer) in (101..).zip(answers) {
        assert_eq!(number(&answer.unwrap()[0]), expected);
    }
    assert_eq!(client.pipeline(vec![]).await, []);
}

#[tokio::test]
async fn batches_stay_under_the_servers_limit() {
    let stack = Stack::start().await;
    let client = stack.client().await;
    let measure = |bytes: usize| Call::sql("SELECT length($1::bytea)").bind(vec![0_u8; bytes]);
    let third = MAX_TRANSACTION_BYTES / 3;
    for rows in at_once(&client, (0..4).map(|_| measure(third))).await {
        assert_eq!(number(&rows), third as i64);
    }
    let error = client
        .call(measure(MAX_TRANSACTION_BYTES))
        .await
        .unwrap_err();
    assert_eq!(error.sqlstate(), "54000");
    assert_eq!(balance(&client).await, Ok(100));
}

/// Runs `work` on a stream whose replies are lost, and cuts it once the balance has reached `sum`.
async fn on_a_lost_stream<T>(
    stack: &Stack,
    sum: i64,
    work: impl AsyncFnOnce(&Client) -> T,
) -> (T, Client, Arc<Relay>) {
    let relay = Relay::to(&stack.place.address).await;
    let client = Client::connect(&relay.address).await.unwrap();
    let direct = stack.client().await;
    balance(&client).await.unwrap();

    relay.lose_replies();
    let (answer, ()) = tokio::join!(patiently(work(&client)), async {
        until(async || balance(&direct).await == Ok(sum)).await;
        relay.cut();
    });
    (answer, client, relay)
}

#[tokio::test]
async fn a_call_on_a_lost_stream_is_in_doubt_and_never_resent() {
    let stack = Stack::start().await;
    let call = async |client: &Client| client.call(deposit(1, 1)).await;
    let (answer, client, _relay) = on_a_lost_stream(&stack, 101, call).await;
    assert_eq!(answer.unwrap_err().sqlstate(), "08007");
    assert_eq!(number(&client.call(deposit(1, 10)).await.unwrap()), 111);
}

#[tokio::test]
async fn the_rest_of_a_pipeline_stays_behind_when_its_stream_is_lost() {
    let stack = Stack::start().await;
    let transactions = vec![vec![deposit(1, 1)]; MAX_IN_FLIGHT + 5];
    let sent = 100 + MAX_IN_FLIGHT as i64;
    let pipeline = async |client: &Client| client.pipeline(transactions).await;
    let (answers, client, _relay) = on_a_lost_stream(&stack, sent, pipeline).await;
    for (index, answer) in answers.into_iter().enumerate() {
        let expected = if index < MAX_IN_FLIGHT {
            "08007"
        } else {
            "08006"
        };
        assert_eq!(answer.unwrap_err().sqlstate(), expected);
    }
    assert_eq!(balance(&client).await, Ok(sent));
}

#[tokio::test]
async fn a_client_outlives_its_server() {
    let mut stack = Stack::start().await;
    let client = stack.client().await;
    client.call(deposit(1, 1)).await.unwrap();
    assert!(stack.server.stop("TERM").await.success());
    until(async || balance(&client).await.unwrap_err().sqlstate() == "08001").await;
    assert_eq!(client.status().await.unwrap_err().sqlstate(), "08001");

    stack.restart().await;
    assert_eq!(balance(&client).await, Ok(101));
}

#[tokio::test]
async fn a_large_result_streams_in_parts_beside_other_calls() {
    let stack = Stack::start().await;
    let client = stack.client().await;
    let sql = "SELECT n, repeat('x', 1000) FROM generate_series(1, $1::int) n";
    let mut parts = client.stream(Call::sql(sql).bind(12_000)).await.unwrap();
    let (mut count, mut expected) = (0, 1..);
    while let Some(part) = parts.next().await {
        let part = part.unwrap();
        assert_eq!(part.columns().len(), if count == 0 { 2 } else { 0 });
        for (n, _) in part.decode::<(i32, &str)>().unwrap() {
            assert_eq!(Some(n), expected.next());
        }
        count += 1;
        assert_eq!(patiently(balance(&client)).await, Ok(100));
    }
    assert_eq!(expected.next(), Some(12_001));
    assert!(count > 1);
}
