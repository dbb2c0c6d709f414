//! Under a hard cap on its memory, the server refuses what is beyond each limit, and goes on.

use hmhybrid_client::proto::{self, cache_client::CacheClient};
use hmhybrid_client::{Call, Client};
use hmhybrid_server::limits::{
    MAX_CALLS, MAX_MESSAGE_BYTES, MAX_PATTERNS, MAX_ROW_BYTES, MAX_SQL_BYTES,
};
use hmhybrid_wire::{Config, Connection};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::process::Command;

use crate::support::{Database, PATTERNS, Place, Server, deposit, free_address, patiently, until};

const CAP_KIB: usize = 512 << 10;
const CLIENTS: usize = 8;

struct Capped {
    server: Server,
    client: Client,
    place: Place,
    door: String,
    door_url: String,
}

async fn capped() -> Capped {
    let (database, place, door) = (Database::new().await, Place::new(), free_address());
    place.write("queries.sql", PATTERNS);
    let mut shell = Command::new("sh");
    shell
        .args([
            "-c",
            &format!("ulimit -d {CAP_KIB} && exec \"$@\""),
            "sh",
            env!("CARGO_BIN_EXE_hmhybrid"),
            "serve",
        ])
        .args([
            "--database-url",
            &database.url,
            "--grpc-listen",
            &place.address,
            "--pg-listen",
            &door,
        ])
        .args([
            "--max-clients",
            &CLIENTS.to_string(),
            "--lease",
            "60s",
            "--patterns",
        ])
        .arg(place.path("queries.sql"))
        // Each thread's stack counts against the cap.
        .env("TOKIO_WORKER_THREADS", "2");
    Capped {
        server: place.serve(shell.kill_on_drop(true)).await,
        client: Client::connect(&place.address).await.unwrap(),
        door_url: format!(
            "postgres://app@{door}/{}",
            database.url.rsplit('/').next().unwrap()
        ),
        door,
        place,
    }
}

impl Capped {
    async fn assert_unharmed(&self) {
        let rows = self.client.call(deposit(1, 1)).await;
        let rows = rows.unwrap_or_else(|error| panic!("{error}\n{}", self.server.log()));
        assert_eq!((rows.forwarded(), rows.decode()), (false, Ok(vec![(101,)])));
    }

    async fn guest(&self) -> hmhybrid_wire::Result<Connection> {
        Connection::connect(&Config::parse(&self.door_url)?).await
    }
}

#[tokio::test]
async fn requests_beyond_each_limit_are_refused() {
    let capped = capped().await;
    let client = &capped.client;
    let pad =
        hmhybrid_tests::patterns(&[("pad", "SELECT repeat('x', $1) FROM accounts WHERE id = 1")]);
    client.register(pad, false).await.unwrap();
    let nested = |depth| format!("SELECT {}1{}", "(".repeat(depth), ")".repeat(depth));
    let grow = Call::sql("UPDATE accounts SET balance = 0 RETURNING repeat('x', 40000000)");
    for (calls, code) in [
        (vec![deposit(1, 1); MAX_CALLS + 1], "54000"),
        (vec![Call::sql(" ".repeat(MAX_SQL_BYTES + 1))], "54000"),
        (vec![Call::sql(nested(MAX_SQL_BYTES / 4))], "42601"),
        (
            vec![Call::sql(
                "SELECT repeat('x', 1000) FROM generate_series(1, 1000000)",
            )],
            "54000",
        ),
        (vec![Call::named("pad").bind(MAX_ROW_BYTES + 1)], "54000"),
        (vec![grow], "54000"),
    ] {
        let error = patiently(client.transaction(calls)).await.unwrap_err();
        assert_eq!(error.sqlstate(), code, "{error}\n{}", capped.server.log());
    }
    let pattern = |n: usize| proto::Pattern {
        name: n.to_string(),
        sql: "SELECT 1".into(),
        origin: String::new(),
    };
    let refused = client
        .register((0..=MAX_PATTERNS).map(pattern).collect(), false)
        .await;
    assert_eq!(refused.unwrap_err().sqlstate(), "54000");

    // Too long for the wire; and short there, but of millions of empty parts.
    let mut rpc = CacheClient::connect(format!("http://{}", capped.place.address))
        .await
        .unwrap();
    let long = Call::named("account").bind("x".repeat(proto::MAX_REQUEST_BYTES));
    assert_eq!(
        rpc.query(proto::Call::from(long)).await.unwrap_err().code(),
        tonic::Code::OutOfRange
    );
    let calls =
        vec![proto::Call::default(); proto::MAX_DECODED_BYTES / size_of::<proto::Call>() + 1];
    let status = rpc
        .execute(proto::ExecuteRequest {
            calls,
            ..Default::default()
        })
        .await
        .unwrap_err();
    assert_eq!(status.code(), tonic::Code::ResourceExhausted, "{status}");
    assert!(
        status.message().contains("too many calls and values"),
        "{status}"
    );

    let mut guest = capped.guest().await.unwrap();
    assert_eq!(
        guest
            .batch(&nested(100_000))
            .await
            .unwrap_err()
            .code
            .as_str(),
        "42601"
    );
    let crowded = "a;".repeat(MAX_MESSAGE_BYTES / 4);
    assert_eq!(
        guest.batch(&crowded).await.unwrap_err().code.as_str(),
        "54000"
    );
    guest
        .batch("SELECT 1")
        .await
        .unwrap_or_else(|error| panic!("{error}\n{}", capped.server.log()));
    guest
        .outgoing()
        .extend([&b"Q"[..], &(MAX_MESSAGE_BYTES as u32 + 1).to_be_bytes()].concat());
    assert_eq!(guest.frame().await.unwrap()[0], b'E');
    capped.assert_unharmed().await;
}

#[tokio::test]
async fn connections_beyond_max_clients_are_turned_away() {
    let capped = capped().await;
    let mut guests = Vec::new();
    for _ in 0..CLIENTS {
        guests.push(capped.guest().await.unwrap());
    }
    assert_eq!(capped.guest().await.unwrap_err().code.as_str(), "53300");
    let mut half_open = TcpStream::connect(&capped.door).await.unwrap();
    half_open.write_all(b"\0").await.unwrap();
    assert_eq!(patiently(half_open.read_u8()).await.unwrap(), b'E');
    guests.pop();
    until(async || capped.guest().await.is_ok()).await;

    // The server's first frame says that it has taken the connection.
    let mut sockets = Vec::new();
    loop {
        let mut socket = TcpStream::connect(&capped.place.address).await.unwrap();
        match patiently(socket.read_u8()).await {
            Ok(_) => sockets.push(socket),
            Err(_) => break,
        }
        assert!(sockets.len() < CLIENTS);
    }
    capped.assert_unharmed().await;
    sockets.clear();
    until(async || {
        async { Client::connect(&capped.place.address).await?.status().await }
            .await
            .is_ok()
    })
    .await;
}
