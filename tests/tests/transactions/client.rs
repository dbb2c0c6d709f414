//! What the client makes of drops and cancellations.

use hmhybrid_client::limits::MAX_TRANSACTION_BYTES;
use hmhybrid_tests::{call, sql};

use crate::accounts::{add, failure, holding, settled_balance, setup, wait_for_waiters};

#[tokio::test]
async fn a_transaction_without_calls_needs_no_server() {
    let mut stack = setup().start().await;
    stack.kill();
    assert_eq!(stack.client.begin().commit().await, Ok(()));
    assert_eq!(stack.client.begin().rollback().await, Ok(()));
    let code = failure(stack.client.begin().call(add(1, 1))).await;
    assert!(code == "08001" || code == "08006", "{code}");
}

#[tokio::test]
async fn a_transaction_that_its_caller_lost_track_of_keeps_nothing() {
    let stack = setup().start().await;

    drop(holding(&stack, vec![add(1, -10)]).await);
    assert_eq!(settled_balance(&stack, 1).await, 100);

    // The step is cancelled before it is sent.
    let mut tx = holding(&stack, vec![add(1, -10)]).await;
    drop(tx.call(add(2, 10)));
    assert_eq!(settled_balance(&stack, 1).await, 100);
    assert_eq!(failure(tx.commit()).await, "25P02");

    // It is cancelled while it waits, and succeeds afterwards.
    let holder = holding(&stack, vec![call!("lock", 2)]).await;
    let mut tx = holding(&stack, vec![add(1, -10)]).await;
    tokio::select! {
        answer = tx.call(add(2, 10)) => panic!("did not wait: {answer:?}"),
        () = wait_for_waiters(&stack, 1) => {}
    }
    holder.commit().await.unwrap();
    assert_eq!(failure(tx.call(add(3, 1))).await, "25P02");
    assert_eq!(failure(tx.commit()).await, "25P02");

    // It cannot be sent.
    let mut tx = holding(&stack, vec![add(1, -10)]).await;
    let huge = sql!("SELECT $1::bytea", vec![0_u8; MAX_TRANSACTION_BYTES]);
    assert_eq!(failure(tx.call(huge)).await, "54000");
    assert_eq!(failure(tx.commit_with(vec![add(2, 10)])).await, "25P02");

    for id in 1..=3 {
        assert_eq!(settled_balance(&stack, id).await, 100);
    }
}

#[tokio::test]
async fn a_transaction_outlives_the_handle_that_began_it() {
    let stack = setup().start().await;
    let address = stack.settings.grpc_listen.to_string();
    let client = hmhybrid_client::Client::connect(&address).await.unwrap();
    let mut tx = client.begin();
    drop(client);
    tx.call(add(1, 1)).await.unwrap();
    tx.commit().await.unwrap();
    assert_eq!(settled_balance(&stack, 1).await, 101);
}

#[tokio::test]
async fn sql_cannot_end_a_transaction_behind_the_clients_back() {
    let stack = setup().start().await;
    for first in [vec![add(1, 1)], vec![add(1, 1), sql!("SELECT 1")]] {
        let mut tx = holding(&stack, first).await;
        assert_eq!(failure(tx.call(sql!("COMMIT"))).await, "0A000");
        assert_eq!(failure(tx.commit()).await, "25P02");
        assert_eq!(settled_balance(&stack, 1).await, 100);
    }
}
