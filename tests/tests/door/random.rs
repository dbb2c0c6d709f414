//! Random sequences of messages get the replies that PostgreSQL gives.

use fastrand::Rng;

use crate::pair::Pair;

const REQUESTS: usize = 600;
const PREPARE: &str = "P get <get> | P add <add> | P open <open> | P from <from> | S";

fn statement(random: &mut Rng) -> String {
    let (id, amount) = (random.u8(1..8), random.i8(-60..60));
    match random.u8(..24) {
        0..3 => format!("SELECT owner, balance FROM account WHERE id = {id}"),
        3..7 => format!("UPDATE account SET balance = balance + {amount} WHERE id = {id}"),
        7..9 => format!("INSERT INTO account VALUES ({id}, 'owner{id}', 50)"),
        9 => format!("DELETE FROM account WHERE id = {id}"),
        10..12 => "SELECT sum(balance), count(*) FROM account".into(),
        12 => format!("UPDATE account SET balance = 60 WHERE id = {id}"),
        13 => "SELECT 1 / 0".into(),
        14..17 => "BEGIN".into(),
        17..21 => "COMMIT".into(),
        _ => "ROLLBACK".into(),
    }
}

fn messages(random: &mut Rng) -> String {
    let (id, name, rows) = (random.u8(1..8), random.u8(..2), random.u8(..4));
    let bind = if random.bool() { "B" } else { "Bb" };
    match random.u8(..24) {
        0..8 => format!("X {}", statement(random)),
        8..11 => format!("{bind} - get {id} | DP - | E - {rows}"),
        11..14 => format!("B - add {} {id} | E -", random.i8(-60..60)),
        14 => format!("B - open {id} owner{id} 9 | E -"),
        15..17 => format!("CP p{name} | {bind} p{name} from {id} | E p{name} 1"),
        17 => format!("E p{name} {rows}"),
        18 => format!("DP p{name}"),
        19..21 => format!("CS s{name} | P s{name} {}", statement(random)),
        21 => format!("DS s{name}"),
        _ => format!("{bind} - s{name} | E -"),
    }
}

fn request(random: &mut Rng) -> String {
    let count = random.usize(1..4);
    let mut several = |one: fn(&mut Rng) -> String| {
        let mut random = random.fork();
        (0..count).map(|_| one(&mut random)).collect::<Vec<_>>()
    };
    let (simple, extended) = (several(statement), several(messages));
    match random.u8(..20) {
        0..6 => simple.join("; "),
        6 => "SAVEPOINT a".into(),
        7 => "ROLLBACK TO a".into(),
        8 => format!("{} | H\nS", extended.join(" | ")),
        _ => format!("{} | S", extended.join(" | ")),
    }
}

#[tokio::test]
async fn random_messages() {
    let mut random = Rng::with_seed(hmhybrid_tests::seed());
    let mut pair = Pair::start().await;
    pair.same(PREPARE).await;
    for _ in 0..REQUESTS {
        pair.same(&request(&mut random)).await;
    }
    pair.same("COMMIT").await;
    pair.assert_tables_match().await;
    let status = pair.stack.status().await;
    assert!(status.memory_transactions > 0 && status.forwarded_transactions > 0);
}
