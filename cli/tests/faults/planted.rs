//! The checks on a history can fail: each kind of damage is planted in the tables, and is found.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use hmhybrid_scratch::Postgres;
use hmhybrid_tests::Direct;

use crate::clients::{Addresses, SCHEMA};
use crate::history::{History, Outcome};

/// A whole write of the first writer.
fn write(op: usize) -> String {
    format!(
        "UPDATE account SET balance = balance - 5, moves = moves + 1 WHERE id = 0;
         UPDATE account SET balance = balance + 5 WHERE id = 9;
         INSERT INTO entry VALUES (0, {op}, 9, 5, '');"
    )
}

#[tokio::test]
async fn planted_damage_is_found() {
    use Outcome::{Acknowledged, Failed, Unknown};

    let url = Postgres::shared().await.create_database(SCHEMA).await;
    let direct = Direct::connect(&url.unwrap()).await;
    let addresses = Addresses {
        grpc: Default::default(),
        doors: Vec::new(),
        database: String::new(),
    };
    let torn = write(0) + "UPDATE account SET balance = 0 WHERE id = 9";
    for (told, seen, tables, verdict) in [
        (Acknowledged(1), 1, write(0), "1 writes acknowledged"),
        (Acknowledged(1), 1, String::new(), "applied 0 times"),
        (Acknowledged(1), 1, write(0).repeat(2), "applied 2 times"),
        (Acknowledged(2), 1, write(0), "the answer to"),
        (Failed, 0, write(0), "was Failed, and applied 1"),
        (Unknown, 1, String::new(), "a reader saw a write"),
        (Unknown, 0, write(1), "writes that nobody made"),
        (Unknown, 0, torn, "their entries do not explain"),
    ] {
        let history = History::new(&addresses);
        history.outcomes[0].borrow_mut().push(told);
        history.seen[0].set(seen);
        direct.run(&format!("BEGIN; {tables}")).await;
        let checked = AssertUnwindSafe(history.check(&direct)).catch_unwind();
        let found = checked
            .await
            .unwrap_or_else(|panic| *panic.downcast().unwrap());
        assert!(found.contains(verdict), "{verdict}: {found}");
        direct.run("ROLLBACK").await;
    }
}
