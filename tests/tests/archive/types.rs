//! Every type survives the round trip, and other programs can read the fragments.

use hmhybrid_archive::fragment::decode;
use hmhybrid_tests::Stack;

use crate::support::{Tier, python};

const USER_TYPES: &str = r#"
    CREATE TYPE mood AS ENUM ('sad', 'ok', 'so, "so"');
    CREATE TYPE pair AS (n int, label text);
    CREATE DOMAIN price AS numeric(8, 2) CHECK (VALUE >= 0);
    DO $$ BEGIN PERFORM xml '<a/>'; CREATE DOMAIN markup AS xml;
    EXCEPTION WHEN feature_not_supported THEN CREATE DOMAIN markup AS text; END $$;
    CREATE SCHEMA aside; CREATE TABLE aside.thing ();"#;

/// Each type, with literals of it.
const SAMPLES: &[(&str, &[&str])] = &[
    ("boolean", &["t", "f"]),
    ("smallint", &["-32768", "32767"]),
    ("bigint", &["-9223372036854775808", "9223372036854775807"]),
    (
        "real",
        &["NaN", "-0", "Infinity", "1e-45", "0.1", "3.4028235e38"],
    ),
    (
        "float8",
        &["NaN", "-0", "-Infinity", "5e-324", "0.30000000000000004"],
    ),
    (
        "numeric",
        &["1.500", "0", "NaN", "-Infinity", "1e100", "-0.000000001"],
    ),
    (
        "numeric(38, 10)",
        &["-0.5", "9999999999999999999999999999.9999999999", "0"],
    ),
    ("numeric(5, 2)", &["NaN", "1.1"]),
    ("money", &["-12.34"]),
    ("text", &["", "\\N", "tab\there\r\n\\.\n", "é🦀 ' \"", " "]),
    ("text COLLATE linguistic", &["a", "B", "ä"]),
    ("char(4)", &["a", ""]),
    ("varchar(3)", &["ab "]),
    ("\"char\"", &["x", ""]),
    ("name", &["a name"]),
    ("bytea", &["\\x", "\\x00ff5c0a"]),
    ("uuid", &["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"]),
    ("date", &["2020-02-03", "4713-01-01 BC", "5874897-12-31"]),
    ("date", &["infinity", "-infinity", "1970-01-01"]),
    (
        "timestamp",
        &["1969-12-31 23:59:59.999999", "0001-01-01 00:00 BC"],
    ),
    ("timestamp", &["294276-12-31 23:59:59.999999"]),
    (
        "timestamptz",
        &["2021-03-28 01:30+05:45", "1800-01-01 00:00+00"],
    ),
    ("timestamptz", &["-infinity"]),
    ("time", &["24:00", "00:00:00.000001"]),
    ("timetz", &["12:00+05:45"]),
    (
        "interval",
        &["-1 mon +2 days -00:00:00.5", "25:00:00", "1 day"],
    ),
    ("json", &["{ \"a\":1,\n\"a\": 1.0 }", "null"]),
    ("jsonb", &["{\"a\": [1.10, \"\\\\\"]}"]),
    ("markup", &["text <b>and</b> more"]),
    ("inet", &["10.0.0.1/8", "::1"]),
    ("varbit", &["101", ""]),
    ("box", &["(0.1,0.2),(1e300,4)"]),
    ("tsvector", &["a:1A 'b c'"]),
    ("tstzrange", &["[2020-01-01 00:00+02,infinity)", "empty"]),
    ("int4multirange", &["{[1,3),[5,7)}"]),
    ("int[]", &["[0:1][2:3]={{1,NULL},{3,4}}", "{}"]),
    ("text[]", &["{\"NULL\",\"\",\"a,b\"}"]),
    ("mood", &["so, \"so\"", "sad"]),
    ("mood[]", &["{ok,sad}"]),
    ("pair", &["(,)", "(1,\"\")"]),
    ("price", &["3.10"]),
    ("regclass", &["aside.thing"]),
];

fn schema() -> String {
    let mut columns = String::new();
    for (at, (ty, _)) in SAMPLES.iter().enumerate() {
        columns += &format!(", \"c {at}\" {ty}");
    }
    let mut sql = format!(
        "{USER_TYPES} CREATE TABLE sample (id int GENERATED ALWAYS AS IDENTITY PRIMARY KEY {columns},
             twice int GENERATED ALWAYS AS (id * 2) STORED);"
    );
    for row in 0..7 {
        let literal = |(_, values): &(&str, &[&str])| match values.get(row) {
            Some(text) => format!(", '{}'", text.replace('\'', "''")),
            None => ", NULL".into(),
        };
        let values: String = SAMPLES.iter().map(literal).collect();
        sql += &format!("INSERT INTO sample VALUES (DEFAULT {values});");
    }
    sql
}

