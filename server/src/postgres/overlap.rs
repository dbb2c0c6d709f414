//! Keeps groups off each other's tables. Any number may follow a table, unless one owns it.

use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::Home;
use sqlx::{PgConnection, postgres::types::Oid};

use super::pg_error;
use crate::{plan::Claim, schema::TableDef};

/// Only an owner's guard fires on INSERT, whose bit is 4.
const RIVAL: &str = "
    SELECT nspname::text, bool_or(proname = 'guard' AND tgtype & 4 <> 0)
    FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid JOIN pg_namespace n ON n.oid = pronamespace
    WHERE tgrelid = $1 AND nspname ~ $2 AND nspname <> $3
    GROUP BY 1 ORDER BY 2 DESC, 1 LIMIT 1";

/// Fails if `claim` conflicts with that of another group. The answer holds for as long as the
/// caller's transaction has a trigger's lock on the table.
pub async fn check(
    conn: &mut PgConnection,
    home: Home,
    table: &TableDef,
    claim: Claim,
) -> Result<()> {
    let query = sqlx::query_as(RIVAL).bind(Oid(table.oid.0));
    let query = query.bind(Home::ANY).bind(home.schema());
    let rival: Option<(String, bool)> = query.fetch_optional(conn).await.map_err(pg_error)?;
    let Some((schema, owns)) = rival.filter(|(_, owns)| *owns || claim == Claim::Own) else {
        return Ok(());
    };
    let (group, verb) = (
        Home::group_of(&schema),
        if owns { "owned" } else { "followed" },
    );
    let message = format!("table {} is {verb} by group \"{group}\"", table.sql_name);
    Err(Error::new(Code::IN_USE, message)
        .detail("Groups may share a table only if none of them writes it behind.")
        .hint(format!(
            "Serve the table from one group, or list it under write_through in both. If that group \
             has crashed, run `hmhybrid release --group {group}`."
        )))
}
