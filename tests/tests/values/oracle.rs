//! Puts questions to PostgreSQL in bulk and compares its answers with ours.

use fastrand::Rng;
use hmhybrid_scratch::Postgres;
use hmhybrid_value::{Code, Error, Result, Type, Value};
use hmhybrid_wire::{Config, Connection};
use tokio::sync::OnceCell;

const MAX_REPORTED: usize = 20;
const MAX_REPORT_LINE_CHARS: usize = 400;

/// The cells of one row, or the code, message and detail of an error.
pub type Answer = Result<Vec<Option<String>>, String>;

/// A generator whose seed is shown if the test fails.
pub fn seeded() -> Rng {
    let seed = match std::env::var("HMHYBRID_SEED") {
        Ok(seed) => seed.parse().expect("HMHYBRID_SEED is a number"),
        Err(_) => fastrand::u64(..),
    };
    println!("HMHYBRID_SEED={seed}");
    Rng::with_seed(seed)
}

pub async fn database_url() -> &'static str {
    static URL: OnceCell<String> = OnceCell::const_new();
    let create = async || Postgres::shared().await.create_database("").await.unwrap();
    URL.get_or_init(create).await
}

pub async fn connect() -> Connection {
    let config = Config::parse(database_url().await).unwrap();
    let mut connection = Connection::connect(&config).await.unwrap();
    let settings = "SET TimeZone = 'UTC'; SET DateStyle = 'ISO'; SET IntervalStyle = 'postgres'";
    connection.batch(settings).await.unwrap();
    connection
}

/// Unlike `character`, `bpchar` implies no length.
pub fn sql_name(ty: Type) -> &'static str {
    match ty {
        Type::Bpchar => "bpchar",
        _ => ty.name(),
    }
}

/// SQL for `text` read as `ty`.
pub fn literal(text: &str, ty: Type) -> String {
    format!("('{}'::{})", text.replace('\'', "''"), sql_name(ty))
}

pub fn hex(bytes: &[u8]) -> Option<String> {
    let digits: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
    Some(format!("\\x{digits}"))
}

fn describe(error: Error) -> String {
    format!("{:?} {} {}", error.code, error.message, error.detail)
}

/// Select lists, each with the answer that we computed for it.
#[derive(Default)]
pub struct Claims(Vec<(String, Answer)>);

impl Claims {
    pub fn row(&mut self, select_list: String, cells: Vec<Option<String>>) {
        self.0.push((select_list, Ok(cells)));
    }

    pub fn value(&mut self, expression: String, ty: Type, ours: Result<Value<'_>>) {
        let answer = ours.map(|value| vec![value.to_text(ty)]).map_err(describe);
        self.0.push((expression, answer));
    }

    /// A deferral claims nothing.
    pub fn unless_deferred(&mut self, expression: String, ty: Type, ours: Result<Value<'_>>) {
        if !ours.as_ref().is_err_and(|error| error.code == Code::DEFER) {
            self.value(expression, ty, ours);
        }
    }

    pub async fn check(self) {
        assert!(!self.0.is_empty());
        let mut connection = connect().await;
        for (select_list, _) in &self.0 {
            let sql = format!("SELECT {select_list}");
            connection.queue_query(&sql, &[], &[]).unwrap();
            connection.queue_sync();
        }
        let mut wrong = Vec::new();
        for (select_list, ours) in &self.0 {
            let results = connection.collect().await.map_err(describe);
            let theirs = results.map(|mut results| results.remove(0).rows.remove(0));
            if *ours != theirs {
                wrong.push(format!(
                    "SELECT {select_list:.width$}\n  ours:   {:.width$}\n  theirs: {:.width$}",
                    format!("{ours:?}"),
                    format!("{theirs:?}"),
                    width = MAX_REPORT_LINE_CHARS,
                ));
            }
        }
        let report = wrong[..wrong.len().min(MAX_REPORTED)].join("\n");
        let (count, total) = (wrong.len(), self.0.len());
        assert!(count == 0, "{count} of {total} answers differ:\n{report}");
    }
}
