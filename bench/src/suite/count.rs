//! `count`: `count(*)` for a key with many rows, against the same for a key with ten.

use hmhybrid_client::Call;
use hmhybrid_client::proto::Route;
use hmhybrid_report::grouped;

use super::Options;
use super::compare::{Side, compare};
use super::drive::Work;
use super::keyed::pattern;
use super::link::{Door, Link};
use super::report::Comparison;
use super::stack::Stack;
use crate::Result;

const FEW_ROWS: i64 = 10;

struct Counts {
    door: Door,
    key: i64,
    expected: i64,
    batch: usize,
}

impl Work for Counts {
    type Link = Link;

    async fn connect(&self) -> Result<Link> {
        self.door.open().await
    }

    async fn request(&self, link: &mut Link, _: usize) -> Result<()> {
        let Counts { key, expected, .. } = *self;
        let calls = (0..self.batch).map(|_| Call::named("count").bind(key));
        for rows in link.whole(calls.collect()).await? {
            if rows.first().map(|row| row.get(0)).transpose()? != Some(expected) {
                return Err(format!("key {key} was not counted as {expected} rows").into());
            }
        }
        Ok(())
    }
}

pub async fn run(stack: &mut Stack, options: &Options) -> Result<Comparison> {
    let many = options.rows() as i64;
    eprintln!("Loading {} rows", many + FEW_ROWS);
    let schema = stack.schema().await?;
    let script = format!(
        "CREATE TABLE members (id bigint NOT NULL, k bigint NOT NULL);
         INSERT INTO members SELECT n, (n > {many})::int
         FROM (SELECT generate_series(1, {many} + {FEW_ROWS}) AS n) AS numbers;
         ALTER TABLE members ADD PRIMARY KEY (id)"
    );
    schema.fill(&script).await?;
    stack.checkpoint().await?;
    let count = [pattern(
        "count",
        "SELECT count(*) FROM members WHERE k = $1",
    )];
    let door = stack.register(&schema, &count, Route::Memory).await?;
    let side = |(key, expected)| {
        let work = Counts {
            door: door.clone(),
            key,
            expected,
            batch: options.batch(),
        };
        let name = format!("{} rows", grouped(expected as f64));
        Side::new(&name, work.into(), Some(&stack.client))
    };
    compare(stack, options, [(0, many), (1, FEW_ROWS)].map(side).into()).await
}
