//! One session through the door and one straight on a second database, given the same requests.

use std::net::Ipv4Addr;

use hmhybrid_scratch::{Postgres, free_port};
use hmhybrid_tests::{Direct, Setup, Stack};

use crate::wire::{Wire, has_error, locate};

pub const SCHEMA: &str = "
    CREATE TABLE account (
        id int PRIMARY KEY, owner text NOT NULL UNIQUE, balance bigint CHECK (balance >= 0));
    INSERT INTO account SELECT n, 'owner' || n, 100 FROM generate_series(1, 5) n;
    CREATE TABLE sample (
        id int PRIMARY KEY, at timestamptz, day date, span interval, ratio float8,
        price numeric(8, 2), raw bytea, tag uuid, doc jsonb, flag bool, label varchar(9));
    INSERT INTO sample VALUES (1, '2024-03-04 05:06:07.5+00', '2024-03-04', '1 day 2 hours',
        0.1234567890123456, 12.5, 'ab', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11', '{\"a\": 1}',
        true, 'Zoë');
    INSERT INTO sample (id) VALUES (2);
    CREATE TABLE note (id int PRIMARY KEY DEFERRABLE INITIALLY DEFERRED);";

pub const PATTERNS: [(&str, &str); 8] = [
    ("get", "SELECT owner, balance FROM account WHERE id = $1"),
    (
        "from",
        "SELECT id, balance FROM account WHERE id >= $1 ORDER BY id",
    ),
    ("open", "INSERT INTO account VALUES ($1, $2, $3)"),
    (
        "add",
        "UPDATE account SET balance = balance + $1 WHERE id = $2",
    ),
    (
        "rename",
        "UPDATE account SET owner = $1 WHERE id = $2 RETURNING id, owner",
    ),
    ("close", "DELETE FROM account WHERE id = $1"),
    ("sample", "SELECT * FROM sample WHERE id = $1"),
    ("stamp", "UPDATE sample SET at = $1, day = $2 WHERE id = $3"),
];

/// Starts a server with its door open, and gives the door's URL.
pub async fn open(setup: Setup) -> (Stack, String) {
    let address = (Ipv4Addr::LOCALHOST, free_port().unwrap()).into();
    let stack = setup
        .settings(|s| s.pg_listen = Some(address))
        .start()
        .await;
    let url = format!("postgres://app@{address}/{}", locate(&stack.url).1);
    (stack, url)
}

/// Writes stay pending, so that a forwarded statement which skips the flush gives a wrong answer.
pub async fn bank() -> (Stack, String) {
    open(Stack::of(SCHEMA, &PATTERNS).lazy_flush()).await
}

/// The lines of a script, with patterns named as in `<get>` written out.
pub fn requests(script: &str) -> impl Iterator<Item = String> {
    let lines = script
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty());
    lines.map(|line| {
        let expand =
            |line: String, (name, sql): &(&str, &str)| line.replace(&format!("<{name}>"), sql);
        PATTERNS.iter().fold(line.into(), expand)
    })
}

pub struct Pair {
    pub stack: Stack,
    pub url: String,
    pub reference_url: String,
    pub door: Wire,
    pub reference: Wire,
}

impl Pair {
    pub async fn start() -> Pair {
        let (stack, url) = bank().await;
        let created = Postgres::shared().await.create_database(SCHEMA).await;
        let reference_url = created.unwrap();
        Pair {
            door: Wire::connect(&url).await,
            reference: Wire::connect(&reference_url).await,
            stack,
            url,
            reference_url,
        }
    }

    /// Runs one script on a pair of its own.
    pub async fn check(script: &str) {
        let mut pair = Pair::start().await;
        pair.same(script).await;
        pair.assert_tables_match().await;
    }

    pub async fn reconnect(&mut self, settings: &[(&str, &str)]) {
        let (got, expected);
        (self.door, got) = Wire::start(&self.url, settings).await;
        (self.reference, expected) = Wire::start(&self.reference_url, settings).await;
        assert_eq!(got, expected);
    }

    /// Each line is a request, in which `<get>` stands for that pattern's SQL. Returns the last
    /// one's replies.
    pub async fn same(&mut self, script: &str) -> Vec<String> {
        let mut last = Vec::new();
        for request in requests(script) {
            println!("{request}");
            let mut expected = self.reference.ask(&request).await;
            last = self.door.ask(&request).await;
            // The protocol lets notifications and changes of settings come at any point.
            for replies in [&mut expected, &mut last] {
                replies.sort_by_key(|reply| reply.starts_with(['A', 'S']));
            }
            assert_eq!(last, expected, "the door, then PostgreSQL: {request}");
        }
        last
    }

    /// The same, and none of it may be forwarded.
    pub async fn in_memory(&mut self, script: &str) {
        for request in requests(script) {
            let before = self.stack.status().await.forwarded_transactions;
            self.same(&request).await;
            let after = self.stack.status().await.forwarded_transactions;
            assert_eq!(before, after, "it was forwarded: {request}");
        }
    }

    pub async fn fails(&mut self, request: &str, code: &str) {
        let replies = self.same(request).await;
        assert!(has_error(&replies, code), "{request}: {replies:?}");
    }

    pub async fn assert_tables_match(&self) {
        self.stack.flush().await;
        let reference = Direct::connect(&self.reference_url).await;
        assert_eq!(self.stack.direct.tables().await, reference.tables().await);
    }
}
