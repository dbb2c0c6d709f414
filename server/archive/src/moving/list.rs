//! Lists the rows that are to leave, and cuts the list into batches of a fragment each.

use hmhybrid_value::{Code, Error, Result};
use serde::Deserialize;

use super::batch::can_be_apart;
use super::checks::check_references;
use super::{LEAVING, Order};
use crate::Archive;
use crate::catalog::{Column, Table};
use crate::limits::{
    CELL_OVERHEAD_BYTES, MAX_BATCH_BYTES, MAX_FRAGMENT_ROWS, MAX_LISTED_ROWS, ROW_OVERHEAD_BYTES,
};
use crate::pg::{Session, commas, parse};

#[derive(Deserialize)]
pub struct Listed {
    pub batch: u64,
    pub rows: u64,
    largest_row_bytes: u64,
}

/// The user's condition is evaluated here and nowhere else. `None` if the table has changed.
pub async fn list(
    archive: &Archive,
    session: &mut Session,
    table: &Table,
    order: &Order,
) -> Result<Option<Vec<Listed>>> {
    let create = format!(
        "DROP TABLE IF EXISTS {LEAVING}; CREATE TABLE {LEAVING}
         (rel oid, tid tid, version xid, place bigint, bytes bigint, batch bigint)"
    );
    session.write(&create).await?;
    let name = &table.shape.name;
    // Pending writes may meet the condition, or refer to rows that do.
    let sql =
        "SELECT string_agg(DISTINCT format(' AND EXISTS (SELECT FROM %s)', conrelid::regclass), '')
               FROM pg_constraint WHERE confrelid = $1 AND conparentid = 0";
    let referring = session.value(sql, &[&table.shape.oid.to_string()]).await?;
    let (condition, referring) = (&order.condition, referring.unwrap_or_default());
    let probe = format!("SELECT FROM {name} WHERE ({condition}){referring}");
    archive.host.flush_for(session, &probe, &[]).await?;

    if !table.begin_snapshot(session).await? {
        return Ok(None);
    }
    let table_bytes = table_bytes(session, table).await?;
    let fragment_bytes = (archive.settings).fragment_bytes_for(&archive.device, table_bytes);
    let keys = sort_keys(session, table, order).await?;
    let sql = listing(archive, table, condition, &keys, fragment_bytes);
    // The condition may have subqueries, which deserve PostgreSQL's own plans.
    session.batch("SET LOCAL enable_nestloop = on").await?;
    session.run(&sql, &[]).await?;
    session.batch(&format!("ANALYZE {LEAVING}")).await?;
    check_references(session, table, None).await?;
    session.batch("COMMIT").await?;
    session
        .write(&format!("CREATE INDEX ON {LEAVING} (batch)"))
        .await?;

    let sql = format!(
        "SELECT batch, count(*) AS rows, max(bytes) AS largest_row_bytes
         FROM {LEAVING} GROUP BY 1 ORDER BY 1"
    );
    let batches: Vec<Listed> = session.all(&sql, &[]).await?;
    if batches
        .iter()
        .any(|batch| batch.largest_row_bytes > MAX_BATCH_BYTES)
    {
        let message = format!("a row of {name} is too large for the archive");
        return Err(Error::new(Code::LIMIT_EXCEEDED, message)
            .detail(format!("The limit is {MAX_BATCH_BYTES} bytes, as text."))
            .hint("Leave it out with the condition."));
    }
    Ok(Some(batches))
}

/// Of its hot and its archived rows.
async fn table_bytes(session: &mut Session, table: &Table) -> Result<u64> {
    let sql = &session.home().sql(
        "
        SELECT sum(bytes) FROM (
            SELECT pg_table_size($1::oid)
            UNION ALL SELECT pg_table_size(relid) FROM pg_partition_tree($1::oid) WHERE level > 0
            UNION ALL SELECT staged_bytes FROM hmhybrid.archive_object
                      WHERE table_id = $2 AND fragment IS NULL AND state = 'live') parts (bytes)",
    );
    let oid = table.shape.oid.to_string();
    parse(
        &session
            .value(sql, &[&oid, &table.key()])
            .await?
            .unwrap_or_default(),
    )
}

/// Columns, each with its direction. Rows that refer to others of their table are most often the
/// later ones, and must leave first.
async fn sort_keys(
    session: &mut Session,
    table: &Table,
    order: &Order,
) -> Result<Vec<(String, &'static str)>> {
    let oid = table.shape.oid.to_string();
    let sql = "SELECT ' DESC' FROM pg_constraint WHERE conrelid = $1 AND confrelid = $1";
    let direction = session.value(sql, &[&oid]).await?.map_or("", |_| " DESC");
    let sql =
        "SELECT unnest(conkey) AS number FROM pg_constraint WHERE conrelid = $1 AND contype = 'p'";
    let key = session
        .run(sql, &[&oid])
        .await?
        .rows
        .into_iter()
        .flatten()
        .flatten();
    let columns = || table.shape.columns.iter();
    let chosen = columns().filter(|column| Some(column.id) == order.column);
    let key = key.filter_map(|number| columns().find(|c| c.seen.number.to_string() == number));
    Ok(chosen
        .chain(key)
        .map(|column| (column.sql_name(), direction))
        .collect())
}

fn listing(
    archive: &Archive,
    table: &Table,
    condition: &str,
    keys: &[(String, &str)],
    fragment_bytes: u64,
) -> String {
    let columns = &table.shape.columns;
    let lengths = |apart: bool| {
        let chosen = columns
            .iter()
            .filter(|column| can_be_apart(column) == apart);
        let length = |column: &Column| format!("octet_length(concat({}))", column.sql_name());
        format!("ARRAY[{}]::int[]", commas(chosen.map(length)))
    };
    let keys = || keys.iter().enumerate();
    let picked: String = keys()
        .map(|(at, (name, _))| format!(", {name} AS key{at}"))
        .collect();
    let order: String = keys()
        .map(|(at, (_, way))| format!("key{at}{way}, "))
        .collect();
    let overhead = ROW_OVERHEAD_BYTES + CELL_OVERHEAD_BYTES * columns.len() as u64;
    // A row weighs the greatest share that it takes of any limit, and a batch weighs 1.
    format!(
        "INSERT INTO {LEAVING}
         SELECT rel, tid, version, row_number() OVER along, bytes, floor(sum(weight) OVER along - weight + 1e-9)
         FROM (SELECT tableoid AS rel, ctid AS tid, xmin AS version,
                      {} AS loose, {} AS bound {picked}
               FROM {} WHERE ({condition}) ORDER BY {order} rel, tid LIMIT {MAX_LISTED_ROWS}) found,
         LATERAL (SELECT sum(n) AS bytes, {overhead} + coalesce(sum(n) FILTER (
                         WHERE n < {} OR at > cardinality(loose)), 0) AS staged
                  FROM unnest(loose || bound) WITH ORDINALITY lengths (n, at)) sizes,
         LATERAL (SELECT greatest(staged::float8 / {fragment_bytes}, bytes::float8 / {MAX_BATCH_BYTES},
                                  1::float8 / {MAX_FRAGMENT_ROWS})) share (weight)
         WINDOW along AS (ORDER BY {order} rel, tid ROWS UNBOUNDED PRECEDING)",
        lengths(true),
        lengths(false),
        table.shape.name,
        archive.settings.large_value_bytes,
    )
}
