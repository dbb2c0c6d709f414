//! `tpcc`: puts the workload of [`crate::tpcc`] under the load generator.

use std::cell::RefCell;

use hmhybrid_client::proto::Route;

use super::compare::{Side, compare};
use super::drive::Work;
use super::link::{Door, Link};
use super::options::MAX_ITEMS;
use super::report::Comparison;
use super::schema::Schema;
use super::stack::Stack;
use super::{Against, Options, SEED};
use crate::Result;
use crate::tpcc::{self, Scale, Terminal};

const NOW: &str = "2024-02-01 00:00:00";
const DEADLOCK: &str = "40P01";
const MAX_ATTEMPTS: usize = 10;
const MIN_CUSTOMERS: u32 = 10;

struct Terminals {
    door: Door,
    terminals: RefCell<Vec<Terminal>>,
}

impl Work for Terminals {
    type Link = Link;

    async fn connect(&self) -> Result<Link> {
        self.door.open().await
    }

    async fn request(&self, link: &mut Link, caller: usize) -> Result<()> {
        let input = self.terminals.borrow_mut()[caller].next_input();
        let mut attempts = 1;
        loop {
            match input.run(link, NOW).await {
                Err(error) if error.sqlstate() == DEADLOCK && attempts < MAX_ATTEMPTS => {
                    attempts += 1;
                }
                outcome => return Ok(outcome.map(drop)?),
            }
        }
    }
}

pub async fn run(stack: &mut Stack, options: &Options) -> Result<Comparison> {
    let full = Scale::full(options.warehouses());
    let customers = u64::from(full.customers) * options.rows() / MAX_ITEMS;
    let scale = Scale {
        items: options.rows() as u32,
        customers: MIN_CUSTOMERS.max(customers as u32),
        ..full
    };
    eprintln!("Loading {} warehouses", scale.warehouses);
    let (ours, theirs) = (stack.schema().await?, stack.schema().await?);
    tokio::try_join!(load(&ours, scale), load(&theirs, scale))?;
    stack.checkpoint().await?;

    let work = |door| {
        let terminal = |number| Terminal::new(scale, SEED, number);
        let terminals = RefCell::new((0..options.callers() as u32).map(terminal).collect());
        Terminals { door, terminals }.into()
    };
    let patterns = tpcc::patterns();
    let door = stack.register(&ours, &patterns, Route::Memory).await?;
    let sides = vec![
        Side::new("hmhybrid", work(door), Some(&stack.client)),
        Side::new(Against::Postgres.name(), work(theirs.door(&patterns)), None),
    ];
    let result = compare(stack, options, sides).await?;
    eprintln!("Checking the consistency conditions");
    tokio::try_join!(check(&ours, "hmhybrid's"), check(&theirs, "PostgreSQL's"))?;
    Ok(result)
}

async fn load(schema: &Schema, scale: Scale) -> Result<()> {
    let mut postgres = schema.connect().await?;
    postgres.batch(tpcc::SCHEMA).await?;
    Ok(tpcc::load(&mut postgres, scale, SEED).await?)
}

async fn check(schema: &Schema, whose: &str) -> Result<()> {
    match &tpcc::broken_conditions(&mut schema.connect().await?).await?[..] {
        [] => Ok(()),
        broken => Err(format!("{whose} tables are inconsistent: {}", broken.join("; ")).into()),
    }
}
