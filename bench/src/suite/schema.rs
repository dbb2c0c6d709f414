//! A scratch schema, which holds one side's copy of a data set.

use hmhybrid_files::Pattern;
use hmhybrid_wire::{Config, Connection};

use super::link::Door;
use crate::Result;

/// Left to the server and to anyone else.
const SPARE_CONNECTIONS: i64 = 30;

#[derive(Clone)]
pub struct Schema {
    pub name: String,
    pub config: Config,
}

impl Schema {
    pub async fn connect(&self) -> Result<Connection> {
        Ok(Connection::connect(&self.config).await?)
    }

    /// Runs the script, and leaves the tables vacuumed and analysed.
    pub async fn fill(&self, script: &str) -> Result<()> {
        let mut postgres = self.connect().await?;
        postgres.batch(script).await?;
        let vacuum = format!("VACUUM ANALYZE {}", self.tables().await?.join(", "));
        Ok(postgres.batch(&vacuum).await.map(drop)?)
    }

    pub async fn integers(&self, sql: &str) -> Result<Vec<Vec<i64>>> {
        let rows = self.connect().await?.query(sql, &[]).await?.rows;
        let integer = |cell: Option<String>| Ok(cell.ok_or("a value is missing")?.parse()?);
        let integers = |row: Vec<_>| row.into_iter().map(integer).collect();
        rows.into_iter().map(integers).collect()
    }

    /// The way straight to these tables.
    pub fn door(&self, patterns: &[Pattern]) -> Door {
        let config = self.config.clone();
        let config = config.with_setting("plan_cache_mode", "force_generic_plan");
        Door::Postgres(Box::new(config), patterns.into())
    }

    pub async fn tables(&self) -> Result<Vec<String>> {
        let sql = "SELECT tablename FROM pg_tables WHERE schemaname = $1";
        let found = self
            .connect()
            .await?
            .query(sql, &[Some(&self.name)])
            .await?;
        Ok(found.rows.into_iter().flatten().flatten().collect())
    }
}

/// How many connections may be opened straight to PostgreSQL.
pub async fn free_connections(config: &Config) -> Result<usize> {
    let sql = "SELECT current_setting('max_connections')::int - count(*)
               FROM pg_stat_activity WHERE datname IS NOT NULL";
    let mut postgres = Connection::connect(config).await?;
    let cells = postgres.query(sql, &[]).await?.rows.concat();
    let free: i64 = cells.into_iter().flatten().collect::<String>().parse()?;
    Ok((free - SPARE_CONNECTIONS).max(1) as usize)
}

/// For the server, which has its own search path. Our SQL uses a table's name for nothing else.
pub fn qualify(sql: &str, schema: &str, tables: &[String]) -> String {
    let ends_word = |c: char| !c.is_alphanumeric() && c != '_' && c != '.';
    let qualified = |piece: &str| {
        let word = piece.trim_end_matches(ends_word);
        match tables.iter().any(|table| table == word) {
            true => format!("{schema}.{piece}"),
            false => piece.to_owned(),
        }
    };
    sql.split_inclusive(ends_word).map(qualified).collect()
}
