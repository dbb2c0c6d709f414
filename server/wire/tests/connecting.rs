//! Logging in, failing to, and losing the link.

use hmhybrid_scratch::{Postgres, free_port};
use hmhybrid_wire::{Code, Config, Connection, Result};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;

async fn connect(url: &str) -> Result<Connection> {
    Connection::connect(&Config::parse(url)?).await
}

#[tokio::test]
async fn every_kind_of_login_works() {
    let pg = Postgres::start().await.unwrap();
    let url = pg.create_database("").await.unwrap();
    let mut admin = connect(&pg.admin_url(&url)).await.unwrap();
    let roles_and_rules = "
        SET password_encryption = 'scram-sha-256';
        CREATE ROLE by_scram LOGIN PASSWORD 's3@cret';
        SET password_encryption = 'md5';
        CREATE ROLE by_md5 LOGIN PASSWORD 's3@cret';
        CREATE ROLE by_password LOGIN PASSWORD 's3@cret';
        DO $$ BEGIN EXECUTE format('COPY (SELECT unnest(%L::text[])) TO %L',
            ARRAY['host all by_scram all scram-sha-256', 'host all by_md5 all md5',
                  'host all by_password all password', 'local all app trust'],
            current_setting('hba_file')); END $$";
    admin.batch(roles_and_rules).await.unwrap();
    let data = admin.query("SHOW data_directory", &[]).await.unwrap();
    let data = data.rows[0][0].clone().unwrap();
    let listen = format!("ALTER SYSTEM SET unix_socket_directories = '{data}'");
    admin.batch(&listen).await.unwrap();
    pg.restart().await.unwrap();

    for user in ["by_scram", "by_md5", "by_password"] {
        let with = |password: &str| url.replace("app@", &format!("{user}{password}@"));
        let mut db = connect(&with(":s3%40cret")).await.unwrap();
        let who = db.query("SELECT current_user", &[]).await.unwrap();
        assert_eq!(who.rows, [[Some(user.to_owned())]]);

        let wrong = connect(&with(":s3cret")).await.unwrap_err();
        assert_eq!(wrong.code.as_str(), "28P01");
        assert!(!wrong.hint.is_empty() && !format!("{wrong:?}").contains("s3cret"));
    }
    assert_eq!(connect(&url).await.unwrap_err().code.as_str(), "28000");

    // The socket is out of reach if the server is in a container.
    if std::path::Path::new(&data).exists() {
        connect(&format!("{url}?host={data}")).await.unwrap();
    }
}

#[tokio::test]
async fn a_crash_breaks_the_connection() {
    let pg = Postgres::start().await.unwrap();
    let url = pg.create_database("").await.unwrap();
    let missing = connect(&format!("{url}_missing")).await.unwrap_err();
    assert_eq!(missing.code.as_str(), "3D000");

    let mut db = connect(&url).await.unwrap();
    pg.crash().await.unwrap();
    let large = "x".repeat(16 << 20);
    let error = db.query("SELECT $1", &[Some(&large)]).await.unwrap_err();
    assert_eq!(error.code, Code::CONNECTION_FAILURE);
    assert!(db.is_closed() && !db.is_idle());
    assert_eq!(connect(&url).await.unwrap_err().code, Code::CANNOT_CONNECT);
}

#[tokio::test]
async fn a_closed_port_is_named() {
    let place = format!("127.0.0.1:{}/shop", free_port().unwrap());
    let error = connect(&format!("postgres://app:s3cret@{place}")).await;
    let error = error.unwrap_err();
    assert_eq!(error.code, Code::CANNOT_CONNECT);
    assert!(error.message.contains(&format!("app@{place}")), "{error}");
    assert!(!error.hint.is_empty());
}

#[tokio::test]
async fn another_protocol_or_silence_fails_to_connect() {
    for (greeting, cause) in [
        ("HTTP/1.1 400 No\r\n\r\n", "not answer as PostgreSQL"),
        ("", "no answer"),
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("postgres://app@{}/shop", listener.local_addr().unwrap());
        let serve = async {
            let (mut socket, _) = listener.accept().await.unwrap();
            socket.write_all(greeting.as_bytes()).await.unwrap();
            socket
        };
        let (outcome, _socket) = tokio::join!(connect(&url), serve);
        let error = outcome.unwrap_err();
        assert_eq!(error.code, Code::CANNOT_CONNECT);
        assert!(error.message.contains(cause), "{error}");
    }
}
