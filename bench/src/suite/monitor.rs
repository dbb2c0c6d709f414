//! `monitor`: stateful event processing on the tables of examples/monitor.
//!
//! An event correlates seven orders by search, and then updates the columns that it searched by.
//! Invariant: no two events in progress share an order, so a model can say what each must find.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use fastrand::Rng;
use hmhybrid_client::proto::Route;
use hmhybrid_client::{Call, Rows};
use hmhybrid_files::{Pattern, parse_patterns};

use super::compare::{Side, compare};
use super::drive::Work;
use super::link::{Door, Link};
use super::report::Comparison;
use super::schema::Schema;
use super::stack::Stack;
use super::{Against, Options, SEED};
use crate::Result;
use crate::demo::workload::{self, ORDERS};

const SCHEMA: &str = include_str!("../../monitor/shipment-schema.sql");
const PATTERNS: &str = include_str!("../../monitor/shipment-patterns.sql");

const ORDERS_PER_EVENT: usize = 7;
pub const STATEMENTS: usize = 5 * ORDERS_PER_EVENT + 1;
pub const WRITES: usize = 2 * ORDERS_PER_EVENT + 1;
const MAX_TOOK_MS: i64 = 1100;
// As the schema has them.
const STAGES: i64 = 20;
const GRACES: i64 = 50;

#[derive(Clone, Copy, Default)]
struct Order {
    id: i64,
    awaiting: i64,
    steps: i64,
    total_ms: i64,
    late: bool,
    busy: bool,
}

/// What one copy of the tables must hold.
struct Model {
    orders: Vec<Order>,
    events: i64,
    random: Rng,
}

struct Event {
    id: i64,
    took_ms: i64,
    /// As they were before it, by id.
    orders: [Order; ORDERS_PER_EVENT],
}

impl Event {
    /// Numbers the rows of `events`.
    fn part(&self, at: usize) -> i64 {
        self.id * ORDERS_PER_EVENT as i64 + at as i64
    }

    fn announces(&self, at: usize) -> i64 {
        ORDERS as i64 + self.part(at)
    }
}

impl Model {
    fn new() -> Rc<RefCell<Model>> {
        let order = |id| Order {
            id,
            awaiting: id,
            ..Order::default()
        };
        Rc::new(RefCell::new(Model {
            orders: (0..ORDERS as i64).map(order).collect(),
            events: 0,
            random: Rng::with_seed(SEED),
        }))
    }

    fn begin(&mut self) -> Event {
        // Even the most callers keep fewer than a third of the orders busy.
        let mut orders = std::array::from_fn(|_| {
            loop {
                let order = &mut self.orders[self.random.usize(..ORDERS)];
                if !std::mem::replace(&mut order.busy, true) {
                    break *order;
                }
            }
        });
        orders.sort_unstable_by_key(|order: &Order| order.id);
        self.events += 1;
        Event {
            id: self.events,
            took_ms: self.random.i64(1..=MAX_TOOK_MS),
            orders,
        }
    }

    fn end(&mut self, event: &Event) {
        for (at, before) in event.orders.iter().enumerate() {
            let order = &mut self.orders[before.id as usize];
            let took_ms = event.took_ms - order.id % GRACES - order.steps % STAGES;
            order.awaiting = event.announces(at);
            order.steps += 1;
            order.total_ms += took_ms;
            order.late |= took_ms > 900 + order.id % 100;
            order.busy = false;
        }
    }

    /// Each order, and then the totals of the other tables, as [`check`] asks for them.
    fn rows(&self) -> Vec<Vec<i64>> {
        let row = |o: &Order| vec![o.awaiting, o.steps, o.total_ms, o.late.into()];
        let total_ms = self.orders.iter().map(|order| order.total_ms).sum();
        let totals = vec![self.events, self.events * ORDERS_PER_EVENT as i64, total_ms];
        self.orders.iter().map(row).chain([totals]).collect()
    }
}

