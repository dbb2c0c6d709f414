use hmhybrid_files::parse_patterns;
use hmhybrid_value::Code;

fn sql_of(statement: &str) -> String {
    let mut patterns = parse_patterns(&format!("-- name: q\n{statement};"), "q.sql").unwrap();
    assert_eq!(patterns.len(), 1);
    patterns.remove(0).sql
}

#[test]
fn names_take_any_case_and_spacing() {
    let text = "\
-- Users.

-- name: GetUser :one
-- A remark.
SELECT a, -- name: not a header
  b FROM t; -- another
  --NAME :second:exec
SELECT ';
-- name: inside' -- last
;;
/* Name: третий */ SELECT 3;";
    let patterns = parse_patterns(text, "q.sql").unwrap();
    let found: Vec<_> = patterns
        .iter()
        .map(|p| (&*p.name, &*p.sql, &*p.origin))
        .collect();
    let first = "SELECT a, -- name: not a header\n  b FROM t";
    assert_eq!(
        found,
        [
            ("GetUser", first, "q.sql:3"),
            ("second", "SELECT ';\n-- name: inside'", "q.sql:7"),
            ("третий", "SELECT 3", "q.sql:11"),
        ]
    );
}

#[test]
fn a_file_may_hold_no_patterns() {
    assert_eq!(parse_patterns("-- None yet.\n", "q.sql"), Ok(vec![]));
}

#[test]
fn sqlc_parameters_are_numbered_by_first_appearance() {
    for (written, numbered) in [
        (
            "f(sqlc.arg(b), sqlc.narg('a'), @b, SQLC.ARG( \"a\" ), @C, @c)",
            "f($1, $2, $1, $2, $3, $3)",
        ),
        ("id=@id::int LIMIT@n", "id=$1::int LIMIT $2"),
        (
            "a@>@x AND a <@ @y AND a < @x",
            "a@>$1 AND a <@ $2 AND a < $1",
        ),
        ("f(@a, $1, @b, $3)", "f($2, $1, $4, $3)"),
    ] {
        assert_eq!(sql_of(written), numbered);
    }
}

#[test]
fn operators_quotes_and_comments_are_left_alone() {
    for sql in [
        "SELECT a@>b, a<@b, a@@b, a@@@b, a^@b, a@?b, @-@p, @ x, @(x), @-1",
        r#"SELECT '@a', E'\'@a', $q$ @a; $q$, "@a", 'sqlc.arg(a)', sqlc.arg"#,
        "SELECT /* /* @a; */ @a; */ 1 -- @a;\n+ 1",
    ] {
        assert_eq!(sql_of(sql), sql);
    }
}

#[test]
fn each_fault_names_its_line_and_a_way_out() {
    for (text, message) in [
        ("\nSELECT 1;", "2: SQL with no name"),
        ("-- name:\nSELECT 1;", "1: the name is missing"),
        ("-- name: a b\nSELECT 1;", "1: invalid name \"a b\""),
        (
            "-- name: a\n-- name: b\nSELECT 1;",
            "1: \"a\" has no statement",
        ),
        ("-- name: a\n;", "1: \"a\" has no statement"),
        ("-- name: a\nSELECT 1;\nSELECT 2;", "3: a second statement"),
        (
            "-- name: a\nDELETE\nFROM t\n",
            "3: the statement \"a\" does not end",
        ),
        (
            "-- name: a\n1\n-- name: b\n2;",
            "2: the statement \"a\" does not end",
        ),
        (
            "-- name: a\n1;\n-- name: a\n2;",
            "3: the name \"a\" is already used on line 1",
        ),
        ("-- name: a\nSELECT\nE'x\\';\n", "3: unterminated string"),
        ("-- name: a\nSELECT \"x;", "2: unterminated quoted name"),
        (
            "-- name: a\nSELECT $x$;",
            "2: unterminated dollar-quoted string",
        ),
        ("/* /* */", "1: unterminated comment"),
        (
            "-- name: a\nSELECT\u{a0}1;",
            "2: invisible character U+00A0",
        ),
        ("-- name: a\nf(sqlc.arg(1));", "2: sqlc.arg needs one name"),
        (
            "-- name: a\nf(sqlc.slice(x));",
            "2: sqlc.slice is not supported",
        ),
    ] {
        let error = parse_patterns(text, "q.sql").unwrap_err();
        let start = format!("q.sql:{message}");
        assert!(error.message.starts_with(&start), "{text:?}: {error}");
        assert_eq!(error.code, Code::BAD_FILE);
        assert!(!error.hint.is_empty());
    }
}
