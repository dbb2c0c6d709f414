//! S3, as moto serves it on loopback. Every request has an explicit endpoint and static keys.

use std::process::Stdio;

use hmhybrid_scratch::free_port;
use hmhybrid_tests::{Stack, eventually};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::process::Child;

use crate::support::{EVENTS, Tier, assert_fails, python};

const SECRETS: [&str; 3] = ["AKIDONLYFORTESTS", "secret-for-tests", "token-for-tests"];

struct Moto {
    port: u16,
    _process: Child,
}

impl Moto {
    async fn start() -> Moto {
        let port = free_port().unwrap();
        let mut process = python()
            .args([
                "-m",
                "moto.server",
                "-H",
                "127.0.0.1",
                "-p",
                &port.to_string(),
            ])
            .env("AWS_EC2_METADATA_DISABLED", "true")
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        eventually("moto to listen", async || {
            assert!(
                process.try_wait().unwrap().is_none(),
                "moto has exited; `make test` provides it"
            );
            TcpStream::connect(("127.0.0.1", port)).await.is_ok()
        })
        .await;
        Moto {
            port,
            _process: process,
        }
    }

    /// moto checks no signature. Returns the whole reply.
    async fn request(&self, method_and_path: &str, headers: &str, body: &str) -> String {
        let request = format!(
            "{method_and_path} HTTP/1.0\r\nHost: 127.0.0.1:{}\r\nContent-Length: {}\r\n{headers}\
             Authorization: AWS4-HMAC-SHA256 Credential={}/20200101/us-east-1/s3/aws4_request\r\n\r\n{body}",
            self.port,
            body.len(),
            SECRETS[0],
        );
        let mut stream = TcpStream::connect(("127.0.0.1", self.port)).await.unwrap();
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut reply = String::new();
        stream.read_to_string(&mut reply).await.unwrap();
        assert!(reply[9..].starts_with("20"), "{method_and_path}: {reply}");
        reply
    }
}

async fn tier_on(port: u16) -> Tier {
    Tier::start(Stack::of(EVENTS, &[]), |settings| {
        settings.store = "s3://cold/some/prefix".into();
        let s3 = &mut settings.s3;
        s3.endpoint = Some(format!("http://127.0.0.1:{port}"));
        [s3.access_key_id, s3.secret_access_key, s3.session_token] =
            SECRETS.map(|s| Some(s.into()));
    })
    .await
}

#[tokio::test]
async fn rows_go_to_a_bucket_and_come_back() {
    let moto = Moto::start().await;
    let mut tier = tier_on(moto.port).await;
    assert_fails(
        tier.try_move("event", "true").await,
        "58030",
        "NoSuchBucket",
    );
    moto.request("PUT /cold", "", "").await;
    assert_eq!(tier.moved("event", "id <= 150").await.rows, 150);
    tier.agrees("SELECT * FROM event").await;
    tier.restart().await;

    let key = tier.fragments("event").await.remove(1).key;
    let object = format!("/cold/some/prefix/{key}");
    let count = "SELECT count(*) FROM event";
    let copy = |from: &str| format!("x-amz-copy-source: {from}\r\n");
    moto.request("PUT /cold/spare", &copy(&object), "").await;
    moto.request(&format!("DELETE {object}"), "", "").await;
    tier.refuses(count, "58P01", &format!("{key}) is missing"))
        .await;
    moto.request(&format!("PUT {object}"), "", "not Parquet")
        .await;
    tier.refuses(count, "XX001", &format!("{key}) is damaged"))
        .await;
    let freeze = copy("/cold/spare") + "x-amz-storage-class: GLACIER\r\n";
    moto.request(&format!("PUT {object}"), &freeze, "").await;
    tier.refuses(count, "55000", &format!("{key}) is in cold storage"))
        .await;
    let thaw = "<RestoreRequest><Days>1</Days></RestoreRequest>";
    moto.request(&format!("POST {object}?restore"), "", thaw)
        .await;
    tier.agrees(count).await;

    tier.restored("event").await;
    tier.assert_tables_match().await;
    let left = moto
        .request("GET /cold?list-type=2&prefix=some", "", "")
        .await;
    assert!(left.contains("<KeyCount>0</KeyCount>"), "{left}");
}

/// S3 answers a bad signature by quoting the request.
#[tokio::test]
async fn an_error_does_not_pass_on_the_keys_that_a_store_quotes() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let tier = tier_on(listener.local_addr().unwrap().port()).await;
    let refuse = async {
        loop {
            let (mut stream, _) = listener.accept().await.unwrap();
            let body = format!("<Error><Code>SignatureDoesNotMatch</Code>{SECRETS:?}</Error>");
            let head = format!(
                "HTTP/1.1 403 Forbidden\r\nConnection: close\r\nContent-Length: {}",
                body.len()
            );
            assert!(stream.read(&mut [0; 64]).await.unwrap() > 0);
            stream
                .write_all(format!("{head}\r\n\r\n{body}").as_bytes())
                .await
                .unwrap();
            let _ = stream.read_to_end(&mut Vec::new()).await;
        }
    };
    let outcome = tokio::select! {
        outcome = tier.try_move("event", "id = 1") => outcome,
        never = refuse => never,
    };
    let error = assert_fails(outcome, "58030", "403 Forbidden SignatureDoesNotMatch");
    let shown = format!("{error:?}");
    assert!(
        !SECRETS.iter().any(|secret| shown.contains(secret)),
        "{shown}"
    );
    assert_eq!(tier.hot_rows("event").await, 200);
}
