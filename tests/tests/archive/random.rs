//! Random queries through a cache far smaller than the data, while rows move out and back.

use std::cell::Cell;

use fastrand::Rng;
use futures_util::future::join_all;
use hmhybrid_tests::{Stack, call, seed};

use crate::support::Tier;

const ROUNDS: usize = 15;
const AT_ONCE: usize = 3;
const CACHE_BYTES: u64 = 160 << 10;

/// `pad` makes the tables large beside the cache and the work space, and no query reads it.
fn schema(rng: &mut Rng) -> String {
    let columns = "id int PRIMARY KEY, k int, x float8, n numeric, word text COLLATE linguistic,
                   at timestamptz, pad text";
    let fill = |rows| {
        format!(
            "SELECT id, nullif((id / 8 + random() * 6)::int, 7),
                (ARRAY[id / 4.0, id, 'NaN', NULL, '-Infinity', id]::float8[])[1 + (random() ^ 9 * 5)::int],
                CASE WHEN random() < 0.9 THEN round(id * random()::numeric, 2) END,
                CASE WHEN random() < 0.9 THEN chr(65 + id / 12 + 32 * (random())::int) || id % 3 END,
                '2020-01-01'::timestamptz + id * interval '7 hours', repeat('-', 1900)
             FROM generate_series(1, {rows}) id"
        )
    };
    format!(
        "SELECT setseed({}); CREATE TABLE a ({columns}); CREATE TABLE b ({columns});
         INSERT INTO a {}; INSERT INTO b {}",
        rng.f64(),
        fill(300),
        fill(150)
    )
}

fn pick<'a>(rng: &mut Rng, choices: &[&'a str]) -> &'a str {
    choices[rng.usize(..choices.len())]
}

fn constant(rng: &mut Rng, column: &str) -> String {
    match column {
        "word" => format!("{}{}", rng.alphabetic(), rng.u8(..3)),
        "at" => format!("2020-0{}-{}", rng.u8(1..4), rng.u8(1..29)),
        "x" | "n" if rng.u8(..6) == 0 => "NaN".into(),
        "k" => rng.u32(..40).to_string(),
        _ => rng.u32(..300).to_string(),
    }
}

fn condition(rng: &mut Rng, tables: &[&str], params: &mut Vec<String>, depth: u8) -> String {
    let name = pick(rng, &["id", "k", "x", "n", "word", "at"]);
    let column = format!("{}.{name}", pick(rng, tables));
    let (value, other) = (constant(rng, name), constant(rng, name));
    let sign = pick(rng, &["<", "<=", "=", ">", ">=", "<>"]);
    let mut inner = |rng: &mut Rng| condition(rng, tables, params, depth - 1);
    match rng.u8(..if depth == 0 { 7 } else { 12 }) {
        0 => format!("{column} IS {} NULL", pick(rng, &["", "NOT"])),
        1 if name == "at" => format!("{column} BETWEEN date '{value}' AND timestamp '{other}'"),
        1 => format!(
            "{column} {} BETWEEN '{value}' AND '{other}'",
            pick(rng, &["", "NOT"])
        ),
        2 => format!(
            "{column} {} IN ('{value}', '{other}')",
            pick(rng, &["", "NOT"])
        ),
        3 if name == "word" => format!("{column} COLLATE \"C\" {sign} '{value}'"),
        3 if name == "at" => format!("{column} {sign} timestamptz '{value}' + interval '1 month'"),
        3 => format!("{column}::text {sign} '{value}'"),
        4 => {
            params.push(value);
            format!("{column} {sign} ${}", params.len())
        }
        5 | 6 => format!("{column} {sign} '{value}'"),
        7 | 8 => format!("{} AND {}", inner(rng), inner(rng)),
        9 => format!("{} OR {}", inner(rng), inner(rng)),
        10 => format!("({})", inner(rng)),
        _ => format!("NOT ({})", inner(rng)),
    }
}

