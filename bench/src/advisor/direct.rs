//! What PostgreSQL does with the stand-in by itself: Fig. 6, and the rates without a cache.

use std::time::{Duration, Instant};

use fastrand::Rng;
use hmhybrid_wire::Connection;

use crate::Result;
use crate::suite::mixed::Shape;
use crate::suite::schema::Schema;

/// The paper's range.
pub const BATCH_SIZES: [usize; 8] = [1, 10, 100, 500, 2000, 4000, 8000, 14_000];
/// The flusher's, which keep the plan on the primary key.
const SESSION: &str = "SET plan_cache_mode = force_generic_plan; SET jit = off;
    SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off";

/// For each batch size, the rows a second that one session updates as the flusher would.
pub async fn batches(
    schema: &Schema,
    table: &str,
    shape: Shape,
    length: Duration,
) -> Result<Vec<(f64, f64)>> {
    let mut postgres = schema.connect().await?;
    postgres.batch(SESSION).await?;
    let text = match shape.written_bytes {
        0 => String::new(),
        bytes => format!(", written = repeat(right(u.id::text, 1), {bytes})"),
    };
    let update = format!(
        "UPDATE ONLY {table} t SET b = t.b + 1, e = t.e + 1{text}
         FROM (SELECT unnest($1::bigint[]) id) u WHERE t.id = u.id"
    );
    postgres.prepare("flush", &update).await?;
    let mut keys: Vec<_> = (0..shape.rows).collect();
    Rng::with_seed(shape.rows).shuffle(&mut keys);
    let mut keys = keys.iter().cycle();

    flush(&mut postgres, keys.by_ref().take(1)).await?;
    let mut points = Vec::new();
    for size in BATCH_SIZES {
        let (mut rows, mut spent) = (0, Duration::ZERO);
        while spent < length {
            spent += flush(&mut postgres, keys.by_ref().take(size)).await?;
            rows += size;
        }
        points.push((size as f64, rows as f64 / spent.as_secs_f64()));
    }
    Ok(points)
}

/// One transaction. Spelling the keys is not timed.
async fn flush(postgres: &mut Connection, keys: impl Iterator<Item = &u64>) -> Result<Duration> {
    let keys: Vec<_> = keys.map(u64::to_string).collect();
    postgres.queue_prepared("flush", &[Some(&format!("{{{}}}", keys.join(",")))])?;
    postgres.queue_sync();
    let began = Instant::now();
    let updated: u64 = postgres
        .collect()
        .await?
        .iter()
        .map(|rows| rows.affected())
        .sum();
    match updated == keys.len() as u64 {
        true => Ok(began.elapsed()),
        false => Err(format!("a batch of {} updated {updated} rows", keys.len()).into()),
    }
}
