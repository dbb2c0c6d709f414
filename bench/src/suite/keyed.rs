//! `read`, `update` and `indexes`: uniform access by key to the paper's six-column table.

use std::cell::{Cell, RefCell};
use std::hint::black_box;
use std::rc::Rc;

use fastrand::Rng;
use hmhybrid_client::Call;
use hmhybrid_client::proto::Route;
use hmhybrid_files::Pattern;

use super::compare::{Side, compare};
use super::drive::Work;
use super::link::{Door, Link};
use super::redis::Redis;
use super::report::Comparison;
use super::schema::Schema;
use super::stack::Stack;
use super::{Against, Options, SEED, Workload};
use crate::Result;

const GET: &str = "SELECT id, a, b, c, d, e FROM records WHERE id = $1";
const PUT: &str = "UPDATE records SET a = a + $2, b = $3 WHERE id = $1";
/// Always true and next to free, but memory has no system columns.
pub const FORCE_FORWARDING: &str = " AND tableoid IS NOT NULL";
pub const MAX_INCREMENT: i64 = 1000;
/// The indexes whose key the update changes.
const TOUCHED_INDEXES: usize = 2;

/// A row as it is loaded. [`create`] says the same in SQL.
pub fn first_row(id: i64) -> [i64; 6] {
    [id, id, id, id * 7919, id % 1798, id % 1000]
}

pub async fn create(schema: &Schema, rows: u64) -> Result<()> {
    let script = format!(
        "CREATE TABLE records (id bigint NOT NULL, a bigint NOT NULL, b bigint NOT NULL,
                               c bigint NOT NULL, d bigint NOT NULL, e bigint NOT NULL);
         INSERT INTO records SELECT n, n, n, n * 7919, n % 1798, n % 1000
         FROM (SELECT generate_series(0, {rows}::bigint - 1) AS n) AS numbers;
         ALTER TABLE records ADD PRIMARY KEY (id)"
    );
    schema.fill(&script).await
}

pub fn pattern(name: impl Into<String>, sql: impl Into<String>) -> Pattern {
    Pattern {
        name: name.into(),
        sql: sql.into(),
        origin: String::new(),
    }
}

pub fn patterns(forwarded: bool) -> Vec<Pattern> {
    let tail = if forwarded { FORCE_FORWARDING } else { "" };
    vec![
        pattern("get", format!("{GET}{tail}")),
        pattern("put", format!("{PUT}{tail}")),
    ]
}

/// The search that gives the column an index.
pub fn search_by(column: &str) -> Pattern {
    let sql = format!("SELECT id FROM records WHERE {column} = $1");
    pattern(format!("by_{column}"), sql)
}

/// How much has been added to column `a` of one copy of the table.
#[derive(Clone, Default)]
pub struct Ledger(Rc<Cell<i64>>);

impl Ledger {
    pub fn add(&self, increment: i64) {
        self.0.update(|added| added + increment);
    }

    /// `found` is the sum of `a - id`.
    pub fn check(&self, found: i64, place: &str) -> Result<()> {
        let added = self.0.get();
        match found == added {
            true => Ok(()),
            false => Err(format!("updates added {added}, but {place} holds {found}").into()),
        }
    }

    pub async fn check_table(&self, schema: &Schema, place: &str) -> Result<()> {
        let sum = schema.integers("SELECT sum(a - id) FROM records").await?;
        self.check(sum[0][0], place)
    }
}

/// The same series of requests for every side.
pub struct Requests {
    pub writes: bool,
    keys: i64,
    batch: usize,
    random: RefCell<Rng>,
    ledger: Ledger,
}

pub struct Change {
    pub increment: i64,
    pub value: i64,
}

impl Requests {
    fn new(options: &Options, ledger: &Ledger) -> Requests {
        Requests {
            writes: options.workload != Workload::Read,
            keys: options.keys() as i64,
            batch: options.batch(),
            random: RefCell::new(Rng::with_seed(SEED)),
            ledger: ledger.clone(),
        }
    }

    /// The keys of the next request. Writes take their locks in order, so that none deadlocks.
    pub fn keys(&self) -> Vec<i64> {
        let mut random = self.random.borrow_mut();
        let mut keys: Vec<_> = (0..self.batch).map(|_| random.i64(0..self.keys)).collect();
        if self.writes {
            keys.sort_unstable();
        }
        keys
    }

    /// The caller must make the change.
    pub fn change(&self) -> Change {
        let mut random = self.random.borrow_mut();
        let increment = random.i64(1..=MAX_INCREMENT);
        self.ledger.add(increment);
        let value = random.u32(..).into();
        Change { increment, value }
    }
}

struct Statements {
    door: Door,
    requests: Requests,
    /// The paper's instance cache, whole and in the caller's process. With no search to serve, its
    /// simple-index and no-index architectures are the same.
    instances: Option<RefCell<Vec<[i64; 6]>>>,
}

impl Statements {
    fn new(door: Door, requests: Requests) -> Statements {
        Statements {
            door,
            requests,
            instances: None,
        }
    }

