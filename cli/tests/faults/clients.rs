//! Clients of every kind that write and read all the time, and check what they can at once.

use std::cell::Cell;
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::join_all;
use hmhybrid_client::{Call, Client, Error, Rows};
use hmhybrid_tests::{call, sql};
use hmhybrid_wire::{Config, Connection};
use tokio::time::{sleep, timeout};

use crate::history::{History, Outcome, Way};

pub const SCHEMA: &str = "
    CREATE TABLE account (id int PRIMARY KEY, balance bigint NOT NULL, moves int NOT NULL);
    INSERT INTO account SELECT n, 0, 0 FROM generate_series(0, 11) n;
    CREATE TABLE entry (writer int, op int, payee int, amount int, note text)";

const PAY: &str =
    "UPDATE account SET balance = balance - $2, moves = moves + 1 WHERE id = $1 RETURNING moves";
const RECEIVE: &str = "UPDATE account SET balance = balance + $2 WHERE id = $1";
const ENTER: &str = "INSERT INTO entry VALUES ($1, $2, $3, $4, $5)";
const READ: &str = "SELECT id, balance, moves FROM account";
pub const PATTERNS: [(&str, &str); 4] = [
    ("pay", PAY),
    ("receive", RECEIVE),
    ("enter", ENTER),
    ("read", READ),
];

const PAYEES: std::ops::Range<i32> = 9..12;
const MAX_PAUSE_MS: u64 = 60;
/// A frozen server holds a door's client for as long as it is frozen.
const DOOR_PATIENCE: Duration = Duration::from_secs(3);

#[derive(Clone, Copy)]
struct Write {
    writer: i32,
    op: i32,
    payee: i32,
    amount: i32,
}

impl Write {
    fn calls(self, forwarded: bool) -> Vec<Call> {
        let Write {
            writer,
            op,
            payee,
            amount,
        } = self;
        let receive = if forwarded {
            sql!(RECEIVE)
        } else {
            call!("receive")
        };
        // Long enough for the table and the journal to need new pages often.
        let enter = call!("enter", writer, op, payee, amount, "x".repeat(200));
        vec![
            call!("pay", writer, amount),
            receive.bind(payee).bind(amount),
            enter,
        ]
    }

    fn text(self) -> String {
        let Write {
            writer,
            op,
            payee,
            amount,
        } = self;
        let fill = |sql: &str, id: i32| {
            sql.replace("$1", &id.to_string())
                .replace("$2", &amount.to_string())
        };
        let enter = format!("INSERT INTO entry VALUES ({writer}, {op}, {payee}, {amount}, '')");
        format!("{}; {}; {enter}", fill(PAY, writer), fill(RECEIVE, payee))
    }
}

/// Where the clients find the servers and the database.
pub struct Addresses {
    pub grpc: [String; 2],
    pub doors: Vec<String>,
    pub database: String,
}

fn moves_of(rows: &Rows) -> i32 {
    rows.decode::<(i32,)>().unwrap()[0].0
}

async fn pause(random: &mut Rng) {
    sleep(Duration::from_millis(random.u64(..MAX_PAUSE_MS))).await;
}

/// The first of `hosts` that takes writes.
pub async fn connect(hosts: &[Config]) -> Option<Connection> {
    for host in hosts {
        let config = host.clone().with_setting("application_name", "client");
        let attempt = async {
            let mut connection = Connection::connect(&config).await.ok()?;
            let found = connection
                .query("SHOW transaction_read_only", &[])
                .await
                .ok()?;
            (found.rows[0][0].as_deref() == Some("off")).then_some(connection)
        };
        if let Ok(Some(connection)) = timeout(DOOR_PATIENCE / 3, attempt).await {
            return Some(connection);
        }
    }
    None
}

impl History {
    /// Runs all the clients until [`History::enough`].
    pub async fn make(&self, addresses: &Addresses, seed: u64) {
        let both = Client::connect(&addresses.grpc.join(",")).await.unwrap();
        // A client of one server alone goes on asking it while it is frozen, cut off or deposed.
        let mut readers = vec![both.clone()];
        for address in &addresses.grpc {
            readers.push(Client::connect(address).await.unwrap());
        }
        let doors = Vec::from_iter(
            addresses
                .doors
                .iter()
                .map(|url| Config::parse(url).unwrap()),
        );
        let mut random = Rng::with_seed(seed);
        tokio::join!(
            join_all((0..self.ways.len()).map(|writer| self.write(
                writer,
                &both,
                &doors,
                random.fork()
            ))),
            join_all(
                readers
                    .iter()
                    .map(|client| self.read(client, random.fork()))
            ),
            self.read_directly(&addresses.database, random.fork()),
        );
    }

