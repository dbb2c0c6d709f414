//! A workload derived from TPC-C, on the tables of examples/tpcc.
//!
//! It has the specification's data, mix and skew, but no keying or think times, and Delivery runs
//! in line. So its figures are not TPC-C results.
//!
//! Create [`SCHEMA`], [`load`] it, and give each caller a [`Terminal`] and a [`Session`]. Once the
//! writes are in the tables, [`broken_conditions`] must find nothing.

mod input;
mod load;
mod random;
mod session;
mod transactions;

use hmhybrid_files::{Pattern, parse_patterns};
use hmhybrid_wire::Connection;

pub use self::input::{Input, Terminal};
pub use self::load::load;
pub use self::session::{Cached, Direct, Session};
pub use self::transactions::Outcome;

pub const SCHEMA: &str = include_str!("../tpcc/schema.sql");
pub const PATTERNS: &str = include_str!("../tpcc/patterns.sql");
const CONDITIONS: &str = include_str!("../tpcc/consistency.sql");

/// In each warehouse.
const DISTRICTS: u32 = 10;
/// As many as three syllables can spell.
const MAX_LAST_NAMES: u32 = 1000;

/// The size of the database. Every count is at least 1.
#[derive(Clone, Copy, Debug)]
pub struct Scale {
    pub warehouses: u32,
    pub items: u32,
    /// In each district, which also starts with this many orders.
    pub customers: u32,
}

impl Scale {
    /// The specification's size: about 100 MB for each warehouse.
    pub fn full(warehouses: u32) -> Scale {
        Scale {
            warehouses,
            items: 100_000,
            customers: 3000,
        }
    }

    /// Each is borne by someone in every district, and by three on average.
    fn last_names(self) -> u32 {
        (self.customers / 3).clamp(1, MAX_LAST_NAMES)
    }
}

pub fn patterns() -> Vec<Pattern> {
    parse_patterns(PATTERNS, "patterns.sql").expect("the file is valid")
}

/// The consistency conditions that the tables break, each with the number of rows that do.
pub async fn broken_conditions(postgres: &mut Connection) -> hmhybrid_wire::Result<Vec<String>> {
    let mut broken = Vec::new();
    for condition in parse_patterns(CONDITIONS, "consistency.sql")? {
        let cells = postgres.query(&condition.sql, &[]).await?.rows.concat();
        let count: String = cells.into_iter().flatten().collect();
        if count != "0" {
            broken.push(format!("{}: {count} rows", condition.name));
        }
    }
    Ok(broken)
}

#[cfg(test)]
mod tests {
    use hmhybrid_scratch::Postgres;
    use hmhybrid_wire::Config;

    use super::*;

    #[tokio::test]
    async fn the_conditions_hold_on_postgres_and_each_notices_damage() {
        let scale = Scale {
            warehouses: 2,
            items: 50,
            customers: 10,
        };
        let url = Postgres::shared().await.create_database(SCHEMA).await;
        let config = Config::parse(&url.unwrap()).unwrap();
        let mut postgres = Connection::connect(&config).await.unwrap();
        load(&mut postgres, scale, 1).await.unwrap();
        assert_eq!(broken_conditions(&mut postgres).await.unwrap(), [""; 0]);

        let mut session = Direct::connect(&config).await.unwrap();
        let mut terminal = Terminal::new(scale, 1, 0);
        for _ in 0..300 {
            let input = terminal.next_input();
            input.run(&mut session, "2024-02-01").await.unwrap();
        }
        assert_eq!(broken_conditions(&mut postgres).await.unwrap(), [""; 0]);

        let damage = "UPDATE warehouse SET w_ytd = 0;
                      UPDATE district SET d_ytd = 1, d_next_o_id = 1;
                      UPDATE customer SET c_balance = 0;
                      UPDATE orders SET o_ol_cnt = 0, o_carrier_id = 1;
                      UPDATE stock SET s_ytd = 0;
                      DELETE FROM new_order WHERE no_o_id = 9";
        postgres.batch(damage).await.unwrap();
        let broken = broken_conditions(&mut postgres).await.unwrap();
        assert_eq!(broken.len(), 13, "{broken:#?}");
    }
}