#[tokio::test]
async fn every_type_comes_back_exactly_whatever_the_database_prefers() {
    let tier = Tier::start(Stack::of(&schema(), &[]), |s| s.fragment_bytes = None).await;
    let database = tier.direct.value("SELECT current_database()").await;
    let prefer = async |settings: &[&str]| {
        for setting in settings {
            tier.direct
                .run(&format!("ALTER DATABASE {database} SET {setting}"))
                .await;
        }
    };
    prefer(&[
        "DateStyle = 'SQL, DMY'",
        "TimeZone = 'Asia/Kathmandu'",
        "IntervalStyle = sql_standard",
        "extra_float_digits = -5",
        "bytea_output = escape",
        "search_path = public, aside",
        "standard_conforming_strings = off",
    ])
    .await;
    assert_eq!(tier.moved("sample", "true").await.rows, 7);
    assert_eq!(tier.hot_rows("sample").await, 0);

    prefer(&[
        "search_path = public",
        "array_nulls = off",
        "xmloption = document",
    ])
    .await;
    let columns: String = (0..SAMPLES.len())
        .map(|at| format!("concat(\"c {at}\"), "))
        .collect();
    tier.agrees(&format!("SELECT {columns} id, twice FROM sample"))
        .await;
    tier.agrees("SELECT \"c 3\", \"c 15\", \"c 10\" FROM sample ORDER BY 3, id")
        .await;
    assert_eq!(tier.restored("sample").await.rows, 7);
    tier.assert_tables_match().await;
}

const PLAIN: &str = r#"
    CREATE TABLE reading (id bigint PRIMARY KEY, ok boolean, small smallint, level real, exact float8,
        price numeric(10, 2), loose numeric, label text, raw bytea, tag uuid, day date,
        local timestamp, at timestamptz, until timestamptz, list int[]);
    INSERT INTO reading VALUES
        (1, true, -3, 0.5, 'NaN', -0.05, 1.500, 'é', '\x00ff', 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11',
         '1969-12-31', '2020-01-02 03:04:05.000006', '2020-01-02 03:04:05+02', 'infinity', '{1,NULL}');
    INSERT INTO reading (id) VALUES (2);"#;

#[tokio::test]
async fn pyarrow_reads_natural_types() {
    let tier = Tier::of(PLAIN).await;
    tier.moved("reading", "true").await;
    let path = tier.path(&tier.fragments("reading").await[0]);
    let script = "import sys, pyarrow.parquet as pq
table = pq.read_table(sys.argv[1])
for field, column in zip(table.schema, table.columns):
    print(field.name, field.type, *column.to_pylist(), sep='|')";
    let ran = python()
        .args(["-X", "utf8", "-c", script])
        .arg(path)
        .output()
        .await
        .unwrap();
    assert!(
        ran.status.success(),
        "{}",
        String::from_utf8_lossy(&ran.stderr)
    );
    let expected = r"id|int64|1|2
ok|bool|True|None
small|int16|-3|None
level|float|0.5|None
exact|double|nan|None
price|decimal128(10, 2)|-0.05|None
loose|string|1.500|None
label|string|é|None
raw|binary|b'\x00\xff'|None
tag|extension<arrow.uuid>|a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11|None
day|date32[day]|1969-12-31|None
local|timestamp[us]|2020-01-02 03:04:05.000006|None
at|timestamp[us, tz=UTC]|2020-01-02 01:04:05+00:00|None
until|string|infinity|None
list|string|{1,NULL}|None
";
    assert_eq!(String::from_utf8(ran.stdout).unwrap(), expected);
}

/// The fixture is the fragment of `PLAIN` and its catalog rows, as format 1 had them. Never
/// write it anew: it stands for the archives that users have.
#[tokio::test]
async fn an_archive_of_format_1_still_opens() {
    let bytes = include_bytes!("fixtures/format-1.parquet");
    let tier = Tier::of(PLAIN).await;
    let fragment = decode(bytes.to_vec().into()).unwrap();
    assert_eq!(
        (fragment.table.as_str(), fragment.rows),
        ("public.reading", 2)
    );

    std::fs::write(tier.folder.path().join("format-1.parquet"), bytes).unwrap();
    tier.direct.run("DELETE FROM reading").await;
    tier.direct.run(include_str!("fixtures/format-1.sql")).await;
    tier.agrees("SELECT * FROM reading").await;
    assert_eq!(
        tier.agrees("SELECT * FROM reading WHERE id > 2")
            .await
            .pruned,
        1
    );
    tier.restored("reading").await;
    tier.assert_tables_match().await;
}

#[test]
fn a_later_format_is_refused() {
    let mut bytes = include_bytes!("fixtures/format-1.parquet").to_vec();
    let mark = b"{\"version\":1";
    let at = bytes
        .windows(mark.len())
        .position(|found| found == mark)
        .unwrap();
    bytes[at + mark.len() - 1] = b'9';
    let error = decode(bytes.into()).unwrap_err();
    assert!(error.message.contains("later format version 9"), "{error}");
}

#[test]
fn a_damaged_fragment_is_an_error_and_no_panic() {
    let whole = include_bytes!("fixtures/format-1.parquet");
    let causes = Vec::from_iter((0..1000).filter_map(|at| {
        let mut bytes = whole.to_vec();
        bytes[at] = 0;
        decode(bytes.into()).err()
    }));
    assert!(causes.iter().all(|error| error.code.as_str() == "XX001"));
    assert!(
        causes
            .iter()
            .any(|error| error.message.contains("a page is malformed"))
    );
}
