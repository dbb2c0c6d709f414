//! `make bench-archive`: 20 archive queries at once, on real files behind a delaying device, under
//! the scheduler and under its baseline. docs/archive.md describes the method.

use std::time::Instant;

use fastrand::Rng;
use futures_util::future::join_all;
use hmhybrid_client::Call;
use hmhybrid_scheduler::Strategy;
use hmhybrid_tests::Stack;

const QUERIES: usize = 20;
const SEEDS: [u64; 3] = [1, 2, 3];
const TABLES: u32 = 16;
const MONTHS: u32 = 12;
const ROWS_A_MONTH: u32 = 200;
/// A tenth of the data.
const CACHE_BYTES: u64 = 384_000;

/// The Exabyte library for fragments 1,000 times smaller, on a clock 100 times faster. Its tapes
/// are so short that the data covers three times as many as there are drives.
const DEVICE: &str = "
    name = 'small exabyte'
    switch_seconds = 1.71
    transfer_mb_per_second = 0.047
    seek_start_seconds = 0.16
    seek_mb_per_second = 3.62
    drives = 4
    platter_gb = 0.00018
    platters = 116";

fn schema() -> String {
    let table = |at| {
        format!(
            "CREATE TABLE t{at} (id int PRIMARY KEY, month int, amount int, note text);
             INSERT INTO t{at} SELECT n, n / {ROWS_A_MONTH}, n * ({at} + 7) % 1000, md5(n || ' {at}')
             FROM generate_series(0, {}) n;",
            MONTHS * ROWS_A_MONTH - 1
        )
    };
    (0..TABLES).map(table).collect()
}

/// Four in five are joins, and each covers three months or more.
fn query(rng: &mut Rng) -> String {
    let first = rng.u32(..MONTHS - 2);
    let months = format!("BETWEEN {first} AND {}", rng.u32(first + 2..MONTHS));
    let (a, b) = (rng.u32(..TABLES), rng.u32(..TABLES));
    match rng.u8(..5) {
        0 => format!("SELECT sum(amount) FROM t{a} WHERE month {months}"),
        _ => format!(
            "SELECT sum(a.amount + b.amount) FROM t{a} a JOIN t{b} b ON a.id = b.id
             WHERE a.month {months} AND b.month {months}"
        ),
    }
}

/// From an empty cache. Returns the seconds until the last answer, each of which is checked.
async fn measure(stack: &mut Stack, seed: u64, strategy: Strategy) -> f64 {
    let mut rng = Rng::with_seed(seed);
    let queries: Vec<String> = (0..QUERIES).map(|_| query(&mut rng)).collect();
    stack.settings.archive.strategy = strategy;
    stack.restart().await;
    let archive = stack.client.archive();
    let began = Instant::now();
    let answers = join_all(queries.iter().map(async |sql| {
        let job = archive.query(Call::sql(sql)).await.unwrap();
        let (rows, _) = job.collect().await.unwrap();
        (
            rows.decode::<(i64,)>().unwrap()[0].0,
            began.elapsed().as_secs_f64(),
        )
    }))
    .await;
    let seconds = began.elapsed().as_secs_f64();
    for (sql, (sum, _)) in queries.iter().zip(&answers) {
        assert_eq!(sum.to_string(), stack.reference().value(sql).await, "{sql}");
    }
    let mean = answers.iter().map(|(_, seconds)| seconds).sum::<f64>() / QUERIES as f64;
    let totals = archive.list(None).await.unwrap();
    let (name, fetches, switches) = (
        format!("{strategy:?}"),
        totals.fetches,
        totals.platter_switches,
    );
    println!("{seed:>4}  {name:<8} {seconds:>7.1} {mean:>7.1} {fetches:>8} {switches:>9}");
    seconds
}

#[tokio::main]
async fn main() {
    // The harness would print the server's log.
    tracing_subscriber::fmt().with_writer(std::io::sink).init();
    let folder = tempfile::tempdir().unwrap();
    let profile = folder.path().join("device.toml");
    std::fs::write(&profile, DEVICE).unwrap();
    let setup = Stack::of(&schema(), &[]).reference().settings(|settings| {
        let archive = &mut settings.archive;
        archive.store = folder.path().display().to_string();
        archive.device = profile.display().to_string();
        (archive.cache_bytes, archive.delay) = (CACHE_BYTES, 1.0);
        archive.fragment_bytes = Some(32_000);
    });
    let mut stack = setup.start().await;
    // Month by month, as standing rules would.
    for (month, table) in (0..MONTHS).flat_map(|month| (0..TABLES).map(move |at| (month, at))) {
        let (table, condition) = (format!("t{table}"), format!("month = {month}"));
        let job = stack.client.archive().move_rows(&table, &condition, None);
        job.await.unwrap().finish().await.unwrap();
    }
    let layout = "SELECT format('%s fragments on %s platters; %s bytes when staged',
                                count(*), max(platter), sum(staged_bytes))
                  FROM hmhybrid.archive_object";
    println!("{}", stack.direct.value(layout).await);
    println!("seed  strategy  last s  mean s  fetches  switches");
    let mut ratios = Vec::new();
    for seed in SEEDS {
        let baseline = measure(&mut stack, seed, Strategy::Fcfs).await;
        ratios.push(baseline / measure(&mut stack, seed, Strategy::Paper).await);
    }
    ratios.sort_by(f64::total_cmp);
    let median = ratios[ratios.len() / 2];
    println!("The scheduler finishes {median:.2} times sooner: the median of {ratios:.2?}.");
}
