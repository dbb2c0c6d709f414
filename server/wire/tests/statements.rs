//! Statements, pipelines and failures on a healthy server.

use std::time::Duration;

use hmhybrid_scratch::Postgres;
use hmhybrid_wire::{Code, Config, Connection, Event, TxStatus, limits};
use tokio::time::timeout;

const SCHEMA: &str = "CREATE TABLE parcels (id int PRIMARY KEY, depot text NOT NULL)";
const INSERT: &str = "INSERT INTO parcels VALUES ($1, $2)";

async fn config() -> Config {
    let url = Postgres::shared().await.create_database(SCHEMA).await;
    Config::parse(&url.unwrap()).unwrap()
}

async fn connect() -> Connection {
    Connection::connect(&config().await).await.unwrap()
}

async fn scalar(db: &mut Connection, sql: &str) -> String {
    let result = db.query(sql, &[]).await.unwrap();
    result.rows[0][0].clone().unwrap()
}

#[tokio::test]
async fn parameters_and_results_are_text() {
    let mut db = connect().await;
    let sql = "SELECT $1::numeric + 1 AS n, $2::text, $3::text";
    let result = db.query(sql, &[Some("1.50"), None, Some("é")]).await;
    let result = result.unwrap();
    assert_eq!(result.rows, [[Some("2.50".into()), None, Some("é".into())]]);
    let first = &result.columns[0];
    assert_eq!((first.name.as_str(), first.type_oid), ("n", 1700));
    assert_eq!(result.affected(), 0);

    let inserted = db.query(INSERT, &[Some("1"), Some("Oslo")]).await;
    assert_eq!(inserted.unwrap().affected(), 1);
    assert_eq!(db.query("", &[]).await.unwrap().tag, "");

    db.queue_query("SELECT $1", &[20], &[Some("7")]).unwrap();
    db.queue_sync();
    assert_eq!(db.collect().await.unwrap()[0].columns[0].type_oid, 20);
}

#[tokio::test]
async fn describe_tells_no_rows_from_no_columns() {
    let mut db = connect().await;
    let insert = db.describe(INSERT).await.unwrap();
    assert_eq!((insert.params, insert.columns), (vec![23, 25], None));
    assert_eq!(db.describe("SELECT").await.unwrap().columns, Some(vec![]));
    let error = db.describe("SELEKT").await.unwrap_err();
    assert_eq!(error.code, Code::SYNTAX_ERROR);
    assert!(db.is_idle());
}

#[tokio::test]
async fn a_failure_undoes_its_sync_group_alone() {
    let mut db = connect().await;
    db.prepare("add", INSERT).await.unwrap();
    for group in [&["1", "1", "2"][..], &["3"]] {
        for id in group {
            db.queue_prepared("add", &[Some(id), Some("Oslo")]).unwrap();
        }
        db.queue_sync();
    }
    let error = db.collect().await.unwrap_err();
    assert_eq!(error.code, Code::UNIQUE_VIOLATION);
    assert_eq!(error.table, "parcels");
    assert_eq!(error.constraint, "parcels_pkey");
    assert_eq!(error.detail, "Key (id)=(1) already exists.");
    assert!(!db.is_idle());
    let early = db.query("SELECT 1", &[]).await.unwrap_err();
    assert_eq!(early.code, Code::WRONG_STATE);
    assert_eq!(db.collect().await.unwrap().len(), 1);
    assert_eq!(scalar(&mut db, "SELECT sum(id) FROM parcels").await, "3");

    let null = db.query(INSERT, &[Some("4"), None]).await.unwrap_err();
    assert_eq!(null.column, "depot");
}

#[tokio::test]
async fn events_arrive_before_the_sync() {
    let mut db = connect().await;
    db.batch("BEGIN; LISTEN c; DO 'BEGIN RAISE NOTICE ''n''; END'")
        .await
        .unwrap();
    assert!(!db.is_idle());
    db.queue_query("SELECT 'ab'", &[], &[]).unwrap();
    assert!(matches!(db.next().await, Ok(Event::Columns(_))));
    let Ok(Event::Row(row)) = db.next().await else {
        panic!("expected a row");
    };
    assert_eq!((row.cells(), row.len_bytes()), (Ok(vec![Some("ab")]), 6));
    assert!(matches!(db.next().await, Ok(Event::Done(tag)) if tag == "SELECT 1"));
    db.queue_sync();
    let ready = db.next().await;
    assert!(matches!(ready, Ok(Event::Ready(TxStatus::InTransaction))));
    assert_eq!(db.batch("NOTIFY c; COMMIT").await.unwrap().len(), 2);
    assert!(db.is_idle() && !db.is_closed());
}

#[tokio::test]
async fn a_large_pipeline_survives_dropped_futures() {
    let mut db = connect().await;
    // Far more, each way, than the sockets' buffers hold.
    let text = "x".repeat(2 * limits::MAX_KEPT_BUFFER_BYTES);
    for _ in 0..20 {
        db.queue_query("SELECT $1", &[], &[Some(&text)]).unwrap();
    }
    db.queue_sync();
    let mut rows = 0;
    while !db.is_idle() {
        tokio::select! {
            biased;
            event = db.next() => if let Event::Row(row) = event.unwrap() {
                assert!(row.cells().unwrap() == [Some(text.as_str())]);
                rows += 1;
            },
            () = tokio::task::yield_now() => {}
        }
    }
    assert_eq!(rows, 20);
}

