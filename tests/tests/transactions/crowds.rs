//! Many transactions at once, up to the limits of the client and the server.

use futures_util::future::join_all;
use hmhybrid_client::Call;
use hmhybrid_client::limits::{MAX_IN_FLIGHT, MAX_OPEN_TRANSACTIONS, MAX_STREAMS};
use hmhybrid_tests::{Stack, call, in_time, stays_pending};
use tokio::task::JoinSet;

use crate::accounts::{
    add, failure, holding, number, settled_balance, setup, unregistered, wait_for_waiters,
};

/// Sends so many copies of a one-request transaction, each of which must succeed.
fn crowd(stack: &Stack, count: usize, calls: &[Call]) -> JoinSet<()> {
    let request = |_| {
        let (client, calls) = (stack.client.clone(), calls.to_vec());
        async move { drop(client.transaction(calls).await.unwrap()) }
    };
    (0..count).map(request).collect()
}

#[tokio::test]
async fn steps_pass_the_requests_that_fill_every_stream() {
    let stack = setup().start().await;
    let mut holder = holding(&stack, vec![add(1, 1)]).await;
    // In each pipeline the first transaction waits for the row, and the empty ones for the first.
    let mut waiters = JoinSet::new();
    for count in 1..=MAX_STREAMS {
        let (client, mut transactions) = (stack.client.clone(), vec![vec![]; MAX_IN_FLIGHT + 1]);
        transactions[0].push(add(1, 1));
        waiters.spawn(async move {
            let answers = client.pipeline(transactions).await;
            assert!(answers.iter().all(Result::is_ok));
        });
        wait_for_waiters(&stack, count).await;
    }
    let mut read = Box::pin(stack.client.call(call!("balance", 2)));
    stays_pending("a read on full streams", &mut read).await;
    drop(read);
    in_time("a step", holder.call(add(1, 1))).await.unwrap();
    in_time("the commit", holder.commit()).await.unwrap();
    in_time("the waiters", waiters.join_all()).await;
    assert_eq!(settled_balance(&stack, 1).await, 102 + MAX_STREAMS as i64);
}

#[tokio::test]
async fn steps_pass_large_requests() {
    const LARGE_BYTES: usize = 7 << 20;
    let stack = setup().start().await;
    let holder = holding(&stack, vec![add(1, 1)]).await;
    // Together they are more than the server reads ahead on one stream.
    let large = [add(1, 1), call!("blank", vec![0_u8; LARGE_BYTES])];
    let waiters = crowd(&stack, 11, &large);
    wait_for_waiters(&stack, 11).await;
    in_time("the commit", holder.commit()).await.unwrap();
    in_time("the waiters", waiters.join_all()).await;
    assert_eq!(settled_balance(&stack, 1).await, 112);
}

#[tokio::test]
async fn a_crowd_of_requests_follows_its_holder_to_postgres() {
    let stack = setup().settings(|s| s.connections = 2).start().await;
    let mut holder = holding(&stack, vec![add(1, 1)]).await;
    // More than may be open in PostgreSQL as interactive transactions.
    let waiters = crowd(&stack, 100, &[add(1, 1)]);
    wait_for_waiters(&stack, 100).await;
    holder.call(unregistered()).await.unwrap();
    wait_for_waiters(&stack, 2).await;
    holder.commit().await.unwrap();
    in_time("the waiters", waiters.join_all()).await;
    assert_eq!(settled_balance(&stack, 1).await, 201);
}

#[tokio::test]
async fn a_row_is_handed_on_in_the_order_of_asking() {
    let stack = setup().start().await;
    let holder = holding(&stack, vec![add(1, 0)]).await;
    let mut waiters = JoinSet::new();
    for place in 1..=20 {
        let mut tx = stack.client.begin();
        waiters.spawn(async move {
            assert_eq!(number(&tx.call(add(1, 1)).await.unwrap()), 100 + place);
            tx.commit().await.unwrap();
        });
        wait_for_waiters(&stack, place as usize).await;
    }
    holder.commit().await.unwrap();
    in_time("the waiters", waiters.join_all()).await;
}

#[tokio::test]
async fn transactions_beyond_the_limit_wait_for_one_to_end() {
    let stack = setup().start().await;
    let open = |_| holding(&stack, vec![call!("balance", 1)]);
    let all = join_all((0..MAX_STREAMS * MAX_OPEN_TRANSACTIONS).map(open)).await;

    let mut extra = Box::pin(stack.client.begin().commit_with(vec![add(1, 1)]));
    stays_pending("one transaction more", &mut extra).await;
    assert_eq!(number(&stack.run(call!("balance", 1)).await), 100);
    drop(all);
    assert_eq!(number(&in_time("its turn", extra).await.unwrap()[0]), 101);
}

#[tokio::test]
async fn a_transaction_that_outgrows_memory_goes_on_in_postgres() {
    const ROWS: i32 = 2500;
    let stack = setup().start().await;
    let tags = (0..ROWS).map(|id| call!("tag", id));
    let mut tx = holding(&stack, tags.collect()).await;
    assert!(tx.call(add(1, 1)).await.unwrap().forwarded());
    tx.commit().await.unwrap();
    let count = stack.direct.value("SELECT count(*) FROM tag").await;
    assert_eq!(count, ROWS.to_string());
    assert_eq!(failure(stack.client.call(call!("tag", 7))).await, "23505");
}
