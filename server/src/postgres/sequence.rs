//! Reserves values from a sequence.

use hmhybrid_value::Result;
use hmhybrid_wire::Connection;

use crate::schema::SequenceOid;

/// Asks for no more than are left, since running into the end would waste all before it. The
/// values become durable with the journal record that uses them, which comes later in the same log.
const RESERVE: &str = "
    SELECT nextval(seqrelid) FROM pg_sequence, generate_series(1, least($2, greatest(1, div(
        CASE WHEN seqincrement > 0 THEN seqmax ELSE seqmin END::numeric
            - coalesce(pg_sequence_last_value(seqrelid), seqstart),
        seqincrement)))::int)
    WHERE seqrelid = $1";

/// At least one value, and at most `count`.
pub async fn reserve(
    conn: &mut Connection,
    sequence: SequenceOid,
    count: usize,
) -> Result<Vec<i64>> {
    let found = conn
        .query(
            RESERVE,
            &[Some(&sequence.0.to_string()), Some(&count.to_string())],
        )
        .await?;
    Ok(found
        .rows
        .iter()
        .flatten()
        .flatten()
        .flat_map(|text| text.parse())
        .collect())
}