    async fn read(&self, link: &mut Link, keys: &[i64]) -> Result<()> {
        if let Some(instances) = &self.instances {
            let instances = instances.borrow();
            for &key in keys {
                black_box(instances[key as usize]);
            }
            return Ok(());
        }
        let calls = keys.iter().map(|&key| Call::named("get").bind(key));
        let results = link.whole(calls.collect()).await?;
        for (&key, rows) in keys.iter().zip(&results) {
            let c = rows.first().map(|row| row.get(3)).transpose()?;
            if c != Some(first_row(key)[3]) {
                return Err(format!("key {key} gave the wrong row").into());
            }
        }
        Ok(())
    }

    async fn update(&self, link: &mut Link, keys: &[i64]) -> Result<()> {
        let call = |&key: &i64| {
            let Change { increment, value } = self.requests.change();
            if let Some(instances) = &self.instances {
                let row = &mut instances.borrow_mut()[key as usize];
                (row[1], row[2]) = (row[1] + increment, value);
            }
            Call::named("put").bind(key).bind(increment).bind(value)
        };
        link.whole(keys.iter().map(call).collect()).await?;
        Ok(())
    }
}

impl Work for Statements {
    type Link = Link;

    async fn connect(&self) -> Result<Link> {
        self.door.open().await
    }

    async fn request(&self, link: &mut Link, _: usize) -> Result<()> {
        let keys = self.requests.keys();
        match self.requests.writes {
            true => self.update(link, &keys).await,
            false => self.read(link, &keys).await,
        }
    }
}

/// Runs each case of `read` or `update` on the same tables.
pub async fn run(stack: &mut Stack, cases: &[Options]) -> Result<Vec<Comparison>> {
    let rows = cases[0].rows();
    let rivals: Vec<_> = cases.iter().flat_map(Options::rivals).collect();
    let needs_copy = rivals.iter().any(|&rival| rival != Against::Redis);
    eprintln!("Loading {rows} rows");
    let (ours, theirs) = (stack.schema().await?, stack.schema().await?);
    let their_rows = if needs_copy { rows } else { 1 };
    tokio::try_join!(create(&ours, rows), create(&theirs, their_rows))?;
    let redis = match rivals.contains(&Against::Redis) {
        true => Some(Redis::start(rows).await?),
        false => None,
    };
    stack.checkpoint().await?;
    let memory = stack
        .register(&ours, &patterns(false), Route::Memory)
        .await?;

    let [our_ledger, their_ledger, redis_ledger] = [(); 3].map(|()| Ledger::default());
    let mut results = Vec::new();
    for case in cases {
        let patterns = patterns(case.forwarded);
        let door = match case.forwarded {
            true => stack.register(&ours, &patterns, Route::Forwarded).await?,
            false => memory.clone(),
        };
        let work = Statements::new(door, Requests::new(case, &our_ledger));
        let mut sides = vec![Side::new("hmhybrid", work.into(), Some(&stack.client))];
        for rival in case.rivals() {
            if let (Against::Redis, Some(redis)) = (rival, &redis) {
                let work = redis.work(Requests::new(case, &redis_ledger));
                sides.push(Side::new(rival.name(), work.into(), None));
                continue;
            }
            let requests = Requests::new(case, &their_ledger);
            let mut work = Statements::new(theirs.door(&patterns), requests);
            if rival != Against::Postgres {
                let rows = (0..case.keys() as i64).map(first_row);
                work.instances = Some(RefCell::new(rows.collect()));
            }
            sides.push(Side::new(rival.name(), work.into(), None));
        }
        results.push(compare(stack, case, sides).await?);
        our_ledger.check_table(&ours, "hmhybrid's table").await?;
    }
    their_ledger.check_table(&theirs, "PostgreSQL").await?;
    if let Some(redis) = redis {
        redis_ledger.check(redis.added().await?, "Redis")?;
    }
    Ok(results)
}

/// The same update on two tables of one server, one of which has many more indexes.
pub async fn run_indexes(stack: &mut Stack, options: &Options) -> Result<Comparison> {
    eprintln!("Building {} indexes", options.indexes());
    let (mut sides, mut tables) = (Vec::new(), Vec::new());
    // The second table's calls are renamed, a small cost that must not flatter the ratio.
    for indexes in [TOUCHED_INDEXES, options.indexes()] {
        let schema = stack.schema().await?;
        create(&schema, options.rows()).await?;
        let mut patterns = patterns(false);
        patterns.extend([search_by("a"), search_by("b")]);
        patterns.extend((0..indexes - TOUCHED_INDEXES).map(|n| {
            let sql = format!("SELECT id FROM records WHERE c = $1 AND d = {n}");
            pattern(format!("by_c_{n}"), sql)
        }));
        let door = stack.register(&schema, &patterns, Route::Memory).await?;
        let built = stack.table(&schema).await?.indexes.len();
        if built < indexes {
            return Err(format!("the server built {built} indexes, not {indexes}").into());
        }
        let ledger = Ledger::default();
        let work = Statements::new(door, Requests::new(options, &ledger));
        let name = format!("{indexes} indexes");
        sides.insert(0, Side::new(&name, work.into(), Some(&stack.client)));
        tables.push((schema, ledger));
    }
    stack.checkpoint().await?;
    let result = compare(stack, options, sides).await?;
    for (schema, ledger) in tables {
        ledger.check_table(&schema, "the table").await?;
    }
    Ok(result)
}
