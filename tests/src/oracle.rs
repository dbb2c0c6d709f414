//! Holds the server's answers against PostgreSQL's.
//!
//! Rows are compared in order only where the statement has an ORDER BY of its own.

use hmhybrid_client::{
    Call, Error, Result, Rows,
    proto::{self, call::Target, value::Kind},
};
use hmhybrid_files::tokens;
use hmhybrid_value::Type;

use crate::{Direct, Stack, in_time};

type Spelled = (String, Vec<Option<String>>);

impl Stack {
    /// Runs a transaction on the server and on the reference. They must agree on rows, counts,
    /// columns and types, or on the SQLSTATE and the objects that the error names.
    pub async fn same(&self, calls: Vec<Call>) -> Result<Vec<Rows>> {
        let spelled = self.spell(&calls).await;
        let expected = self.reference().transaction(&spelled).await;
        let calls = calls.into_iter().map(Call::with_columns).collect();
        let found = in_time("the server's answer", self.client.transaction(calls)).await;
        assert_same(&found, &expected, &spelled);
        found
    }

    /// The call succeeds as on the reference, by either route.
    pub async fn succeeds(&self, call: Call) -> Rows {
        let answers = self.same(vec![call.clone()]).await;
        let mut answers = answers.unwrap_or_else(|error| panic!("{call:?}: {error}"));
        answers.remove(0)
    }

    /// The call succeeds as on the reference, in memory.
    pub async fn memory(&self, call: Call) -> Rows {
        let rows = self.succeeds(call.clone()).await;
        assert!(!rows.forwarded(), "{call:?} was forwarded");
        rows
    }

    /// The call succeeds as on the reference, and is forwarded.
    pub async fn forwarded(&self, call: Call) -> Rows {
        let rows = self.succeeds(call.clone()).await;
        assert!(rows.forwarded(), "{call:?} ran in memory");
        rows
    }

    /// The call fails as on the reference, with `sqlstate`.
    pub async fn fails(&self, call: Call, sqlstate: &str) -> Error {
        let Err(error) = self.same(vec![call.clone()]).await else {
            panic!("{call:?} succeeded");
        };
        assert_eq!(error.sqlstate(), sqlstate, "{call:?}: {error}");
        error
    }

    /// Memory answers each read as the server's own database does now. Needs no reference.
    pub async fn assert_memory_matches_tables(&self, reads: Vec<Call>) {
        let spelled = self.spell(&reads).await;
        let expected = self.direct.transaction(&spelled).await.expect("reads");
        let reads = reads.into_iter().map(Call::with_columns).collect();
        let found = self.client.transaction(reads).await.expect("reads");
        for ((found, expected), call) in found.iter().zip(&expected).zip(&spelled) {
            assert!(!found.forwarded(), "{call:?} was forwarded");
            assert_same_rows(found, expected, &call.0, &format!("{call:?}"));
        }
    }

    /// After a flush, every table holds what the reference holds.
    pub async fn assert_tables_match(&self) {
        self.flush().await;
        assert_eq!(self.direct.tables().await, self.reference().tables().await);
    }

    /// Each call as SQL and the text of its parameters.
    pub async fn spell(&self, calls: &[Call]) -> Vec<Spelled> {
        let statements = self.client.list().await.expect("the server answers");
        spell(calls, &statements)
    }

    /// A session of its own on the reference, for a test that runs the server's side itself.
    pub async fn oracle(&self) -> Oracle {
        let url = self
            .reference_url
            .as_ref()
            .expect("set up with reference()");
        let reference = Direct::connect(url).await;
        reference.run("SET synchronous_commit = off").await;
        Oracle {
            reference,
            statements: self.client.list().await.expect("the server answers"),
        }
    }
}

/// Knows the statements that were registered when it was made.
pub struct Oracle {
    reference: Direct,
    statements: Vec<proto::Statement>,
}

impl Oracle {
    /// Runs a transaction that the server answered with `found`. Its calls need `with_columns`.
    pub async fn check(&self, calls: &[Call], found: &Result<Vec<Rows>>) {
        let spelled = spell(calls, &self.statements);
        assert_same(found, &self.reference.transaction(&spelled).await, &spelled);
    }

    /// Runs a transaction that the server kept, but whose answer was lost.
    pub async fn apply(&self, calls: &[Call]) {
        let spelled = spell(calls, &self.statements);
        let applied = self.reference.transaction(&spelled).await;
        applied.unwrap_or_else(|error| panic!("the server kept {spelled:?}: {error}"));
    }
}

