//! A value comes back as PostgreSQL would give it: from memory, from the journal and from a load.

use hmhybrid_tests::{Stack, call, sql};

/// Each type, with literals that memory reads and literals that only PostgreSQL can.
const NATIVE: &[(&str, &[&str])] = &[
    ("bool", &["t", " oFF ", "maybe"]),
    ("smallint", &["-32768", " +7 ", "32768", "1.0"]),
    ("integer", &["2147483647", "-0", "0x1F", "", "١"]),
    ("bigint", &["-9223372036854775808", "9223372036854775808"]),
    ("real", &["0.1", "-0", "NaN", "-inf", "1e-45", "1e39"]),
    (
        "float8",
        &["0.1", "5e-324", "Infinity", "nan", "0x10", "1e400"],
    ),
    (
        "numeric",
        &["1.500", "1.5", "NaN", "-Infinity", "1e-300", "9e300", "1e"],
    ),
    ("text", &["", "tab\t\\N 'é' \"😀\"\n", "NULL", "nul\0"]),
    ("varchar(3)", &["abc", "ab    ", "abcd"]),
    ("char(3)", &["a", "a  ", "", "abcd"]),
    ("uuid", &["{A0EEBC99-9C0B4EF8-BB6D6BB9-BD380A11}", "a0ee"]),
    ("bytea", &["\\x00ff", "", "a\\000\\\\", "\\x0"]),
    (
        "date",
        &[
            "2024-02-29",
            "0044-03-15 BC",
            "Jan 8, 1999",
            "infinity",
            "2023-02-29",
        ],
    ),
    (
        "timestamp(2)",
        &["1999-12-31 23:59:59.999", "epoch", "-infinity", "J2451187"],
    ),
    (
        "timestamptz",
        &[
            "2024-03-31T02:30+05:45",
            "1883-01-01 12:00 America/Denver",
            "soon",
        ],
    ),
];

