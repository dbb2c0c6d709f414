//! Which of a client's settings memory can honour. It is read from PostgreSQL, never inferred from
//! the SQL that went by.

use std::time::Duration;

use hmhybrid_value::{Result, Type};
use hmhybrid_wire::Connection;

use super::codec::is_plain_text;
use crate::plan::Plan;

/// Spelled so that no search path, role or encoding changes what it means.
const PROBE: &str = "
    SELECT pg_catalog.current_schemas(false),
        pg_catalog.concat_ws(',', current_user, s('client_encoding'), s('standard_conforming_strings'),
            s('transform_null_equals'), s('array_nulls'), EXISTS (
                SELECT FROM pg_catalog.pg_depend
                WHERE refclassid OPERATOR(pg_catalog.=) 'pg_catalog.pg_namespace'::pg_catalog.regclass
                  AND refobjid OPERATOR(pg_catalog.=) pg_catalog.pg_my_temp_schema())),
        pg_catalog.concat_ws(',', s('default_transaction_read_only'), s('default_transaction_isolation'),
            s('session_replication_role')),
        s('TimeZone'), s('DateStyle'), s('IntervalStyle'), s('extra_float_digits'), s('bytea_output'),
        s('statement_timeout'), s('lock_timeout')";

const PLAIN_TRANSACTIONS: &str = "off,read committed,origin";
const NAMES_OF_UTC: [&str; 6] = ["UTC", "Etc/UTC", "GMT", "Etc/GMT", "Universal", "Zulu"];

pub struct Probe(Vec<String>);

impl Probe {
    pub async fn read(conn: &mut Connection) -> Result<Probe> {
        let rows = conn
            .batch(&PROBE.replace(" s('", " pg_catalog.current_setting('"))
            .await?;
        let cells = rows.into_iter().flat_map(|rows| rows.rows).flatten();
        Ok(Probe(cells.map(Option::unwrap_or_default).collect()))
    }
}

/// Each flag says that the client's settings agree with the engine's on one matter.
#[derive(Clone, Copy, Default)]
pub struct Environment {
    /// The same SQL means the same tables, with the same rights.
    pub names: bool,
    pub transactions: bool,
    zone: bool,
    dates: bool,
    intervals: bool,
    floats: bool,
    bytea: bool,
    pub statement_timeout: Option<Duration>,
    pub lock_timeout: Option<Duration>,
}

/// As PostgreSQL shows a time setting. Zero means none.
fn duration(text: &str) -> Option<Duration> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let unit = match &text[number.len()..] {
        "s" => 1000,
        "min" => 60_000,
        "h" => 3_600_000,
        "d" => 86_400_000,
        _ => 1,
    };
    number
        .parse::<u64>()
        .ok()
        .filter(|&n| n > 0)
        .map(|n| Duration::from_millis(n * unit))
}

impl Environment {
    pub fn of(client: &Probe, engine: &Probe) -> Environment {
        let same = |at: usize| client.0.get(at) == engine.0.get(at);
        let [
            _,
            _,
            transactions,
            zone,
            _,
            _,
            float_digits,
            _,
            statement_timeout,
            lock_timeout,
        ] = &client.0[..]
        else {
            return Environment::default();
        };
        Environment {
            names: same(0) && same(1),
            transactions: transactions == PLAIN_TRANSACTIONS,
            zone: NAMES_OF_UTC.contains(&zone.as_str()),
            dates: same(4),
            intervals: same(5),
            floats: float_digits.parse().is_ok_and(|digits: i32| digits > 0),
            bytea: same(7),
            statement_timeout: duration(statement_timeout),
            lock_timeout: duration(lock_timeout),
        }
    }

    /// Whether memory reads, prints and converts values of `ty` as this client's session would.
    pub fn spells(&self, ty: Type, plan: &Plan) -> bool {
        match ty {
            Type::TimestampTz => self.dates && self.zone,
            Type::Date | Type::Timestamp => self.dates,
            Type::Interval => self.intervals,
            Type::Float4 | Type::Float8 => self.floats,
            Type::Bytea => self.bytea,
            Type::Opaque(_) => match ty.element() {
                Some(element) => self.spells(element, plan),
                None => {
                    is_plain_text(ty, plan)
                        || self.zone && self.dates && self.intervals && self.floats && self.bytea
                }
            },
            _ => true,
        }
    }

    pub fn suits(&self, plan: &Plan) -> bool {
        self.names && self.transactions && plan.converts.iter().all(|&ty| self.spells(ty, plan))
    }
}