fn query(rng: &mut Rng) -> (String, Vec<String>) {
    let mut params = Vec::new();
    let tables: &[&str] = if rng.bool() { &["l"] } else { &["l", "r"] };
    let mut from = format!("{} l", pick(rng, &["a", "b"]));
    if tables.len() == 2 {
        let join = pick(rng, &["", "", "", "LEFT", "RIGHT", "FULL"]);
        let on = pick(
            rng,
            &[
                "l.id = r.id",
                "r.k = l.k",
                "l.k = r.id",
                "l.word = r.word",
                "l.at = r.at",
            ],
        );
        from += &format!(" {join} JOIN {} r ON {on}", pick(rng, &["a", "b"]));
        if rng.bool() {
            from += &format!(" AND ({})", condition(rng, tables, &mut params, 1));
        }
    }
    let body = format!(
        "FROM {from} WHERE {}",
        condition(rng, tables, &mut params, 2)
    );
    let (t, last) = (pick(rng, tables), tables[tables.len() - 1]);
    let sql = match rng.u8(..6) {
        0 | 1 => format!("SELECT l.id, {last}.id, {t}.x, {t}.n, {t}.word {body}"),
        2 => format!("SELECT count(*), sum({t}.n), avg({t}.k), min({t}.word), max({t}.x) {body}"),
        3 => format!(
            "SELECT {t}.k, count(DISTINCT l.word) {body} GROUP BY 1 HAVING count(*) > 1 ORDER BY 1"
        ),
        4 => format!("SELECT DISTINCT {t}.word {body}"),
        _ => format!("SELECT l.id, {last}.id, {t}.at {body} ORDER BY {t}.word DESC, 1, 2 LIMIT 15"),
    };
    (sql, params)
}

async fn check(work_bytes: u64) {
    let mut rng = Rng::with_seed(seed());
    let add = "INSERT INTO a VALUES ($1, $2, 1, 1, 'm1', '2020-02-02')";
    let setup = Stack::of(&schema(&mut rng), &[("add", add)]).lazy_flush();
    let tier = Tier::start(setup, |s| {
        (s.cache_bytes, s.fragment_bytes) = (CACHE_BYTES, Some(CACHE_BYTES / 4));
        (s.work_bytes, s.large_value_bytes) = (work_bytes, 1 << 20);
    })
    .await;
    tier.moved("a", "id % 10 > 0").await;
    tier.moved("b", "id < 130").await;

    let (asking, mut dice) = (Cell::new(true), rng.fork());
    let shuffle = async {
        let mut commits = 0;
        while asking.get() {
            let table = pick(&mut dice, &["a", "b"]);
            let fragments = tier.fragments(table).await;
            let id = fragments[dice.usize(..fragments.len())].id;
            let job = tier.archive().restore(table, &[id]).await.unwrap();
            job.finish().await.unwrap();
            commits += 1 + tier.moved(table, "id % 10 > 0").await.fragments;
        }
        commits
    };
    let ask = async {
        let (mut pruned, mut needed) = (0, 0);
        for round in 0..ROUNDS {
            tier.succeeds(call!("add", 1000 + round as i32, rng.i32(0..40)))
                .await;
            let queries: Vec<_> = (0..AT_ONCE).map(|_| query(&mut rng)).collect();
            let checks = queries.iter().map(async |(sql, params)| {
                let params: Vec<&str> = params.iter().map(String::as_str).collect();
                tier.agrees_with(sql, &params).await
            });
            for progress in join_all(checks).await {
                (pruned, needed) = (pruned + progress.pruned, needed + progress.fragments);
            }
        }
        asking.set(false);
        (pruned, needed)
    };
    let (commits, (pruned, needed)) = tokio::join!(shuffle, ask);
    println!("{commits} commits meanwhile; {needed} fragments needed, {pruned} pruned");
    assert!(commits > 0 && pruned > 0 && needed > pruned / 4);
    tier.restored("a").await;
    tier.restored("b").await;
    tier.assert_tables_match().await;
}

#[tokio::test]
async fn with_room_to_read_each_side_of_a_join_once() {
    check(1 << 30).await;
}

#[tokio::test]
async fn with_joins_on_pairs_of_fragments() {
    check(512 << 10).await;
}
