//! Standbys, a client that follows the leader, and a PostgreSQL that fails over.

use std::{cell::Cell, time::Duration};

use futures_util::future::join_all;
use hmhybrid_client::{Client, Options, proto::cache_client::CacheClient};
use hmhybrid_scratch::{Postgres, free_port};
use hmhybrid_tests::{
    Cut, Direct, Fault, Message, Server, Setup, Stack, call, eventually, free_address, in_time,
    patterns, sql,
};

use crate::bank::{TRIGGERS, balance, bank, bank_with, stored_balance};

/// Renewed often enough to watch, and long enough not to lapse on a busy machine.
const LEASE: Duration = Duration::from_secs(3);

fn leased() -> Setup {
    bank().settings(|s| s.lease = LEASE)
}

/// A standby, and a client of both servers.
async fn pair(stack: &Stack) -> (Server, Client) {
    let mut settings = stack.rival();
    (settings.lease, settings.pg_listen) = (LEASE, None);
    let mut standby = Server::spawn(settings);
    standby.standing_by().await;
    let addresses = format!("{}, {}", standby.address, stack.settings.grpc_listen);
    (standby, Client::connect(&addresses).await.unwrap())
}

async fn deposit(client: &Client, key: &str) -> i64 {
    let results = in_time("a deposit", client.once(key, vec![call!("deposit", 1, 1)])).await;
    results.unwrap()[0].decode::<(i64,)>().unwrap()[0].0
}

#[tokio::test]
async fn a_standby_names_the_leader_answers_nothing_and_stops_without_a_trace() {
    let stack = leased().start().await;
    let (mut standby, both) = pair(&stack).await;
    let alone = standby.connect().await;
    let status = alone.status().await.unwrap();
    assert!(!status.ready);
    assert!(
        status
            .leader
            .contains(&stack.settings.grpc_listen.to_string()),
        "{status:?}"
    );
    let refusal = alone.call(call!("balance", 1)).await.unwrap_err();
    assert_eq!(
        (refusal.sqlstate(), refusal.message()),
        ("57P03", "the server is a standby")
    );
    assert_eq!(deposit(&both, "a").await, 101);

    standby.stop().await.unwrap();
    assert_ne!(stack.direct.value(TRIGGERS).await, "0");
    assert_eq!(
        (deposit(&both, "b").await, stack.status().await.epoch),
        (102, 1)
    );
}

#[tokio::test]
async fn a_planned_handover_fails_no_call() {
    let mut stack = leased().lazy_flush().start().await;
    let (_standby, client) = pair(&stack).await;
    let (sent, enough) = (Cell::new(0), Cell::new(false));
    let write = (0..32).map(async |_| {
        while !enough.get() {
            sent.update(|count| count + 1);
            client.call(call!("deposit", 1, 1)).await.unwrap();
        }
    });
    let more = async || {
        let before = sent.get();
        eventually("more deposits", async || sent.get() > before + 50).await;
    };
    tokio::join!(join_all(write), async {
        more().await;
        stack.stop().await;
        let journal = "SELECT count(*) FROM hmhybrid.journal, hmhybrid.lease WHERE epoch = 1";
        assert_eq!(stack.direct.value(journal).await, "0", "it drained first");
        more().await;
        enough.set(true);
    });
    client.flush().await.unwrap();
    assert_eq!(stored_balance(&stack, 1).await, 100 + sent.get());
}

#[tokio::test]
async fn a_stream_that_the_server_ends_says_that_the_rest_did_not_run() {
    let mut stack = bank().start().await;
    let address = format!("http://{}", stack.settings.grpc_listen);
    let mut rpc = CacheClient::connect(address).await.unwrap();
    let mut replies = rpc
        .pipeline(tokio_stream::pending())
        .await
        .unwrap()
        .into_inner();
    stack.stop().await;
    assert!(replies.message().await.unwrap().unwrap().last);
}