    async fn write(&self, writer: usize, client: &Client, doors: &[Config], mut random: Rng) {
        let (way, mut door) = (self.ways[writer], None);
        let plain = |result: Result<i32, Error>| match result {
            Ok(moves) => Outcome::Acknowledged(moves),
            Err(error) if error.sqlstate() == "08007" => Outcome::Unknown,
            Err(_) => Outcome::Failed,
        };
        for op in (0..).take_while(|_| !self.enough.get()) {
            let (payee, amount) = (random.i32(PAYEES), random.i32(1..100));
            let (write, floor) = (
                Write {
                    writer: writer as i32,
                    op,
                    payee,
                    amount,
                },
                self.seen[writer].get(),
            );
            let outcome = match way {
                Way::Keyed => self.write_once(client, write, false).await,
                Way::KeyedForwarded => self.write_once(client, write, true).await,
                Way::Plain => plain(
                    client
                        .transaction(write.calls(false))
                        .await
                        .map(|all| moves_of(&all[0])),
                ),
                Way::Interactive => {
                    let (mut open, mut calls) = (client.begin(), write.calls(false));
                    let steps = async {
                        let moves = moves_of(&open.call(calls.remove(0)).await?);
                        open.commit_with(calls).await.map(|_| moves)
                    };
                    plain(steps.await)
                }
                Way::Door => write_through_door(&mut door, doors, write).await,
            };
            if let Outcome::Acknowledged(moves) = outcome {
                assert!(
                    moves > floor,
                    "{way:?} write {op} was built on a stale row: {moves} after {floor}"
                );
                self.seen[writer].update(|seen| seen.max(moves));
                self.acknowledged[writer].update(|count| count + 1);
            }
            self.outcomes[writer].borrow_mut().push(outcome);
            pause(&mut random).await;
            if matches!(way, Way::KeyedForwarded) {
                // Each one flushes, which must leave time for writes to be pending.
                sleep(Duration::from_millis(150)).await;
            }
        }
    }

    async fn write_once(&self, client: &Client, write: Write, forwarded: bool) -> Outcome {
        let key = format!("{}/{}", write.writer, write.op);
        loop {
            match client.once(&key, write.calls(forwarded)).await {
                Ok(all) => {
                    self.repeats
                        .update(|count| count + u64::from(all[0].repeated()));
                    return Outcome::Acknowledged(moves_of(&all[0]));
                }
                // The client has given up, which the key makes harmless.
                Err(error) if ["08007", "08001", "08006", "57P03"].contains(&error.sqlstate()) => {}
                Err(_) => return Outcome::Failed,
            }
        }
    }

    async fn read(&self, client: &Client, mut random: Rng) {
        while !self.enough.get() {
            let floors = Vec::from_iter(self.seen.iter().map(Cell::get));
            if let Ok(rows) = client.call(call!("read")).await {
                let accounts: Vec<(usize, i64, i32)> = rows.decode().unwrap();
                assert_eq!(
                    accounts.iter().map(|account| account.1).sum::<i64>(),
                    0,
                    "torn: {accounts:?}"
                );
                for &(id, _, moves) in accounts.iter().filter(|account| account.0 < floors.len()) {
                    assert!(
                        moves >= floors[id],
                        "{client:?} gave a stale read: {accounts:?} after {floors:?}"
                    );
                    self.seen[id].update(|seen| seen.max(moves));
                }
                self.reads.update(|count| count + 1);
                self.in_memory
                    .update(|count| count + u64::from(!rows.forwarded()));
            }
            pause(&mut random).await;
        }
    }

    async fn read_directly(&self, url: &str, mut random: Rng) {
        let (hosts, mut connection) = (Config::parse_all(url).unwrap(), None);
        let sql = "SELECT sum(balance), sum(moves) - (SELECT count(*) FROM entry) FROM account";
        while !self.enough.get() {
            connection = match connection {
                None => connect(&hosts).await,
                Some(mut open) => open.query(sql, &[]).await.ok().map(|found| {
                    assert_eq!(
                        found.rows,
                        [[Some("0".into()), Some("0".into())]],
                        "the tables are torn"
                    );
                    self.reads.update(|count| count + 1);
                    open
                }),
            };
            sleep(Duration::from_millis(random.u64(..5 * MAX_PAUSE_MS))).await;
        }
    }
}

async fn write_through_door(
    door: &mut Option<Connection>,
    doors: &[Config],
    write: Write,
) -> Outcome {
    let Some(mut connection) = door.take() else {
        *door = connect(doors).await;
        return Outcome::Failed;
    };
    match timeout(DOOR_PATIENCE, connection.batch(&write.text())).await {
        Ok(Ok(results)) => {
            *door = Some(connection);
            Outcome::Acknowledged(results[0].rows[0][0].as_ref().unwrap().parse().unwrap())
        }
        // As with PostgreSQL, an error is final only if the session outlives it.
        Ok(Err(error)) if connection.is_idle() && error.code.as_str() != "08007" => Outcome::Failed,
        _ => Outcome::Unknown,
    }
}