#[tokio::test]
async fn unsendable_requests_leave_the_queue_alone() {
    let mut db = connect().await;
    db.queue_query("SELECT 1", &[], &[]).unwrap();
    let nul = db.queue_query("SELECT '\0'", &[], &[]).unwrap_err();
    assert_eq!(nul.code, Code::BAD_ENCODING);
    let params = vec![None; limits::MAX_PARAMS + 1];
    let many = db.queue_query("SELECT 2", &[], &params).unwrap_err();
    assert_eq!(many.code, Code::LIMIT_EXCEEDED);
    db.queue_query("SELECT 3", &[25; limits::MAX_PARAMS], &params[1..])
        .unwrap();
    db.queue_sync();
    assert_eq!(db.collect().await.unwrap().len(), 2);
}

#[tokio::test]
async fn copy_is_refused_and_the_connection_lives() {
    let mut db = connect().await;
    for (name, sql) in [
        ("in", "COPY parcels FROM STDIN"),
        ("out", "copy (SELECT generate_series(1, 9999)) TO STDOUT"),
    ] {
        let mut errors = vec![db.query(sql, &[]).await.unwrap_err()];
        errors.push(db.batch(sql).await.unwrap_err());
        db.prepare(name, sql).await.unwrap();
        db.queue_prepared(name, &[]).unwrap();
        db.queue_query("SELECT 1", &[], &[]).unwrap();
        db.queue_sync();
        errors.push(db.collect().await.unwrap_err());
        for error in errors {
            assert_eq!(error.code, Code::NOT_SUPPORTED, "{sql}");
        }
        assert!(db.is_idle());
        assert_eq!(scalar(&mut db, "SELECT 'copy'").await, "copy");
    }
}

#[tokio::test]
async fn cancel_stops_a_statement() {
    let mut db = connect().await;
    let canceller = db.canceller();
    let mut sleeping = std::pin::pin!(db.query("SELECT pg_sleep(60)", &[]));
    // A request that overtakes its statement is ignored, so ask until it works.
    let error = loop {
        match timeout(Duration::from_millis(100), &mut sleeping).await {
            Ok(outcome) => break outcome.unwrap_err(),
            Err(_) => tokio::spawn(canceller.clone().cancel()).await.unwrap(),
        }
    };
    assert_eq!(error.code, Code::CANCELED);
}

#[tokio::test]
async fn settings_override_the_url() {
    let url = Postgres::shared().await.create_database("").await.unwrap();
    let url = format!("{url}?options=-c%20work_mem%3D5MB%20-c%20lock_timeout%3D1s");
    let config = Config::parse(&url).unwrap().with_setting("work_mem", "6MB");
    let mut db = Connection::connect(&config).await.unwrap();
    assert_eq!(scalar(&mut db, "SHOW work_mem").await, "6MB");
    assert_eq!(scalar(&mut db, "SHOW lock_timeout").await, "1s");
}

#[tokio::test]
async fn a_terminated_session_says_why() {
    let config = config().await;
    let mut idle = Connection::connect(&config).await.unwrap();
    let mut busy = Connection::connect(&config).await.unwrap();
    let pid = scalar(&mut idle, "SELECT pg_backend_pid()").await;
    let end_idle = format!("SELECT pg_terminate_backend({pid}, 30000)");
    assert_eq!(scalar(&mut busy, &end_idle).await, "t");
    assert!(idle.is_closed() && !idle.is_idle());
    assert_eq!(idle.next().await.unwrap_err().code.as_str(), "57P01");

    let end_self = "SELECT pg_terminate_backend(pg_backend_pid())";
    let error = busy.query(end_self, &[]).await.unwrap_err();
    assert_eq!(error.code.as_str(), "57P01");
    assert!(busy.is_closed());
}

#[tokio::test]
async fn copy_in_takes_all_rows_or_none() {
    let mut db = connect().await;
    let copy = "COPY parcels FROM STDIN";
    // More than one message.
    let rows: String = (0..40_000).map(|id| format!("{id}\tOslo\n")).collect();
    let failures = [
        ("COPY nowhere FROM STDIN", "42P01"),
        ("COPY parcels (depot, id) FROM STDIN", "22P02"),
    ];
    for (sql, sqlstate) in failures {
        let error = db.copy_in(sql, rows.as_bytes()).await.unwrap_err();
        assert_eq!(error.code.as_str(), sqlstate);
    }
    let copied = db.copy_in(copy, rows.as_bytes()).await.unwrap();
    assert_eq!(copied.tag, "COPY 40000");
    assert_eq!(db.batch(copy).await.unwrap_err().code, Code::NOT_SUPPORTED);
    assert_eq!(
        scalar(&mut db, "SELECT count(*) FROM parcels").await,
        "40000"
    );
}
