//! Where a statement that has waited differs from PostgreSQL's on purpose. In each case it does
//! what PostgreSQL would have done, had the statement arrived when the wait ended.

use hmhybrid_client::{Call, Rows, Transaction};
use hmhybrid_tests::{Stack, call, in_time};

use crate::accounts::{add, holding, settled_balance, setup, wait_for_waiters};

/// Runs `call` behind a transaction that has made `changes`, and then commits them.
async fn after_waiting(stack: &Stack, changes: Vec<Call>, call: Call) -> (Transaction, Rows) {
    let (holder, mut tx) = (holding(stack, changes).await, stack.client.begin());
    let commit = async {
        wait_for_waiters(stack, 1).await;
        holder.commit().await.unwrap();
    };
    let (rows, ()) = tokio::join!(in_time("the waiter", tx.call(call)), commit);
    (tx, rows.unwrap())
}

/// PostgreSQL keeps the value from before the wait, 100.
#[tokio::test]
async fn a_subquery_is_computed_again() {
    let stack = setup().start().await;
    let (tx, _) = after_waiting(&stack, vec![add(1, 1), add(2, 2)], call!("copy", 1, 2)).await;
    tx.commit().await.unwrap();
    assert_eq!(settled_balance(&stack, 1).await, 102);
}

/// PostgreSQL returns the new values in the order of the old.
#[tokio::test]
async fn a_locking_read_is_sorted_again() {
    let stack = setup().start().await;
    let (_tx, rows) = after_waiting(&stack, vec![add(1, 1)], call!("lock_all")).await;
    assert_eq!(rows.decode(), Ok(vec![(2,), (1,)]));
}

/// PostgreSQL locks it first, and keeps the lock.
#[tokio::test]
async fn a_row_that_no_longer_matches_is_not_locked() {
    let stack = setup().start().await;
    let (tx, rows) = after_waiting(&stack, vec![add(1, 1)], call!("lock_if", 1, 100)).await;
    assert!(rows.is_empty());
    assert_eq!(settled_balance(&stack, 1).await, 101);
    tx.commit().await.unwrap();
}
