//! `larger`: skewed reads and updates on a table ten times the server's memory limit.

use std::time::Duration;

use hmhybrid_client::proto::Route;
use hmhybrid_files::Pattern;

use super::Options;
use super::compare::{Side, compare};
use super::drive::{self, Pace};
use super::keyed::Ledger;
use super::link::Door;
use super::mixed::{BASE_BYTES, Mix, Shape, Skew};
use super::report::Comparison;
use super::stack::Stack;
use crate::Result;

pub const TABLE: &str = "records";
const TIMES_THE_LIMIT: u64 = 10;
const ROW_BYTES: u64 = 1000;
const WARM_UP_CALLERS: usize = 8;
const WARM_UP_BATCH: usize = 64;
/// The hot rows take a quarter of the limit, so they fit beside the index.
pub const SKEW: Skew = Skew {
    references: 0.9,
    rows: 0.025,
};

pub fn rows(limit_bytes: u64) -> u64 {
    limit_bytes
        .saturating_mul(TIMES_THE_LIMIT)
        .div_ceil(ROW_BYTES)
}

/// The limit that a table of so many rows is ten times.
pub fn limit_bytes(rows: u64) -> u64 {
    rows * ROW_BYTES / TIMES_THE_LIMIT
}

pub fn shape(options: &Options) -> Shape {
    Shape {
        rows: options.rows(),
        kept_bytes: ROW_BYTES - BASE_BYTES,
        ..Shape::default()
    }
}

pub fn patterns(options: &Options) -> [Pattern; 2] {
    shape(options).target(TABLE, false).patterns()
}

pub async fn run(stack: &mut Stack, options: &Options) -> Result<Comparison> {
    let (shape, patterns) = (shape(options), patterns(options));
    eprintln!("Loading {} rows of {ROW_BYTES} bytes", shape.rows);
    let (ours, theirs) = (stack.schema().await?, stack.schema().await?);
    tokio::try_join!(shape.create(&ours, TABLE), shape.create(&theirs, TABLE))?;
    stack.checkpoint().await?;
    let door = stack.register(&ours, &patterns, Route::Memory).await?;

    // A load leaves whichever rows in memory, not the hot ones.
    let target = shape.target(TABLE, false);
    let reads = Mix::of(target, 0.0, WARM_UP_BATCH, SKEW);
    let mut lenient = door.clone();
    if let Door::Server { forwarded, .. } = &mut lenient {
        // Under a small limit, a batch may lack more rows than the server will fetch.
        *forwarded = true;
    }
    let reads = reads.through(lenient, &Ledger::default(), 1);
    let pace = Pace {
        callers: WARM_UP_CALLERS,
        connections: WARM_UP_CALLERS,
        length: Duration::from_secs_f64(options.seconds / 2.0),
        requests_per_second: None,
    };
    drive::run(reads.into(), Default::default(), pace, None).await?;

    let mix = Mix::of(target, 0.5, options.batch(), SKEW);
    let (our_ledger, their_ledger) = (Ledger::default(), Ledger::default());
    let our_work = mix.clone().through(door, &our_ledger, 0);
    let their_work = mix.through(theirs.door(&patterns), &their_ledger, 0);
    let sides = vec![
        Side::new("hmhybrid", our_work.into(), Some(&stack.client)),
        Side::new(super::Against::Postgres.name(), their_work.into(), None),
    ];
    let result = compare(stack, options, sides).await?;
    our_ledger.check_table(&ours, "hmhybrid's table").await?;
    their_ledger.check_table(&theirs, "PostgreSQL").await?;
    Ok(result)
}
