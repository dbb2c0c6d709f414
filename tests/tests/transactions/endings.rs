//! Transactions that end without their client's word: idle, cut off, or with the server.

use std::time::Duration;

use hmhybrid_client::proto::{self, Begin, End, cache_client::CacheClient};
use hmhybrid_client::{Call, Transaction};
use hmhybrid_tests::{Stack, call, in_time};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;

use crate::accounts::{
    add, failure, holding, number, settled_balance, setup, unregistered, wait_for_waiters,
};

const IDLE_TIMEOUT: Duration = Duration::from_secs(1);

/// A write to account 1 that stays in memory, and one that moves on to PostgreSQL.
fn both_ways() -> [Vec<Call>; 2] {
    [vec![add(1, 1)], vec![add(1, 1), unregistered()]]
}

#[tokio::test]
async fn an_idle_transaction_is_rolled_back() {
    let setup = setup().settings(|s| s.idle_timeout = IDLE_TIMEOUT);
    let stack = setup.start().await;
    for calls in both_ways() {
        let mut tx = holding(&stack, calls).await;
        assert_eq!(settled_balance(&stack, 1).await, 100);
        assert_eq!(failure(tx.call(add(2, 1))).await, "25P03");
        assert!(tx.commit().await.is_err());
    }
    let [committed, rolled_back] = [
        holding(&stack, vec![add(1, 1)]).await,
        holding(&stack, vec![add(2, 1)]).await,
    ];
    assert_eq!(settled_balance(&stack, 1).await, 100);
    assert_eq!(settled_balance(&stack, 2).await, 100);
    assert_eq!(failure(committed.commit()).await, "25P03");
    assert_eq!(rolled_back.rollback().await, Ok(()));
}

#[tokio::test]
async fn a_transaction_that_waits_is_not_idle() {
    let setup = setup().settings(|s| s.idle_timeout = IDLE_TIMEOUT);
    let stack = setup.start().await;
    // The second holder's time starts only when the first's has run out.
    let _first = holding(&stack, vec![add(1, 10)]).await;
    let second = holding(&stack, vec![add(1, 10)]);
    let waiter = async {
        let mut tx = stack.client.begin();
        tx.call(add(1, 1)).await
    };
    let (_second, waited) = in_time("both", async { tokio::join!(second, waiter) }).await;
    assert_eq!(number(&waited.unwrap()), 101);
}

/// A Pipeline stream without the client's care.
struct Stream {
    requests: mpsc::UnboundedSender<proto::RequestBatch>,
    replies: tonic::Streaming<proto::ReplyBatch>,
}

impl Stream {
    async fn open(stack: &Stack) -> Stream {
        let address = format!("http://{}", stack.settings.grpc_listen);
        let mut rpc = CacheClient::connect(address).await.unwrap();
        let (requests, queue) = mpsc::unbounded_channel();
        let replies = rpc.pipeline(UnboundedReceiverStream::new(queue)).await;
        let replies = replies.unwrap().into_inner();
        Stream { requests, replies }
    }

    fn send(&self, steps: Vec<(u64, Begin, Vec<Call>, End)>) {
        let request = |(id, (transaction, begin, calls, end)): (_, (_, Begin, Vec<_>, End))| {
            let (begin, end) = (begin.into(), end.into());
            proto::Request {
                id,
                calls: calls.into_iter().map(Call::into).collect(),
                independent: false,
                idempotency_key: String::new(),
                step: Some(proto::Step {
                    transaction,
                    begin,
                    end,
                }),
            }
        };
        let requests = (0..).zip(steps).map(request).collect();
        (self.requests.send(proto::RequestBatch { requests })).unwrap();
    }

    /// The SQLSTATE of so many replies, by request. It is empty for a success.
    async fn sqlstates(&mut self, count: usize) -> Vec<String> {
        let mut replies = Vec::new();
        while replies.len() < count {
            let batch = in_time("a reply", self.replies.message()).await;
            replies.extend(batch.unwrap().expect("the stream is open").replies);
        }
        replies.sort_by_key(|reply| reply.id);
        let sqlstate = |reply: proto::Reply| reply.error.unwrap_or_default().sqlstate;
        replies.into_iter().map(sqlstate).collect()
    }
}

#[tokio::test]
async fn the_end_of_a_stream_rolls_back() {
    let stack = setup().start().await;
    for calls in both_ways() {
        for half_closed in [true, false] {
            let mut stream = Stream::open(&stack).await;
            stream.send(vec![(1, Begin::Default, calls.clone(), End::Unspecified)]);
            assert_eq!(stream.sqlstates(1).await, [""]);
            drop(stream.requests);
            let _replies = half_closed.then_some(stream.replies);
            assert_eq!(settled_balance(&stack, 1).await, 100);
        }
    }
}

