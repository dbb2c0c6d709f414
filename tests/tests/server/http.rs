//! Health checks, metrics, and the status page as Chromium draws it.

use std::{net::SocketAddr, time::Duration};

use hmhybrid_tests::{Direct, Server, Stack, call, eventually, free_address, in_time, sql};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    process::Command,
};

use crate::{
    access::{ADMIN, APP, with_tokens},
    bank::{bank, bank_with},
    library::{MIB, library},
};

/// The status and the body.
async fn ask(address: SocketAddr, line: &str, headers: &str) -> (u16, String) {
    let mut socket = TcpStream::connect(address).await.unwrap();
    socket
        .write_all(format!("{line} HTTP/1.1\r\n{headers}\r\n").as_bytes())
        .await
        .unwrap();
    let mut reply = Vec::new();
    // A server that refuses a long head closes with some of it unread.
    let _ = in_time(line, socket.read_to_end(&mut reply)).await;
    let reply = String::from_utf8(reply).unwrap();
    let (head, body) = reply.split_once("\r\n\r\n").unwrap();
    (head[9..12].parse().unwrap(), body.into())
}

async fn metric(address: SocketAddr, name: &str) -> f64 {
    let (_, page) = ask(address, "GET /metrics", "").await;
    let value = page
        .lines()
        .find_map(|line| line.strip_prefix(&format!("hmhybrid_{name} ")));
    value
        .unwrap_or_else(|| panic!("no {name} in {page}"))
        .parse()
        .unwrap()
}

#[tokio::test]
async fn a_standby_is_healthy_and_not_ready() {
    let (leading, waiting) = (free_address(), free_address());
    let setup =
        bank().settings(|s| (s.http_listen, s.lease) = (Some(leading), Duration::from_secs(3)));
    let mut stack = setup.start().await;
    let mut settings = stack.rival();
    settings.http_listen = Some(waiting);
    let mut standby = Server::spawn(settings);
    standby.standing_by().await;
    assert_eq!(
        ask(leading, "GET /readyz", "").await,
        (200, "ready\n".into())
    );
    assert_eq!(
        ask(waiting, "GET /readyz", "").await,
        (503, "standby\n".into())
    );
    assert_eq!(
        ask(waiting, "HEAD /healthz", "").await,
        (200, String::new())
    );
    assert_eq!(
        (
            metric(waiting, "standby").await,
            metric(waiting, "ready").await
        ),
        (1.0, 0.0)
    );
    stack.stop().await;
    eventually("the takeover", async || {
        ask(waiting, "GET /readyz", "").await.0 == 200
    })
    .await;
    assert_eq!(metric(waiting, "epoch").await, 2.0);

    let long = format!(
        "X-Long: {}\r\n",
        "x".repeat(hmhybrid_server::limits::MAX_HTTP_HEAD_BYTES)
    );
    for (line, headers, status) in [
        ("POST /", "", 405),
        ("GET /nothing", "", 404),
        ("GET /status.json", "Host: rebound.example\r\n", 403),
        ("GET /status.json", "Host: [::1]:80\r\n", 200),
        ("GET /", &long, 431),
    ] {
        assert_eq!(ask(waiting, line, headers).await.0, status, "{line}");
    }
}

#[tokio::test]
async fn the_page_takes_an_administrator_and_the_metrics_any_token() {
    let address = free_address();
    let _stack = with_tokens(bank())
        .settings(|s| s.http_listen = Some(address))
        .start()
        .await;
    let bearer = |token| format!("Authorization: Bearer {token}\r\n");
    for (headers, expected) in [
        (String::new(), [200, 200, 401, 401, 401]),
        (bearer("guess"), [200, 200, 401, 401, 401]),
        (bearer(APP), [200, 200, 200, 403, 403]),
        (bearer(ADMIN), [200; 5]),
    ] {
        for (path, expected) in ["/healthz", "/readyz", "/metrics", "/", "/status.json"]
            .into_iter()
            .zip(expected)
        {
            assert_eq!(
                ask(address, &format!("GET {path}"), &headers).await.0,
                expected,
                "{path} {headers}"
            );
        }
    }
}

