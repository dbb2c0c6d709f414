//! The events of examples/monitor, and the loop that both sides run them in.
//!
//! Invariant: one caller handles all the events of an order, in sequence. So the tables end up
//! the same however many callers there are, and however they interleave.

use tokio::task::JoinSet;

use super::Result;

pub const SCHEMA: &str = include_str!("../../monitor/schema.sql");
pub const PATTERNS: &str = include_str!("../../monitor/patterns.sql");
pub const TABLES: [&str; 2] = ["orders", "events"];
/// As many as schema.sql inserts.
pub const ORDERS: usize = 100_000;
/// Orders are dealt into partitions, and partitions to callers.
pub const PARTITIONS: usize = 1024;

const STEPS_TO_CLOSE: u32 = 20;
/// Keeps a long run from closing every order.
const MIN_OPEN_PER_PARTITION: usize = ORDERS / PARTITIONS / 2;
const MAX_TOOK_MS: i64 = 1000;

#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub id: i64,
    /// The reference that finds the order.
    pub quotes: i64,
    /// The reference that finds it next time.
    pub announces: i64,
    pub took_ms: i64,
    pub closes: bool,
}

pub fn generate(seed: u64, count: u64) -> Vec<Event> {
    let mut random = fastrand::Rng::with_seed(seed);
    // For each partition, the references that its open orders await.
    let mut awaited: Vec<Vec<i64>> = (0..PARTITIONS as i64)
        .map(|first| (first..ORDERS as i64).step_by(PARTITIONS).collect())
        .collect();
    let event = |id: i64| {
        let open = &mut awaited[id as usize % PARTITIONS];
        let event = Event {
            id,
            quotes: open.swap_remove(random.u32(..open.len() as u32) as usize),
            announces: ORDERS as i64 + id,
            took_ms: random.i64(1..=MAX_TOOK_MS),
            closes: open.len() > MIN_OPEN_PER_PARTITION && random.u32(..STEPS_TO_CLOSE) == 0,
        };
        if !event.closes {
            open.push(event.announces);
        }
        event
    };
    (0..count as i64).map(event).collect()
}

pub fn patterns() -> Vec<hmhybrid_files::Pattern> {
    hmhybrid_files::parse_patterns(PATTERNS, "patterns.sql").expect("the file is valid")
}

/// One side of the comparison. Each method is one round trip.
pub trait Caller: Send + 'static {
    /// The id and step count of each order that awaits the reference.
    fn find(&mut self, reference: i64) -> impl Future<Output = Result<Vec<(i64, i64)>>> + Send;

    /// Advances the order and records the event, in one transaction.
    fn record(
        &mut self,
        event: &Event,
        order_id: i64,
        step: i64,
    ) -> impl Future<Output = Result<()>> + Send;
}

/// Handles every event. Gives the callers back, so that closing them stays off the clock.
pub async fn drive<C: Caller>(callers: Vec<C>, events: &[Event]) -> Result<Vec<C>> {
    let count = callers.len();
    let mut shares = vec![Vec::new(); count];
    for event in events {
        shares[event.id as usize % PARTITIONS % count].push(*event);
    }
    let mut tasks = JoinSet::new();
    for (mut caller, share) in callers.into_iter().zip(shares) {
        tasks.spawn(async move {
            for event in &share {
                handle(&mut caller, event).await?;
            }
            Result::Ok(caller)
        });
    }
    let mut finished = Vec::with_capacity(count);
    while let Some(caller) = tasks.join_next().await {
        finished.push(caller??);
    }
    Ok(finished)
}

async fn handle(caller: &mut impl Caller, event: &Event) -> Result<()> {
    let orders = caller.find(event.quotes).await?;
    let [(order_id, steps)] = orders[..] else {
        return Err(format!(
            "event {} matched {} orders, not one",
            event.id,
            orders.len()
        )
        .into());
    };
    caller.record(event, order_id, steps + 1).await
}
