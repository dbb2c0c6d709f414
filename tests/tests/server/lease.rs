//! One server at a time, where none stands by.

use std::time::Duration;

use hmhybrid_server::release;
use hmhybrid_tests::{Fault, Message, Server, Setup, call, eventually, sql};

use crate::bank::{balance, error_of, stored_balance};

/// Renewed often enough to watch, and long enough not to lapse on a busy machine.
const LEASE: Duration = Duration::from_secs(3);

fn bank() -> Setup {
    crate::bank::bank().settings(|s| s.standby = false)
}

#[tokio::test]
async fn a_second_server_and_a_release_are_refused() {
    let stack = bank().settings(|s| s.lease = LEASE * 2).start().await;
    let (second, released) =
        tokio::join!(Server::spawn(stack.rival()).ended(), release(&stack.url));
    for error in [second.unwrap_err(), released.unwrap_err()] {
        assert_eq!(error.code.as_str(), "55006", "{error}");
        assert!(
            error
                .detail
                .contains(&stack.settings.grpc_listen.to_string()),
            "{error}"
        );
    }
    assert!(!stack.run(call!("deposit", 1, 1)).await.forwarded());
    assert_eq!(stack.status().await.epoch, 1);
}

#[tokio::test]
async fn a_server_that_cannot_renew_falls_silent_before_its_successor_answers() {
    let setup = bank().settings(|s| s.lease = LEASE);
    let mut stack = setup.proxy().lazy_flush().start().await;
    stack.run(call!("deposit", 1, 1)).await;
    let mut trap = stack.proxy().trap(Message::RENEWAL, Fault::Delay);
    trap.sprung().await;

    let mut successor = Server::spawn(stack.rival());
    let client = successor.ready().await;
    let answer = client.call(call!("deposit", 1, 1)).await.unwrap();
    assert_eq!(answer.decode(), Ok(vec![(102,)]));
    for call in [
        call!("balance", 1),
        call!("deposit", 1, 1),
        sql!("DELETE FROM account"),
    ] {
        assert_eq!(error_of(&stack, call).await.sqlstate(), "57P03");
    }
    assert!(!stack.status().await.ready);

    drop(trap);
    let ended = stack.take_server().ended().await.unwrap_err();
    assert!(ended.message.contains("taken over"), "{ended}");
    let outside = stack.direct.try_run("DELETE FROM account").await;
    assert_eq!(
        outside.unwrap_err().code.as_str(),
        "55006",
        "the successor's guard stands"
    );
    successor.stop().await.unwrap();
    assert_eq!(stored_balance(&stack, 1).await, 102);
}

#[tokio::test]
async fn a_lapsed_lease_is_taken_up_again_if_nobody_else_has() {
    let stack = bank().proxy().settings(|s| s.lease = LEASE).start().await;
    let trap = stack.proxy().trap(Message::RENEWAL, Fault::Delay);
    eventually("the lease to lapse", async || !stack.status().await.ready).await;
    drop(trap);
    eventually("the renewal", async || stack.status().await.ready).await;
    assert_eq!(balance(&stack, 1).await, 100);
}

/// As when its clock stood still: the server believes in a lease that it has lost.
#[tokio::test]
async fn the_epoch_fences_off_a_server_that_thinks_it_holds_the_lease() {
    let mut stack = bank()
        .lazy_flush()
        .settings(|s| s.lease *= 10)
        .start()
        .await;
    stack.run(call!("deposit", 1, 1)).await;
    stack
        .direct
        .run("UPDATE hmhybrid.lease SET expires_at = 'epoch'")
        .await;
    let mut successor = Server::spawn(stack.rival());
    successor.ready().await;

    // It is forwarded instead if the server has already seen its triggers replaced.
    let written = stack.client.call(call!("jot", 1, "fenced"));
    let (written, _) = tokio::join!(written, stack.client.flush());
    written.unwrap_err();
    let ended = stack.take_server().ended().await.unwrap_err();
    assert!(ended.message.contains("taken over"), "{ended}");
    successor.stop().await.unwrap();
    assert_eq!(stored_balance(&stack, 1).await, 101);
    assert_eq!(stack.direct.value("SELECT count(*) FROM note").await, "0");
}

#[tokio::test]
async fn a_deposed_servers_forwarded_write_meets_its_successors_guard() {
    let stack = bank().settings(|s| s.lease *= 10).start().await;
    stack
        .direct
        .run("UPDATE hmhybrid.lease SET expires_at = 'epoch'")
        .await;
    let mut successor = Server::spawn(stack.rival());
    successor.ready().await;
    // It sees its triggers replaced, and tries to take the table back.
    let gave_up = async || stack.statement("close").await.reason.contains("taken over");
    eventually("the load to fail", gave_up).await;
    assert_eq!(
        error_of(&stack, call!("close", 1)).await.sqlstate(),
        "55006"
    );
    assert_eq!(stored_balance(&stack, 1).await, 100);
}
