//! A pattern matches every spelling of itself, and nothing else.

use crate::pair::Pair;

#[tokio::test]
async fn every_spelling_runs_in_memory() {
    let mut pair = Pair::start().await;
    pair.in_memory(
        "select   OWNER,balance from Account where id=1;
         /* a /* b */ */ SELECT owner, balance FROM account WHERE id = '2' -- c
         SELECT owner, balance FROM account WHERE id = NULL
         SELECT owner, balance FROM account WHERE id = 5000000000
         SELECT owner, balance FROM account WHERE id=-1
         X UPDATE account SET owner = 'it''s; $1' WHERE id = 1 RETURNING id, owner | S
         P - UPDATE account SET balance = balance + $2 WHERE id = $1 | DS - | B - - 1 5 | E - | S
         P - UPDATE account SET balance = balance + $1 WHERE id = 2 | DS - | B - - 5 | E - | S
         P -:21 <get> | DS - | B - - 0x0001 | E - | S
         P -:20 <get> | DS - | B - - 5000000000 | E - | S
         P -:705 <get> | DS - | B - - 1 | E - | S
         P -:1043,21 <rename> | DS - | B - - new 3 | E - | S
         P -:0,20 <add> | DS - | B - - 1 3 | E - | S",
    )
    .await;
    pair.assert_tables_match().await;
}

#[tokio::test]
async fn memory_answers_while_the_table_is_locked() {
    let mut pair = Pair::start().await;
    let outside = pair.stack.session().await;
    outside.run("BEGIN; LOCK account").await;
    pair.same(
        "P a <add> | DS a | B - a 1 1 | E - | S
         BEGIN; SELECT owner, balance FROM account WHERE id = 1; COMMIT",
    )
    .await;
}

#[tokio::test]
async fn near_misses_get_postgres_answer() {
    Pair::check(
        r#"SELECT owner, balance FROM account WHERE id = 1.5
         SELECT owner, balance FROM account WHERE id = 1.0
         SELECT owner, balance FROM account WHERE id = true
         SELECT owner, balance FROM account WHERE id = 1 + 1
         SELECT owner, balance FROM account WHERE id = E'\x31'
         SELECT owner, balance FROM account WHERE id = B'1'
         SELECT owner, balance FROM account WHERE id = 1x
         SELECT owner, balance FROM "Account" WHERE id = 1
         SELECT owner balance FROM account WHERE id = 1
         SELECT id, balance FROM account WHERE id > = 1 ORDER BY id
         SELECT id, balance FROM account WHERE id >= 1 ORDER BY id DESC
         UPDATE account SET balance = balance + 1.5 WHERE id = 1
         UPDATE account SET balance = balance + -2147483648 WHERE id = 1
         UPDATE account SET owner = 7 WHERE id = 1 RETURNING id, owner
         UPDATE account SET owner = true WHERE id = 1 RETURNING id, owner
         INSERT INTO account VALUES (6.5, 1e2, 2.5)
         INSERT INTO account VALUES (8, 'x', DEFAULT)
         P -:25 <get> | S
         P -:701 <get> | DS - | B - - 2.0 | E - | S
         P -:23,23 <get> | DS - | B - - 1 2 | E - | S
         P - SELECT owner, balance FROM account WHERE id = $2 | DS - | S
         P - UPDATE account SET balance = balance + $1 WHERE id = $1 | DS - | B - - 2 | E - | S
         P - INSERT INTO account VALUES ($1, $1, $1) | S
         P - <get>; <get> | S"#,
    )
    .await;
}
