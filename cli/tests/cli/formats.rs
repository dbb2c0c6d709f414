//! What `query` prints.

use std::process::Stdio;

use serde_json::{Value, json};
use tokio::io::AsyncReadExt;

use crate::support::{Stack, patiently};

const EVERY_KIND: &str = r#"SELECT true AS b, -7 AS i, 0.1::real AS r, 'NaN'::float8 AS f,
    1.50 AS n, '\x00ff'::bytea AS y, NULL::text AS z, '' AS e, E'a,"b"\n' AS t"#;

/// Several parts long.
const MANY: &str = "SELECT n, repeat('x', 100) AS pad FROM generate_series(1, 30000) n";

#[tokio::test]
async fn tables_align_and_say_where_the_answer_came_from() {
    let stack = Stack::start().await;
    let query = async |args: &[&str]| stack.run(&[&["query"], args].concat()).await.text();
    assert_eq!(
        query(&["account", "2"]).await,
        "owner | balance\n------+--------\nNULL  |       5\n(1 row, in memory)\n"
    );
    assert_eq!(
        query(&["account", "9"]).await,
        "owner | balance\n------+--------\n(0 rows, in memory)\n"
    );
    assert_eq!(
        query(&["open", "3", "x", "0"]).await,
        "(1 row affected, in memory)\n"
    );
    assert_eq!(
        query(&["--sql", "SELECT unnest(ARRAY['日本語', 'é']) AS a, 1 AS n"]).await,
        "a      | n\n-------+--\n日本語 | 1\né      | 1\n(2 rows, forwarded)\n"
    );
}

#[tokio::test]
async fn control_characters_are_escaped_in_tables_and_errors() {
    let stack = Stack::start().await;
    let text = "a\x1b[1m\n\t\u{9b}\u{202e}b";
    let escaped = r"a\u{1b}[1m\n\t\u{9b}\u{202e}b";
    let sql = format!("SELECT $1::text AS \"{text}\"");
    let table = stack.run(&["query", "--sql", &sql, text]).await.text();
    assert_eq!(table.matches(escaped).count(), 2, "{table}");

    let error = stack.run(&["query", "account", text]).await;
    assert!(!error.fails(&[r"\u{1b}"]).stderr.contains('\x1b'));
}

#[tokio::test]
async fn csv_and_json_keep_every_value_exact() {
    let stack = Stack::start().await;
    let print = async |format| {
        stack
            .run(&["query", "--sql", EVERY_KIND, "--format", format])
            .await
    };
    assert_eq!(
        print("csv").await.text(),
        "b,i,r,f,n,y,z,e,t\nt,-7,0.1,NaN,1.50,\\x00ff,,\"\",\"a,\"\"b\"\"\n\"\n"
    );
    let object = print("json").await.json();
    let row = json!([
        true,
        -7,
        0.1,
        "NaN",
        "1.50",
        "\\x00ff",
        null,
        "",
        "a,\"b\"\n"
    ]);
    assert_eq!(object["rows"], json!([row]));
    assert_eq!(object["columns"][0], json!({ "name": "b", "type_oid": 16 }));

    assert_eq!(
        stack
            .run(&["query", "open", "3", "x", "0", "--json"])
            .await
            .json(),
        json!({ "columns": [], "rows": [], "rows_affected": 1, "forwarded": false })
    );
}

#[tokio::test]
async fn parameters_can_be_null_empty_or_like_flags() {
    let stack = Stack::start().await;
    let echo = async |args: &[&str]| {
        let start = ["query", "--json", "--sql", "SELECT $1::text"];
        stack.run(&[&start, args].concat()).await.json()["rows"][0][0].take()
    };
    assert_eq!(echo(&[r"\N"]).await, Value::Null);
    assert_eq!(echo(&["NULL"]).await, "NULL");
    assert_eq!(echo(&[""]).await, "");
    assert_eq!(echo(&["--null", "nil", "nil"]).await, Value::Null);
    assert_eq!(echo(&["--null", "nil", r"\N"]).await, r"\N");
    assert_eq!(echo(&["--", "--json"]).await, "--json");
}

#[tokio::test]
async fn a_large_result_arrives_whole_in_every_format() {
    let stack = Stack::start().await;
    let print = async |format| {
        stack
            .run(&["query", "--sql", MANY, "--format", format])
            .await
    };
    assert_eq!(print("csv").await.text().lines().count(), 30_001);
    assert_eq!(print("json").await.json()["rows"][29_999][0], 30_000);
    let table = print("table").await.text();
    assert_eq!(table.lines().count(), 30_003);
    assert!(table.ends_with("(30000 rows, forwarded)\n"));
}

#[tokio::test]
async fn a_failure_after_the_first_rows_still_gives_one_object() {
    let stack = Stack::start().await;
    let sql = format!("{MANY} WHERE 1 / (30000 - n) >= 0");
    let ran = stack.run(&["query", "--json", "--sql", &sql]).await;
    let object: Value = serde_json::from_str(&ran.fails(&["22012"]).stdout).unwrap();
    assert_eq!(object["error"]["sqlstate"], "22012");
    assert_eq!(object["rows"][0][0], 1);
}

#[tokio::test]
async fn a_closed_pipe_ends_the_command_quietly() {
    let stack = Stack::start().await;
    let mut command = stack.place.command(&["query", "--sql", MANY]);
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdout.take().unwrap().read_u8().await.unwrap();
    let output = patiently(child.wait_with_output()).await.unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(141), vec![]));
    stack.run(&["query", "deposit", "1", "1"]).await.text();
}