#[tokio::test]
async fn a_write_whose_reply_died_with_the_leader_applies_once() {
    let mut stack = leased().proxy().lazy_flush().start().await;
    stack
        .register(&[("total", "SELECT sum(balance) FROM account")])
        .await;
    let (_standby, client) = pair(&stack).await;
    let mut trap = stack.proxy().trap(Message::APPEND, Fault::DelayReply);
    let write = client.once("k", vec![call!("deposit", 1, 1)]);
    let (results, ()) = tokio::join!(write, async {
        trap.sprung().await;
        stack
            .direct
            .wait_for("SELECT count(*) = 1 FROM hmhybrid.journal")
            .await;
        stack.kill();
    });
    let rows = &results.unwrap()[0];
    assert_eq!((rows.repeated(), rows.decode()), (true, Ok(vec![(101,)])));
    let total = client.call(call!("total")).await.unwrap();
    assert_eq!(
        (total.forwarded(), total.decode()),
        (false, Ok(vec![(301,)]))
    );
}

#[tokio::test]
async fn a_silent_leaders_locks_go_with_its_lease_and_it_comes_back_as_a_standby() {
    let door = free_address();
    let setup = leased()
        .settings(|s| (s.pg_listen, s.idle_timeout) = (Some(door), Duration::from_secs(600)));
    let mut stack = setup.proxy().start().await;
    let (standby, client) = pair(&stack).await;
    // One open transaction from each door, and a flush that is about to commit.
    let mut open = stack.client.begin();
    open.call(sql!("INSERT INTO note VALUES (1)"))
        .await
        .unwrap();
    let database = stack.url.rsplit('/').next().unwrap();
    let guest = Direct::connect(&format!(
        "postgres://app@{door}/{database}?application_name=shop"
    ))
    .await;
    guest.run("BEGIN; INSERT INTO note (id) VALUES (2)").await;
    let mut trap = stack.proxy().trap(Message::FLUSH_COMMIT, Fault::Delay);
    assert_eq!(deposit(&client, "a").await, 101);
    trap.sprung().await;
    let bystander = stack.session().await;
    bystander.run("BEGIN; TABLE account").await;
    stack.proxy().cut(Cut::Silent);

    assert_eq!(deposit(&client, "b").await, 102);
    assert!(
        !client
            .call(call!("jot", 1, "new"))
            .await
            .unwrap()
            .forwarded()
    );
    bystander.run("COMMIT").await;

    drop(trap);
    stack.proxy().mend();
    open.commit().await.unwrap_err();
    guest.try_run("COMMIT").await.unwrap_err();
    let mut former = stack.take_server();
    former.standing_by().await;
    standby.stop().await.unwrap();
    assert_eq!(deposit(&client, "c").await, 103);
    assert_eq!(former.ready().await.status().await.unwrap().epoch, 3);
    assert_eq!(
        stack
            .direct
            .value("SELECT string_agg(body, '') FROM note")
            .await,
        "new"
    );
}

#[tokio::test]
async fn psql_finds_the_leader_among_the_doors() {
    let (leading, waiting) = (free_address(), free_address());
    let stack = leased()
        .settings(|s| s.pg_listen = Some(leading))
        .start()
        .await;
    let mut settings = stack.rival();
    settings.pg_listen = Some(waiting);
    let mut standby = Server::spawn(settings);
    standby.standing_by().await;
    let url = format!(
        "postgres://app@{waiting},{leading}/{}",
        stack.url.rsplit('/').next().unwrap()
    );
    let mut psql = tokio::process::Command::new("psql");
    let output = psql
        .args(["-XAtc", "SELECT balance FROM account WHERE id = 1", &url])
        .output()
        .await
        .unwrap();
    assert_eq!(output.stdout, b"100\n", "{output:?}");
}

#[tokio::test]
async fn a_client_gives_up_with_the_cause() {
    let mut stack = leased().start().await;
    let addresses = format!("{},{}", free_address(), stack.settings.grpc_listen);
    let options = Options::default().failover_wait(Duration::from_millis(300));
    let client = Client::connect_with(&addresses, options).await.unwrap();
    stack.stop().await;
    let error = client.call(call!("balance", 1)).await.unwrap_err();
    assert_eq!(error.sqlstate(), "08001", "{error}");
    assert_eq!(
        Client::connect(&addresses).await.unwrap_err().sqlstate(),
        "08001"
    );
    let many = [&*addresses; 9].join(",");
    assert!(
        Client::connect(&many)
            .await
            .unwrap_err()
            .message()
            .contains("at most 16")
    );
}