const OPAQUE: &[(&str, &[&str])] = &[
    (
        "jsonb",
        &[
            r#"{"b": 1.0, "a":[null], "b":2}"#,
            "null",
            r#""\u0000""#,
            "{",
        ],
    ),
    ("json", &[r#"{"b": 1,  "b": 2}"#]),
    ("mood", &["glad", "Glad"]),
    ("mood[]", &["{sad,NULL}"]),
    (
        "int[]",
        &["{ 1, NULL }", "[0:1]={1,2}", "{{1},{2}}", "{}", "{x}"],
    ),
    ("text[]", &[r#"{"a,b","\"",NULL,"NULL"}"#]),
    ("bytea[]", &[r#"{"\\x00ff"}"#]),
    ("float8[]", &["{0.30000000000000004}"]),
    ("timestamptz[]", &[r#"{"2024-01-02 03:04+01"}"#]),
    ("interval", &["-1 year 2 days -03:00", "P1W"]),
    ("inet", &["10.0.0.1", "10.0.0.1/8"]),
    ("int4range", &["(1,5]", "empty"]),
];

/// Their modifiers change or refuse values, which memory cannot do for a type that it only carries.
const MODIFIED: &[(&str, &[&str])] = &[
    ("time(0)", &["10:00:00.6"]),
    ("bit(3)", &["101", "1"]),
    ("varchar(2)[]", &["{ab}", "{abc}"]),
    ("numeric(2,1)[]", &["{1.25}", "{10}"]),
    ("interval hour", &["90 minutes"]),
];

/// Starts with one table for each type, where `columns` has `TYPE` in its place.
async fn tables(types: &[(&str, &[&str])], columns: &str) -> Stack {
    let mut schema = String::from("CREATE TYPE mood AS ENUM ('sad', 'glad');");
    let mut patterns = Vec::new();
    for (at, (ty, _)) in types.iter().enumerate() {
        schema += &format!("CREATE TABLE t{at} ({});", columns.replace("TYPE", ty));
        patterns.extend([
            (
                format!("add{at}"),
                format!("INSERT INTO t{at} VALUES ($1, $2) RETURNING v"),
            ),
            (format!("all{at}"), format!("SELECT * FROM t{at}")),
        ]);
    }
    let patterns: Vec<_> = patterns.iter().map(|(n, sql)| (&**n, &**sql)).collect();
    Stack::of(&schema, &patterns)
        .reference()
        .lazy_flush()
        .start()
        .await
}

/// Returns whether every insert that succeeded ran in memory.
async fn round_trip(stack: &mut Stack, types: &[(&str, &[&str])]) -> bool {
    let mut in_memory = true;
    for (at, (_, literals)) in types.iter().enumerate() {
        let values = literals.iter().copied().map(Some).chain([None]);
        for (id, value) in values.enumerate() {
            let added = stack.same(vec![call!(format!("add{at}"), id, value)]).await;
            in_memory &= added.iter().flatten().all(|rows| !rows.forwarded());
        }
        stack.memory(call!(format!("all{at}"))).await;
    }
    stack.kill_and_restart().await;
    for at in 0..types.len() {
        stack.memory(call!(format!("all{at}"))).await;
    }
    in_memory
}

#[tokio::test]
async fn native_and_opaque_values_survive_the_journal() {
    let types = [NATIVE, OPAQUE].concat();
    let mut stack = tables(&types, "id int PRIMARY KEY, v TYPE").await;
    assert!(round_trip(&mut stack, &types).await);
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn modifiers_of_opaque_types_apply() {
    let mut stack = tables(MODIFIED, "id int PRIMARY KEY, v TYPE").await;
    round_trip(&mut stack, MODIFIED).await;
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn every_native_type_serves_as_a_primary_key() {
    let mut stack = tables(NATIVE, "id int, v TYPE PRIMARY KEY").await;
    assert!(round_trip(&mut stack, NATIVE).await);
    // Captured keys travel as text, and have to find their rows again.
    for at in 0..NATIVE.len() {
        stack
            .forwarded(sql!(format!("UPDATE t{at} SET id = id + 100")))
            .await;
        stack.succeeds(call!(format!("all{at}"))).await;
    }
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn a_parameter_is_read_as_its_spelling_would_be() {
    let stack = tables(NATIVE, "id int, v TYPE, PRIMARY KEY (id)").await;
    for (at, (ty, _)) in NATIVE.iter().enumerate() {
        let add = |id| call!(format!("add{at}"), id);
        let mut calls = vec![add(1).bind(true), add(2).bind(70_000), add(3).bind(0.1)];
        calls.extend([add(4).bind(2.0), add(5).bind(1e300), add(6).bind(f64::NAN)]);
        calls.extend((*ty == "bytea").then(|| add(7).bind([0, 92, 255])));
        for call in calls {
            let _ = stack.same(vec![call]).await;
        }
    }
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn the_databases_own_output_settings_change_no_value() {
    let mut stack = tables(OPAQUE, "id int PRIMARY KEY, v TYPE").await;
    let name = stack.direct.value("SELECT current_database()").await;
    for setting in [
        "bytea_output = escape",
        "extra_float_digits = -3",
        "DateStyle = 'SQL, DMY'",
        "TimeZone = 'Asia/Kathmandu'",
        "standard_conforming_strings = off",
        "default_transaction_isolation = serializable",
    ] {
        stack
            .direct
            .run(&format!("ALTER DATABASE {name} SET {setting}"))
            .await;
    }
    stack.restart().await;
    assert!(round_trip(&mut stack, OPAQUE).await);
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn an_opaque_value_that_outgrows_its_index_is_never_acknowledged() {
    let types: &[(&str, &[&str])] = &[("jsonb", &[]), ("numeric[]", &[]), ("bigint[]", &[])];
    let stack = tables(types, "id int PRIMARY KEY, v TYPE").await;
    for at in 0..types.len() {
        stack
            .forwarded(sql!(format!("CREATE INDEX ON t{at} (v)")))
            .await;
        stack
            .forwarded(sql!(format!(
                "ALTER TABLE t{at} ALTER v SET STORAGE EXTERNAL"
            )))
            .await;
    }
    // Short as text, and several times that as PostgreSQL stores it.
    let digits = ["7"; 600].join(",");
    for (at, [open, close]) in [["[", "]"], ["{", "}"], ["{", "}"]].iter().enumerate() {
        let add = format!("add{at}");
        stack.wait_for_memory(&add).await;
        stack
            .memory(call!(&add, 1, format!("{open}7{close}")))
            .await;
        stack
            .fails(call!(&add, 2, format!("{open}{digits}{close}")), "54000")
            .await;
    }
    stack.assert_tables_match().await;
}

#[tokio::test]
async fn awkward_names_are_quoted_everywhere() {
    let schema = r#"
        CREATE SCHEMA "My ""Schema""";
        CREATE TABLE "My ""Schema"""."order; --" (
            key int, "t.u%s" text, old_rows int, "é $1" text, PRIMARY KEY ("t.u%s", key))"#;
    let table = r#""My ""Schema"""."order; --""#;
    let add = format!("INSERT INTO {table} VALUES ($1, $2, 0, 'x')");
    let set = format!(r#"UPDATE {table} SET "é $1" = $2 WHERE key = $1"#);
    let all = format!("SELECT * FROM {table}");
    let patterns = [("add", &*add), ("set", &*set), ("all", &*all)];
    let stack = Stack::of(schema, &patterns).reference().start().await;
    stack.memory(call!("add", 1, "{\"a,b\\")).await;
    stack
        .forwarded(sql!(format!("UPDATE {table} SET old_rows = 1")))
        .await;
    stack.memory(call!("set", 1, "y")).await;
    stack.memory(call!("all")).await;
    stack.assert_tables_match().await;
}
