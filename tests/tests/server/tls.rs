//! TLS on the doors, and to PostgreSQL.

use std::{fs, path::Path};

use hmhybrid_client::{Client, Options};
use hmhybrid_scratch::Postgres;
use hmhybrid_tests::{Authority, Direct, Server, call, eventually, free_address, sql};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    process::Command,
};

use crate::{
    access::{APP, with_tokens},
    bank::{balance, bank},
};

/// Larger than any buffer on the way.
const LARGE_BYTES: usize = 6 << 20;

fn save(folder: &Path, name: &str, text: &str) -> String {
    fs::write(folder.join(name), text).unwrap();
    folder.join(name).display().to_string()
}

/// As Notepad saves "Unicode".
fn utf16(text: &str) -> Vec<u8> {
    let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[tokio::test]
async fn every_door_speaks_tls_and_nothing_else() {
    let (authority, folder) = (Authority::generate(), tempfile::tempdir().unwrap());
    let (folder, (certificate, key)) = (folder.path(), authority.issue("127.0.0.1"));
    let root = save(folder, "root.pem", &authority.pem());
    save(folder, "chain.pem", &(certificate + &authority.pem()));
    fs::write(folder.join("key.pem"), utf16(&key)).unwrap();
    let (pg, http) = (free_address(), free_address());
    let setup = with_tokens(bank()).settings(|s| {
        (s.pg_listen, s.http_listen) = (Some(pg), Some(http));
        (s.access.tls_cert, s.access.tls_key) =
            (Some(folder.join("chain.pem")), Some(folder.join("key.pem")));
    });
    let stack = setup.start().await;

    let grpc = stack.settings.grpc_listen;
    // It says nothing, and must hold up no other handshake.
    let _silent = TcpStream::connect(grpc).await.unwrap();
    let read = async |address: String, options: Options| {
        let client = Client::connect_with(&address, options.token(APP)).await?;
        client.call(call!("balance", 1)).await
    };
    let trusting = |authority: &Authority| Options::default().trust(authority.pem());
    read(format!("https://{grpc}"), trusting(&authority))
        .await
        .unwrap();
    for (address, options) in [
        (grpc.to_string(), Options::default()),
        (format!("https://{grpc}"), Options::default()),
        (grpc.to_string(), trusting(&Authority::generate())),
        (format!("localhost:{}", grpc.port()), trusting(&authority)),
    ] {
        let error = read(address, options).await.unwrap_err();
        assert!(
            ["08001", "08006"].contains(&error.sqlstate()) && error.hint().contains("TLS"),
            "{error}"
        );
    }

    let url = format!(
        "postgres://app@{pg}/{}",
        stack.url.rsplit('/').next().unwrap()
    );
    let verified = format!("{url}?sslmode=verify-full&sslrootcert={root}");
    let session = Direct::connect(&verified).await;
    let large = "x".repeat(LARGE_BYTES);
    assert!(session.value(&format!("SELECT '{large}'")).await == large);
    let python = std::env::var("HMHYBRID_PYTHON").unwrap_or("python3".into());
    let script = r#"
import psycopg, ssl, sys, urllib.request
verified, plain, root, page = sys.argv[1:]
print(psycopg.connect(verified).execute("SELECT balance FROM account WHERE id = 1").fetchone()[0])
try:
    psycopg.connect(plain)
except psycopg.OperationalError as error:
    print("only TLS" in str(error))
trust = ssl.create_default_context(cafile=root)
trust.verify_flags &= ~ssl.VERIFY_X509_STRICT
print(urllib.request.urlopen(page, context=trust).read().decode(), end="")"#;
    let args = [
        &verified,
        &format!("{url}?sslmode=disable"),
        &root,
        &format!("https://{http}/readyz"),
    ];
    let output = Command::new(python)
        .env("no_proxy", "*")
        .args(["-c", script])
        .args(args)
        .output()
        .await
        .unwrap();
    assert_eq!(output.stdout, b"100\nTrue\nready\n", "{output:?}");

    // A request for TLS, and in the same packet something that would pass for encrypted.
    let mut socket = TcpStream::connect(pg).await.unwrap();
    socket
        .write_all(b"\0\0\0\x08\x04\xd2\x16\x2fmore")
        .await
        .unwrap();
    assert_eq!(socket.read_u8().await.unwrap(), b'E');

    for (certificate, key, cause) in [
        ("key.pem", "key.pem", "key.pem holds no certificate"),
        ("chain.pem", "root.pem", "root.pem holds no private key"),
        ("root.pem", "key.pem", "tls_cert and tls_key cannot be used"),
        ("chain.pem", "absent.pem", "absent.pem"),
    ] {
        let mut settings = stack.rival();
        (settings.access.tls_cert, settings.access.tls_key) =
            (Some(folder.join(certificate)), Some(folder.join(key)));
        let error = Server::spawn(settings).ended().await.unwrap_err();
        assert!(error.message.contains(cause), "{error}");
    }
}

#[tokio::test]
async fn postgres_is_reached_as_sslmode_says() {
    let postgres = Postgres::start().await.unwrap();
    let door = free_address();
    let mut stack = bank().start_on(&postgres).await;
    stack.stop().await;
    let refusal = async |parameters: &str| {
        let mut settings = stack.rival();
        settings.database_url += parameters;
        Server::spawn(settings)
            .ended()
            .await
            .unwrap_err()
            .to_string()
    };
    assert!(
        refusal("?sslmode=require")
            .await
            .contains("does not offer TLS")
    );

    let admin = Direct::connect(&stack.admin_url).await;
    if admin.value("SHOW ssl_library").await.is_empty() {
        return eprintln!("SKIPPED the rest: this PostgreSQL was built without TLS.");
    }
    let (authority, folder) = (Authority::generate(), tempfile::tempdir().unwrap());
    let (certificate, key) = authority.issue("localhost");
    let rules = "host all postgres all md5\nhostssl all app all cert\n";
    for (name, text) in [
        ("server.crt", &*certificate),
        ("server.key", &key),
        ("root.crt", &authority.pem()),
        ("pg_hba.conf", rules),
    ] {
        let lines = format!("SELECT regexp_split_to_table('{text}', '\n')");
        admin
            .run(&format!(
                "COPY ({lines}) TO PROGRAM 'umask 077; cat >{name}'"
            ))
            .await;
    }
    admin.run("ALTER SYSTEM SET ssl = on").await;
    admin.run("ALTER SYSTEM SET ssl_ca_file = 'root.crt'").await;
    postgres.restart().await.unwrap();

    let (folder, (certificate, key)) = (folder.path(), authority.issue("app"));
    let identity = format!(
        "sslcert={}&sslkey={}",
        save(folder, "app.crt", &certificate),
        save(folder, "app.key", &key)
    );
    let other = save(folder, "other.pem", &Authority::generate().pem());
    fs::write(folder.join("root.pem"), utf16(&authority.pem())).unwrap();
    let root = folder.join("root.pem").display().to_string();
    for (parameters, cause) in [
        ("sslmode=disable".to_owned(), "pg_hba.conf"),
        ("sslmode=require".to_owned(), "certificate"),
        (
            format!("sslmode=require&sslrootcert={other}&{identity}"),
            "handshake failed",
        ),
        (
            format!("sslmode=verify-full&sslrootcert={root}&{identity}"),
            "not valid for name",
        ),
    ] {
        let error = refusal(&format!("?{parameters}")).await;
        assert!(error.contains(cause), "{parameters}: {error}");
    }

    // Only TLS is let in, so each kind of connection that works has it.
    let by_name =
        format!("host=localhost&hostaddr=127.0.0.1&sslmode=verify-full&sslrootcert={root}");
    for (parameters, expected) in [
        ("sslmode=prefer".into(), 101),
        (format!("sslmode=verify-ca&sslrootcert={root}"), 102),
        (by_name, 103),
    ] {
        let url = format!("{}?{parameters}&{identity}", stack.url);
        let mut settings = stack.rival();
        (settings.database_url, settings.pg_listen) = (url.clone(), Some(door));
        let mut server = Server::spawn(settings);
        stack.client = server.ready().await;
        stack.run(call!("deposit", 1, 1)).await;
        let large = "x".repeat(LARGE_BYTES);
        assert!(stack.run(sql!("SELECT $1::text", &large)).await.decode() == Ok(vec![(&*large,)]));
        let guest = Direct::connect(&format!(
            "postgres://app@{door}/{}",
            stack.url.rsplit('/').next().unwrap()
        ))
        .await;
        assert_eq!(
            guest
                .value("SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()")
                .await,
            "t"
        );

        // An idle connection that PostgreSQL has closed is not handed out.
        let (direct, pooled) = (
            Direct::connect(&url).await,
            "FROM pg_stat_activity WHERE application_name = 'hmhybrid sql'",
        );
        direct
            .run(&format!("SELECT pg_terminate_backend(pid) {pooled}"))
            .await;
        eventually("their end", async || {
            direct.value(&format!("SELECT count(*) {pooled}")).await == "0"
        })
        .await;
        stack.run(sql!("SELECT 1")).await;
        assert_eq!(balance(&stack, 1).await, expected);
        server.stop().await.unwrap();
    }
}