#[tokio::test]
async fn a_stream_that_is_dropped_in_a_wait_lets_go_of_its_locks() {
    let stack = setup().start().await;
    for calls in both_ways() {
        let holder = holding(&stack, vec![call!("lock", 2)]).await;
        let stream = Stream::open(&stack).await;
        let calls = [calls, vec![add(2, 1)]].concat();
        stream.send(vec![(1, Begin::Default, calls, End::Unspecified)]);
        wait_for_waiters(&stack, 1).await;
        drop(stream);
        assert_eq!(settled_balance(&stack, 1).await, 100);
        holder.commit().await.unwrap();
        assert_eq!(settled_balance(&stack, 2).await, 100);
    }
}

#[tokio::test]
async fn steps_sent_ahead_run_in_order_and_hold_up_no_others() {
    let stack = setup().start().await;
    let (begin, go_on, stay) = (Begin::Default, Begin::Unspecified, End::Unspecified);
    let holder = holding(&stack, vec![add(1, 1)]).await;
    let mut stream = Stream::open(&stack).await;
    stream.send(vec![
        (1, begin, vec![add(1, 1)], stay),
        (1, go_on, vec![call!("set", 1, 7)], End::Commit),
        (1, go_on, vec![add(1, 1)], stay),
        (2, begin, vec![add(2, -101)], stay),
        (2, go_on, vec![add(2, 1)], End::Commit),
        (2, begin, vec![add(2, 5)], End::Commit),
        (3, go_on, vec![add(3, 1)], End::Commit),
    ]);
    assert_eq!(stream.sqlstates(4).await, ["23514", "25P02", "", "25P01"]);
    holder.commit().await.unwrap();
    assert_eq!(stream.sqlstates(3).await, ["", "", "25P01"]);
    for (id, balance) in [(1, 7), (2, 105), (3, 100)] {
        assert_eq!(settled_balance(&stack, id).await, balance);
    }
}

/// Commits on account 3, and leaves one transaction open in memory and one in PostgreSQL.
async fn leave_open(stack: &Stack) -> [Transaction; 2] {
    let moved = holding(stack, vec![call!("tag", 1), unregistered()]).await;
    let committed = holding(stack, vec![add(3, 1)]).await;
    committed.commit().await.unwrap();
    [holding(stack, vec![add(1, 1)]).await, moved]
}

async fn assert_only_the_commit_is_kept(stack: &Stack) {
    let balances = "SELECT string_agg(balance::text, ' ' ORDER BY id) FROM account WHERE id <= 3";
    assert_eq!(stack.direct.value(balances).await, "100 100 101");
    assert_eq!(stack.direct.value("SELECT count(*) FROM tag").await, "0");
}

#[tokio::test]
async fn a_kill_loses_what_is_open_and_no_step_reaches_the_next_server() {
    let mut stack = setup().lazy_flush().start().await;
    let old_client = stack.client.clone();
    let [mut in_memory, moved] = leave_open(&stack).await;
    let step = tokio::spawn({
        let mut tx = old_client.begin();
        async move { failure(tx.calls(vec![add(2, 1), add(1, 1)])).await }
    });
    let commit = tokio::spawn(failure(old_client.begin().commit_with(vec![add(1, 1)])));
    wait_for_waiters(&stack, 2).await;
    stack.kill_and_restart().await;
    assert_eq!(step.await.unwrap(), "08006");
    assert_eq!(commit.await.unwrap(), "08007");

    old_client.call(call!("balance", 1)).await.unwrap();
    assert_eq!(failure(in_memory.call(add(2, 1))).await, "08006");
    assert_eq!(failure(in_memory.commit()).await, "08006");
    assert_eq!(moved.rollback().await, Ok(()));
    stack.flush().await;
    assert_only_the_commit_is_kept(&stack).await;
}

#[tokio::test]
async fn a_stop_does_not_wait_for_open_transactions() {
    let mut stack = setup().lazy_flush().start().await;
    let open = leave_open(&stack).await;
    let waiter = tokio::spawn({
        let mut tx = stack.client.begin();
        async move { tx.calls(vec![add(2, 1), add(1, 1)]).await }
    });
    wait_for_waiters(&stack, 1).await;
    stack.stop().await;
    // Its wait may end with the holder's rollback, or with the server.
    let _ = in_time("the waiter", waiter).await.unwrap();
    for tx in open {
        assert!(tx.commit().await.is_err());
    }
    assert_only_the_commit_is_kept(&stack).await;
    stack.direct.run("UPDATE account SET balance = 0").await;
}