#[tokio::test]
async fn the_metrics_count_both_doors_and_prometheus_reads_them() {
    let (address, door) = (free_address(), free_address());
    let setup = bank_with("CREATE TABLE \"a\"\"b\\\nc\" (id int PRIMARY KEY)").lazy_flush();
    let stack = setup
        .settings(|s| (s.http_listen, s.pg_listen) = (Some(address), Some(door)))
        .start()
        .await;
    stack
        .register(&[("odd", "SELECT id FROM \"a\"\"b\\\nc\"")])
        .await;
    let guest = Direct::connect(&format!(
        "postgres://app@{door}/{}",
        stack.url.rsplit('/').next().unwrap()
    ))
    .await;
    stack.run(sql!("SELECT pg_sleep(0.06)")).await;
    guest.run("SELECT pg_sleep(0.06)").await;
    stack.client.call(call!("open", 1, "x")).await.unwrap_err();
    guest.try_run("SELECT 1 / 0").await.unwrap_err();
    stack.client.stream(call!("balance", 1)).await.unwrap();
    guest.run("SELECT balance FROM account WHERE id = 1").await;
    stack.run(call!("deposit", 1, 1)).await;
    for (name, expected) in [
        (r#"request_seconds_count{route="memory"}"#, 3.0),
        (r#"request_seconds_count{route="forwarded"}"#, 2.0),
        (r#"request_seconds_count{route="failed"}"#, 2.0),
        (
            r#"request_seconds_bucket{route="forwarded",le="0.0512"}"#,
            0.0,
        ),
        (r#"table_mode{table="public.account",mode="owned"}"#, 1.0),
        (r#"table_rows{table="public.account"}"#, 3.0),
        ("durable_position", 1.0),
        ("flushed_position", 0.0),
    ] {
        assert_eq!(metric(address, name).await, expected, "{name}");
    }
    assert!(metric(address, "flush_lag_seconds").await > 0.0);

    let script = "
import sys
from prometheus_client.parser import text_string_to_metric_families as parse
families = list(parse(sys.argv[1]))
assert all(family.type != 'unknown' and family.documentation for family in families)
print(*(s.labels['table'] for f in families for s in f.samples if s.name == 'hmhybrid_table_rows'))";
    let mut python = Command::new(std::env::var("HMHYBRID_PYTHON").unwrap_or("python3".into()));
    let output = python
        .args(["-c", script, &ask(address, "GET /metrics", "").await.1])
        .output()
        .await
        .unwrap();
    assert_eq!(
        output.stdout, b"public.\"a\"\"b\\\nc\" public.account public.note\n",
        "{output:?}"
    );
}

/// The page after a few of its own seconds.
async fn browse(url: &str) -> String {
    let profile = tempfile::tempdir().unwrap();
    let mut chromium =
        Command::new(std::env::var("HMHYBRID_CHROMIUM").unwrap_or("chromium".into()));
    chromium
        .args([
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-dev-shm-usage",
            "--no-proxy-server",
        ])
        // No name resolves, so the browser reaches nothing but the page.
        .args([
            "--disable-background-networking",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ])
        .arg(format!("--user-data-dir={}", profile.path().display()))
        .args(["--virtual-time-budget=3500", "--dump-dom", url]);
    let output = tokio::time::timeout(
        Duration::from_secs(180),
        chromium.kill_on_drop(true).output(),
    )
    .await;
    let output = output.unwrap().expect("`make test` provides Chromium");
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

async fn read_some(stack: &Stack) {
    for id in (1..=40).chain(1..=40) {
        stack.run(call!("get", id)).await;
    }
}

#[tokio::test]
async fn chromium_shows_the_server_and_its_sql_as_text() {
    let address = free_address();
    let setup = library(200, r#"CREATE TABLE "<i>t</i>" (id int PRIMARY KEY)"#).memory(16 * MIB);
    let stack = with_tokens(setup)
        .settings(|s| s.http_listen = Some(address))
        .start()
        .await;
    let markup = "</code><script>document.title = 1</script><img src=x onerror=alert(1)> &lt;";
    let statements = [
        ("<b>bold</b>", &*format!("SELECT version(), $${markup}$$")),
        ("t", r#"SELECT id FROM "<i>t</i>""#),
    ];
    stack.register(&statements).await;
    read_some(&stack).await;
    let admin = format!("Authorization: Bearer {ADMIN}\r\n");
    eventually("a curve", async || {
        ask(address, "GET /status.json", &admin)
            .await
            .1
            .contains(r#""curve":[["#)
    })
    .await;

    let page = browse(&format!("http://anyone:{ADMIN}@{address}/")).await;
    let escaped = markup
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;");
    let reason = stack.statement("<b>bold</b>").await.reason;
    for text in [
        "<title>hmhybrid: serving</title>",
        &escaped,
        &reason,
        "&lt;b&gt;bold&lt;/b&gt;",
        "&lt;i&gt;t&lt;/i&gt;",
        ">owned<",
        ">followed<",
        "ORDER BY pages DESC",
        ">memory 0<",
        ">lag 0 ms<",
        r#"aria-label="public.book""#,
        "No query is under way",
    ] {
        assert!(page.contains(text), "no {text:?} in {page}");
    }
    for text in ["<img", "<b>", "<i>", "<script>", "NaN", "undefined"] {
        assert!(!page.contains(text), "{text:?} in {page}");
    }
}
