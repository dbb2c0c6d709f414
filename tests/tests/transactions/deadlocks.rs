//! A cycle of waits costs exactly one transaction, wherever its members run.

use futures_util::future::join_all;
use hmhybrid_client::Call;
use hmhybrid_tests::{Stack, call, in_time, sql};

use crate::accounts::{
    add, failure, holding, number, settled_balance, setup, unregistered, wait_for_waiters,
};

/// Each member runs its first calls, and then all ask for what another holds. Each also pays 1
/// into an account of its own, from the fifth on, which shows whether it was kept.
async fn one_victim(stack: &Stack, members: Vec<(Vec<Call>, Call)>) {
    let mut ready = Vec::new();
    for (own, (first, second)) in (5..).zip(members) {
        let before = settled_balance(stack, own).await;
        ready.push((own, before, first, second));
    }
    let mut open = Vec::new();
    for (own, before, first, second) in ready {
        let tx = holding(stack, [vec![add(own, 1)], first].concat()).await;
        open.push((own, before, tx, second));
    }
    let ends = open.into_iter().map(async |(own, before, mut tx, second)| {
        let victim = match tx.call(second).await {
            Ok(_) => {
                tx.commit().await.unwrap();
                false
            }
            Err(error) => {
                assert_eq!(error.sqlstate(), "40P01", "{error}");
                assert_eq!(failure(tx.commit()).await, "25P02");
                true
            }
        };
        let kept = settled_balance(stack, own).await - before;
        assert_eq!(kept, i64::from(!victim));
        victim
    });
    let victims = in_time("the deadlock to end", join_all(ends)).await;
    assert_eq!(victims.iter().filter(|&&victim| victim).count(), 1);
}

#[tokio::test]
async fn in_memory() {
    let stack = setup().start().await;
    let ring = |size: i64| (1..=size).map(move |id| (vec![add(id, 1)], add(id % size + 1, 1)));
    one_victim(&stack, ring(2).collect()).await;
    one_victim(&stack, ring(4).collect()).await;

    let sharer = (vec![call!("share", 1)], add(1, 1));
    one_victim(&stack, vec![sharer.clone(), sharer]).await;

    let keys = |first: i32, second: i32| (vec![call!("tag", first)], call!("tag", second));
    one_victim(&stack, vec![keys(1, 2), keys(2, 1)]).await;
    assert_eq!(stack.status().await.forwarded_transactions, 0);
}

#[tokio::test]
async fn with_a_transaction_of_one_request() {
    let stack = setup().start().await;
    let mut tx = holding(&stack, vec![add(1, 1)]).await;
    let whole = stack.client.transaction(vec![add(2, 10), add(1, 10)]);
    let steps = async {
        wait_for_waiters(&stack, 1).await;
        tx.call(add(2, 1)).await?;
        tx.commit().await
    };
    let ends = in_time("both", async { tokio::join!(whole, steps) }).await;
    let (error, expected) = match ends {
        (Ok(_), Err(error)) => (error, 110),
        (Err(error), Ok(())) => (error, 101),
        ends => panic!("not one victim: {ends:?}"),
    };
    assert_eq!(error.sqlstate(), "40P01");
    for id in [1, 2] {
        assert_eq!(number(&stack.run(call!("balance", id)).await), expected);
    }
}

#[tokio::test]
async fn between_memory_and_postgres() {
    let stack = setup().start().await;
    let stays = (vec![add(1, 1)], add(2, 1));
    let moves = (vec![add(2, 1), unregistered()], add(1, 1));
    one_victim(&stack, vec![stays, moves]).await;
}

#[tokio::test]
async fn through_a_table_that_memory_does_not_hold() {
    let stack = setup().start().await;
    let outside = sql!("UPDATE uncached SET n = n + 1");
    let mut moved = holding(&stack, vec![outside.clone()]).await;
    let mut in_memory = holding(&stack, vec![add(1, 1)]).await;
    let first = async {
        moved.call(add(1, 10)).await?;
        moved.commit().await
    };
    let second = async {
        wait_for_waiters(&stack, 1).await;
        in_memory.call(outside).await?;
        in_memory.commit().await
    };
    let ends = in_time("both", async { tokio::join!(first, second) }).await;
    let (error, expected) = match ends {
        (Ok(()), Err(error)) => (error, 110),
        (Err(error), Ok(())) => (error, 101),
        ends => panic!("not one victim: {ends:?}"),
    };
    assert_eq!(error.sqlstate(), "40P01");
    assert_eq!(settled_balance(&stack, 1).await, expected);
    assert_eq!(stack.direct.value("SELECT n FROM uncached").await, "1");
}