#[tokio::test]
async fn memory_is_not_carried_over_to_a_replica_that_was_behind() {
    let primary = Postgres::start_local(None).await.unwrap();
    let mut stack = leased().start_on(&primary).await;
    assert_eq!(deposit(&stack.client, "kept").await, 101);
    let replica = primary.replicate(free_port().unwrap(), None).await.unwrap();
    let hosts = format!("{},127.0.0.1:{}", replica.port(), primary.port());
    stack.settings.database_url = stack
        .url
        .replace(&format!(":{}/", primary.port()), &format!(":{hosts}/"));
    stack.restart().await;

    replica.crash().await.unwrap();
    assert_eq!(deposit(&stack.client, "lost").await, 102);
    primary.crash().await.unwrap();
    replica.restart().await.unwrap();
    Direct::connect(&replica.admin_url(&stack.url))
        .await
        .run("SELECT pg_promote()")
        .await;
    assert_eq!(deposit(&stack.client, "later").await, 102);
    assert_eq!(
        deposit(&stack.client, "kept").await,
        101,
        "its key came along"
    );

    // The former primary comes back, alone. It lacks "later", so it must not be served.
    replica.crash().await.unwrap();
    primary.restart().await.unwrap();
    eventually("the lease to lapse", async || !stack.status().await.ready).await;
    assert_eq!(
        stack
            .client
            .call(call!("balance", 1))
            .await
            .unwrap_err()
            .sqlstate(),
        "57P03"
    );
    replica.restart().await.unwrap();
    assert_eq!(deposit(&stack.client, "last").await, 103);
}

#[tokio::test]
async fn a_journal_that_has_lost_its_end_is_not_added_to() {
    let stack = leased().proxy().lazy_flush().start().await;
    assert_eq!(deposit(&stack.client, "a").await, 101);
    // As when a snapshot of the disk is put back.
    stack.direct.run("DELETE FROM hmhybrid.journal").await;
    let _trap = stack.proxy().trap(Message::APPEND, Fault::CutBefore);
    assert_eq!(deposit(&stack.client, "b").await, 101);
    stack.flush().await;
    assert_eq!(
        (balance(&stack, 1).await, stored_balance(&stack, 1).await),
        (101, 101)
    );
}

#[tokio::test]
async fn a_load_whose_answer_went_with_the_link_begins_anew() {
    let stack = bank_with("CREATE TABLE late (id int PRIMARY KEY)");
    let stack = stack.settings(|s| s.lease = LEASE).proxy().start().await;
    let mut load = stack.proxy().trap(Message::any("COPY ("), Fault::Delay);
    let late = patterns(&[("late", "SELECT * FROM late")]);
    let (registered, ()) = tokio::join!(stack.client.register(late, false), async {
        load.sprung().await;
        let mut renewal = stack.proxy().trap(Message::RENEWAL, Fault::CutBefore);
        renewal.sprung().await;
        let anew = "SELECT epoch = 2 FROM hmhybrid.lease";
        stack.direct.wait_for(anew).await;
    });
    assert_eq!(registered.unwrap_err().sqlstate(), "57P03");
    assert_eq!(deposit(&stack.client, "a").await, 101);
    stack.wait_for_memory("late").await;
}

#[tokio::test]
async fn a_recovery_whose_answer_went_with_the_link_begins_anew() {
    let mut stack = leased().proxy().lazy_flush().start().await;
    assert_eq!(deposit(&stack.client, "a").await, 101);
    stack.kill();
    let journal = Message::any("sum(length(payload))");
    let mut recovery = stack.proxy().trap(journal, Fault::Delay);
    let mut successor = Server::spawn(stack.settings.clone());
    recovery.sprung().await;
    let _renewal = stack.proxy().trap(Message::RENEWAL, Fault::CutBefore);
    let client = successor.ready().await;
    assert_eq!(deposit(&client, "b").await, 102);
    assert_eq!(client.status().await.unwrap().epoch, 3);
}

#[tokio::test]
async fn a_hold_on_the_journal_goes_with_the_lease_whatever_its_name() {
    let mut stack = leased().start().await;
    let left_open = stack.session().await;
    left_open
        .run("BEGIN; LOCK hmhybrid.journal IN ROW EXCLUSIVE MODE")
        .await;
    stack.kill_and_restart().await;
    left_open.try_run("COMMIT").await.unwrap_err();
}