fn spell(calls: &[Call], statements: &[proto::Statement]) -> Vec<Spelled> {
    let spell = |call: &Call| {
        let call = proto::Call::from(call.clone());
        let sql = match call.target.expect("calls have a target") {
            Target::Sql(sql) => sql,
            Target::Statement(name) => {
                let found = statements.iter().find(|statement| statement.name == name);
                found.expect("a registered name").sql.clone()
            }
        };
        let params = call.params.iter().map(|p| p.kind.as_ref().map(literal));
        (sql, params.collect())
    };
    calls.iter().map(spell).collect()
}

fn assert_same(
    found: &Result<Vec<Rows>>,
    expected: &hmhybrid_wire::Result<Vec<hmhybrid_wire::Rows>>,
    spelled: &[Spelled],
) {
    let what = format!("{:.1000}", format!("{spelled:?}"));
    match (found, expected) {
        (Ok(found), Ok(expected)) => {
            assert_eq!(found.len(), expected.len(), "{what}");
            for ((found, expected), (sql, _)) in found.iter().zip(expected).zip(spelled) {
                assert_same_rows(found, expected, sql, &what);
            }
        }
        (Err(found), Err(e)) => assert_eq!(
            [
                found.sqlstate(),
                found.table(),
                found.column(),
                found.constraint()
            ],
            [e.code.as_str(), &e.table, &e.column, &e.constraint],
            "{what}: the server said {found}; PostgreSQL said {e}"
        ),
        _ => panic!("{what}: the server said {found:?}; PostgreSQL said {expected:?}"),
    }
}

fn literal(value: &Kind) -> String {
    match value {
        Kind::Boolean(flag) => flag.to_string(),
        Kind::Integer(n) => n.to_string(),
        Kind::Real(x) => format!("{x:?}").replace("inf", "Infinity"),
        Kind::Text(text) => text.clone(),
        Kind::Blob(bytes) => {
            let digits: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
            format!("\\x{digits}")
        }
    }
}

/// The field in which the API promises to send PostgreSQL's `text`.
pub fn cell(text: &str, type_oid: u32) -> Kind {
    let byte = |at| u8::from_str_radix(&text[at..at + 2], 16).expect("hex");
    match Type::from_oid(type_oid) {
        Type::Bool => Kind::Boolean(text == "t"),
        Type::Int2 | Type::Int4 | Type::Int8 => Kind::Integer(text.parse().expect("an integer")),
        Type::Float4 => Kind::Real(text.parse::<f32>().expect("a float").into()),
        Type::Float8 => Kind::Real(text.parse().expect("a float")),
        Type::Bytea => Kind::Blob((2..text.len()).step_by(2).map(byte).collect()),
        _ => Kind::Text(text.into()),
    }
}

fn is_ordered(sql: &str) -> bool {
    let mut depth = 0;
    tokens(sql).any(|token| {
        depth += i32::from(token.text == "(") - i32::from(token.text == ")");
        depth == 0 && token.text.eq_ignore_ascii_case("order")
    })
}

fn assert_same_rows(found: &Rows, expected: &hmhybrid_wire::Rows, sql: &str, what: &str) {
    // The two databases number their own types differently.
    const FIRST_USER_OID: u32 = 16384;
    let column = |name: &str, oid: u32| (name.to_owned(), oid.min(FIRST_USER_OID));
    let ours = found.columns().iter().map(|c| column(&c.name, c.type_oid));
    let theirs = expected.columns.iter().map(|c| column(&c.name, c.type_oid));
    assert_eq!(Vec::from_iter(ours), Vec::from_iter(theirs), "{what}");
    assert_eq!(found.affected(), expected.affected(), "the count of {what}");

    // As Debug text, in which NaN equals itself and -0 differs from 0.
    let ours = found.iter().map(|row| {
        let cells = row.values().iter().map(|value| &value.kind);
        format!("{:?}", Vec::from_iter(cells))
    });
    let theirs = expected.rows.iter().map(|row| {
        let typed = row.iter().zip(&expected.columns);
        let cells = typed.map(|(text, c)| text.as_ref().map(|text| cell(text, c.type_oid)));
        format!("{:?}", Vec::from_iter(cells))
    });
    let (mut ours, mut theirs) = (Vec::from_iter(ours), Vec::from_iter(theirs));
    if !is_ordered(sql) {
        ours.sort();
        theirs.sort();
    }
    assert_eq!(ours, theirs, "the server (left) and PostgreSQL on {what}");
}