async fn check(schema: &Schema, model: &RefCell<Model>, place: &str) -> Result<()> {
    let orders = "SELECT awaiting, steps, total_ms, (state = 'late')::int FROM orders ORDER BY id";
    let totals = "SELECT (SELECT count(*) FROM shipments), count(*), sum(took_ms) FROM events";
    let mut found = schema.integers(orders).await?;
    found.extend(schema.integers(totals).await?);
    match found == model.borrow().rows() {
        true => Ok(()),
        false => Err(format!("{place} tables do not hold what the events should leave").into()),
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Question {
    Order { awaiting: i64 },
    Terms { order: i64 },
    Rule { stage: i64 },
}

impl Question {
    fn call(self) -> Call {
        match self {
            Question::Order { awaiting } => Call::named("find_order").bind(awaiting),
            Question::Terms { order } => Call::named("get_terms").bind(order),
            Question::Rule { stage } => Call::named("find_rule").bind(stage),
        }
    }
}

/// The columns of the one row, of which there are at most two.
type Answer = [i64; 2];

fn answer(rows: &Rows) -> Result<Answer> {
    let (Some(row), 1) = (rows.first(), rows.len()) else {
        return Err(format!("a search found {} rows, not one", rows.len()).into());
    };
    Ok([row.get(0)?, row.get(row.values().len() - 1)?])
}

/// The caches of the paper's Table 1: in the caller's process, unbounded, and with the instances
/// loaded beforehand. A write goes straight through, and evicts only the results that it changes.
struct Cache {
    answers: RefCell<HashMap<Question, Answer>>,
    /// Whether there is a result cache besides the instance cache.
    keeps_searches: bool,
}

impl Cache {
    fn new(rival: Against) -> Option<Cache> {
        let keeps_searches = rival == Against::SimpleIndex;
        let terms = |order| (Question::Terms { order }, [order % GRACES; 2]);
        let answers = || RefCell::new((0..ORDERS as i64).map(terms).collect());
        (rival != Against::Postgres).then(|| Cache {
            answers: answers(),
            keeps_searches,
        })
    }
}

struct Events {
    door: Door,
    model: Rc<RefCell<Model>>,
    cache: Option<Cache>,
}

impl Events {
    /// One round trip for whatever is not cached, if anything.
    async fn ask(&self, link: &mut Link, questions: &[Question]) -> Result<Vec<Answer>> {
        let cached = |question| self.cache.as_ref()?.answers.borrow().get(question).copied();
        let known: Vec<_> = questions.iter().map(cached).collect();
        let open = questions.iter().zip(&known).filter(|(_, k)| k.is_none());
        let calls: Vec<_> = open.map(|(question, _)| question.call()).collect();
        let results = match calls.is_empty() {
            true => Vec::new(),
            false => link.whole(calls).await?,
        };
        let mut results = results.iter();
        let settle = |(&question, known): (&Question, Option<Answer>)| {
            if let Some(answer) = known {
                return Ok(answer);
            }
            let answer = answer(results.next().ok_or("a result is missing")?)?;
            if let Some(cache) = self.cache.as_ref().filter(|cache| cache.keeps_searches) {
                cache.answers.borrow_mut().insert(question, answer);
            }
            Ok(answer)
        };
        questions.iter().zip(known).map(settle).collect()
    }
}

impl Work for Events {
    type Link = Link;

    async fn connect(&self) -> Result<Link> {
        self.door.open().await
    }

    async fn request(&self, link: &mut Link, _: usize) -> Result<()> {
        let event = self.model.borrow_mut().begin();
        let searches = event.orders.map(|order| Question::Order {
            awaiting: order.awaiting,
        });
        let found = self.ask(link, &searches).await?;
        if found != event.orders.map(|order| [order.id, order.steps]) {
            return Err(format!("event {} found stale orders", event.id).into());
        }

        let details = found.iter().flat_map(|&[order, steps]| {
            let stage = steps % STAGES;
            [Question::Terms { order }, Question::Rule { stage }]
        });
        let allowed = self.ask(link, &details.collect::<Vec<_>>()).await?;

        let mut calls = Vec::with_capacity(WRITES);
        for (at, &[order, steps]) in found.iter().enumerate() {
            let took_ms = event.took_ms - allowed[2 * at][0] - allowed[2 * at + 1][0];
            let advance = Call::named("advance_order").bind(order);
            calls.push(advance.bind(event.announces(at)).bind(took_ms).bind(false));
            let record = Call::named("record_event").bind(event.part(at));
            calls.push(record.bind(order).bind(steps + 1).bind(took_ms));
        }
        let record = Call::named("record_shipment").bind(event.id);
        calls.push(record.bind(event.took_ms));
        link.whole(calls).await?;

        if let Some(cache) = self.cache.as_ref().filter(|cache| cache.keeps_searches) {
            let mut answers = cache.answers.borrow_mut();
            for search in &searches {
                answers.remove(search);
            }
        }
        self.model.borrow_mut().end(&event);
        Ok(())
    }
}

/// Creates and fills the tables.
pub fn script() -> String {
    [workload::SCHEMA, SCHEMA].concat()
}

pub fn patterns() -> Result<Vec<Pattern>> {
    let mut patterns = parse_patterns(workload::PATTERNS, "patterns.sql")?;
    patterns.extend(parse_patterns(PATTERNS, "shipment-patterns.sql")?);
    Ok(patterns)
}

pub async fn run(stack: &mut Stack, options: &Options) -> Result<Comparison> {
    eprintln!("Loading {ORDERS} orders");
    let (ours, theirs) = (stack.schema().await?, stack.schema().await?);
    let (script, patterns) = (script(), patterns()?);
    tokio::try_join!(ours.fill(&script), theirs.fill(&script))?;
    stack.checkpoint().await?;

    let (our_model, their_model) = (Model::new(), Model::new());
    let work = Events {
        door: stack.register(&ours, &patterns, Route::Memory).await?,
        model: our_model.clone(),
        cache: None,
    };
    let mut sides = vec![Side::new("hmhybrid", work.into(), Some(&stack.client))];
    for rival in options.rivals() {
        let work = Events {
            door: theirs.door(&patterns),
            model: their_model.clone(),
            cache: Cache::new(rival),
        };
        sides.push(Side::new(rival.name(), work.into(), None));
    }
    let result = compare(stack, options, sides).await?;
    check(&ours, &our_model, "hmhybrid's").await?;
    check(&theirs, &their_model, "PostgreSQL's").await?;
    Ok(result)
}
