//! The shapes of archive queries, what they fetch, and what they hold meanwhile.

use hmhybrid_archive::limits::{MAX_CONDITIONS, MAX_JOBS, MAX_SQL_BYTES};
use hmhybrid_client::{ArchiveJob, ArchiveUpdate, Call};
use hmhybrid_tests::{Stack, call, in_time, sql, stays_pending};

use crate::support::{EVENT_PATTERNS, EVENTS, Tier, assert_fails};

const REPLIES: &str = "
    CREATE TABLE reply (id int, event int, body text);
    INSERT INTO reply SELECT n, n * 2, 'body ' || n FROM generate_series(1, 120) n;
    CREATE FUNCTION peek() RETURNS bigint STABLE LANGUAGE sql AS 'SELECT count(*) FROM event';
    CREATE VIEW recent AS TABLE event;";

#[tokio::test]
async fn sql_keeps_its_meaning_when_it_is_cut_up() {
    let tier = Tier::of(&format!("{EVENTS} {REPLIES}")).await;
    tier.moved("event", "id <= 150").await;
    tier.moved("reply", "id % 3 > 0").await;
    let many = vec!["id > 5"; 2 * MAX_CONDITIONS].join(" AND ");
    let deep = format!("{}id > 5 AND id < 9{}", "(".repeat(100), ")".repeat(100));
    let statements = [
        "SELECT FROM event",
        "SELECT e.count FROM event e",
        "select /* FROM x */ \"id\", 'a FROM b' AS from -- WHERE\n from PUBLIC.Event E where e.ID < 3 ;",
        "SELECT id IS NOT DISTINCT FROM 4, extract(day FROM at) FROM event WHERE id BETWEEN 2 AND 5 AND true",
        "SELECT id FROM event WHERE CASE WHEN id > 3 AND id < 9 THEN true END AND note LIKE '%5' OR id = 160",
        "SELECT to_jsonb(e), e.row_to_json FROM event e WHERE to_jsonb(e)->>'id' = '7' AND e IS NOT NULL",
        "SELECT count(*), percentile_cont(0.5) WITHIN GROUP (ORDER BY id) FROM event",
        "SELECT DISTINCT ON (id % 3) * FROM event ORDER BY id % 3, id DESC",
        "SELECT id, sum(id) OVER w FROM event WINDOW w AS (ORDER BY id) ORDER BY id OFFSET 140 FETCH FIRST 20 ROWS ONLY",
        "SELECT generate_series(1, id) FROM event WHERE id < 4",
        "SELECT id % 2, count(*) FROM event GROUP BY ROLLUP (id % 2) HAVING count(*) > 1",
        "SELECT * FROM event NATURAL JOIN reply",
        "SELECT j.id, body FROM event FULL JOIN reply USING (id) AS j WHERE id > 100",
        "SELECT a.id, b.id FROM event a, event b WHERE a.id = b.id + 100",
        "SELECT e.id, r.* FROM event e LEFT JOIN reply r ON r.event = e.id AND e.id > 20 AND r.id < 50 WHERE r.id IS NULL",
        "SELECT count(*) FROM reply JOIN event ON event = event.id WHERE event IS NOT NULL",
        "SELECT count(*) FROM event WHERE at < 'today' AND age(at) > '1 day' AND at < current_timestamp(0)",
        &format!("SELECT id FROM event WHERE {many}"),
        &format!("SELECT id FROM event WHERE {deep}"),
    ];
    for sql in statements {
        tier.agrees(sql).await;
    }
    let (times, _) = tier
        .ask("SELECT now(), current_timestamp FROM event", &[])
        .await
        .unwrap();
    let times: Vec<(String, String)> = times.decode().unwrap();
    assert!(
        times.iter().all(|(a, b)| *a == times[0].0 && a == b),
        "{times:?}"
    );

    let refused = [
        ("DELETE FROM event", "another form"),
        ("", "another form"),
        ("SELECT 1", "no FROM"),
        ("WITH e AS (TABLE event) SELECT * FROM e", "WITH"),
        (
            "SELECT * FROM event WHERE id IN (SELECT event FROM reply)",
            "a subquery",
        ),
        ("SELECT id FROM event UNION SELECT id FROM reply", "UNION"),
        ("SELECT * FROM event, reply, event e", "more than two"),
        (
            "SELECT * FROM event JOIN reply ON true JOIN reply r ON true",
            "more than two",
        ),
        ("SELECT * FROM generate_series(1, 2)", "a function"),
        ("SELECT * FROM (event CROSS JOIN reply)", "tables' names"),
        ("SELECT * FROM recent", "not a table"),
        ("SELECT * FROM event FOR UPDATE", "locking"),
        ("SELECT * INTO copy FROM event", "INTO"),
        (
            "SELECT * FROM event WHERE random() < 0.5",
            "volatile function random",
        ),
        ("SELECT peek() FROM event", "may read tables"),
        ("SELECT ctid FROM event", "system columns"),
        ("SELECT event FROM event", "whole row"),
        ("SELECT note FROM event GROUP BY id", "neither grouped"),
    ];
    for (sql, words) in refused {
        tier.refuses(sql, "0A000", words).await;
    }
    tier.refuses(
        "SELECT id FROM event; DELETE FROM event",
        "42601",
        "multiple commands",
    )
    .await;
    tier.refuses("SELECT ((( FROM 'event", "42601", "").await;
    tier.refuses(
        "SELECT 1 / (id - 7) FROM event",
        "22012",
        "division by zero",
    )
    .await;
    tier.refuses("SELECT $1::int FROM event", "08P01", "0 given, 1 required")
        .await;
    tier.refuses(&" ".repeat(MAX_SQL_BYTES + 1), "54000", "too long")
        .await;
}

#[tokio::test]
async fn statistics_prune_what_cannot_qualify_and_nothing_else() {
    let schema =
        "CREATE TABLE m (part int, n int, x float8, word text COLLATE linguistic, day date);
        INSERT INTO m VALUES (1, 1, 1, 'a', '2001-01-01'), (1, 5, 'NaN', 'B', '2001-01-09'),
            (2, -9, '-Infinity', 'c', current_date), (2, NULL, -1, 'D', 'infinity'),
            (3, NULL, NULL, NULL, NULL)";
    let tier = Tier::of(schema).await;
    for part in 1..=3 {
        tier.moved("m", &format!("part = {part}")).await;
    }
    let cases = [
        ("n = 5", 2),
        ("n > 5", 3),
        ("n IN (7, -9)", 2),
        ("n < -20 OR n > 4", 2),
        ("n IS NULL", 1),
        ("n IS NOT NULL", 1),
        ("n IS DISTINCT FROM 1", 0),
        ("n > 4.5", 1),
        ("n::oid > 100", 1),
        ("n::text < '0'", 1),
        ("x > 1e300", 2),
        ("x = 'NaN'", 2),
        ("word = 'b'", 2),
        ("word > 'C'", 2),
        ("word COLLATE \"C\" < 'a'", 1),
        ("day > now() - interval '30 days'", 2),
        ("day < timestamptz '2001-01-01 00:00:01+00'", 2),
        (
            "day BETWEEN current_date - 5 AND now() + interval '2 days'",
            2,
        ),
        ("day > now() - interval '30 days' IS FALSE", 0),
        ("day BETWEEN current_date AND current_date + 1 OR n = 5", 0),
        (
            "day BETWEEN current_date AND current_date + 1 IS NOT TRUE",
            0,
        ),
    ];
    for (condition, pruned) in cases {
        let found = tier
            .agrees(&format!("SELECT part, n FROM m WHERE {condition}"))
            .await;
        assert!(found.pruned >= pruned, "{condition}: {found:?}");
    }
    assert_eq!(
        tier.agrees_with("SELECT n FROM m WHERE n >= $1", &["2"])
            .await
            .pruned,
        2
    );
}

#[tokio::test]
async fn large_values_are_fetched_for_qualifying_rows_alone() {
    let schema = "CREATE TABLE doc (id int PRIMARY KEY, body text, scan bytea);
        INSERT INTO doc SELECT n, repeat(n::text || E'\\t', CASE WHEN n % 2 = 0 THEN 1000 ELSE 1 END),
            CASE WHEN n = 4 THEN decode(repeat('00ff', 900), 'hex') END FROM generate_series(1, 20) n;
        CREATE TABLE wanted AS SELECT 6 AS id";
    let tier = Tier::start(Stack::of(schema, &[]), |s| s.large_value_bytes = 1024).await;
    assert_eq!(tier.moved("doc", "true").await.large_values, 11);
    let cases = [
        ("SELECT id FROM doc", 0),
        ("SELECT body FROM doc WHERE id % 10 = 4", 2),
        ("SELECT * FROM doc WHERE id = 4", 2),
        ("SELECT body FROM doc JOIN wanted USING (id)", 1),
        ("SELECT id FROM doc WHERE body IS NULL AND id < 5", 2),
        (
            "SELECT doc.id FROM doc JOIN wanted w ON body LIKE w.id || '%'",
            10,
        ),
    ];
    for (sql, fetched) in cases {
        assert_eq!(tier.agrees(sql).await.large_values, fetched, "{sql}");
    }
    tier.restored("doc").await;
    tier.assert_tables_match().await;
    tier.wait_for_no_orphans().await;
}

#[tokio::test]
async fn the_cache_and_the_work_space_are_bounded() {
    let schema = "CREATE TABLE wide AS SELECT n AS id, repeat('x', 900) AS pad FROM generate_series(1, 600) n";
    let mut tier = Tier::start(Stack::of(schema, &[]), |s| {
        (s.fragment_bytes, s.cache_bytes, s.work_bytes) = (Some(32 << 10), 128 << 10, 400 << 10);
    })
    .await;
    let fragments = tier.moved("wide", "true").await.fragments;
    tier.agrees("SELECT * FROM wide").await;
    let staged = "SELECT count(*) BETWEEN 1 AND 4 FROM pg_class WHERE relname LIKE 'stage\\_%'";
    assert_eq!(tier.direct.value(staged).await, "t");
    tier.agrees("SELECT sum(id) FROM wide").await;
    tier.refuses(
        "SELECT * FROM wide ORDER BY id",
        "54000",
        "too many rows aside",
    )
    .await;
    let (rows, early) = tier.ask("SELECT id FROM wide LIMIT 3", &[]).await.unwrap();
    assert_eq!((rows.len(), early.steps_done), (3, 1));

    // Too large to set aside, so it runs on pairs: those whose ids overlap.
    let join = tier
        .agrees("SELECT * FROM wide a JOIN wide b ON a.id = b.id")
        .await;
    assert_eq!(join.steps, fragments);

    let archive = &mut tier.settings.archive;
    (archive.fragment_bytes, archive.cache_bytes) = (None, 4096);
    tier.restart().await;
    tier.refuses(
        "SELECT id FROM wide",
        "54000",
        "does not fit in the archive's cache",
    )
    .await;
}

/// Returns once the query has taken its snapshot, and waits for fragments.
async fn begin(tier: &Tier, sql: &str) -> ArchiveJob {
    let mut job = tier.archive().query(Call::sql(sql)).await.unwrap();
    while !matches!(job.next().await.unwrap(), Some(ArchiveUpdate::Progress(_))) {}
    job
}

#[tokio::test]
async fn a_query_that_waits_for_the_device_holds_nothing_up() {
    let setup = Stack::of(EVENTS, &EVENT_PATTERNS).settings(|s| s.connections = 1);
    let mut tier = Tier::start(setup, |s| s.delay = 1e6).await;
    tier.moved("event", "id <= 100").await;
    let waiting = begin(&tier, "SELECT count(*) FROM event").await;
    assert_eq!(waiting.progress().steps_done, 0);

    let idle = "SELECT bool_and(backend_xmin IS NULL AND backend_xid IS NULL) FROM pg_stat_activity
                WHERE datname = current_database() AND application_name = 'hmhybrid archive'";
    tier.direct.wait_for(idle).await;
    tier.direct.run("BEGIN; LOCK event; COMMIT").await;
    tier.succeeds(call!("edit", 150, "meanwhile")).await;
    tier.forwarded(sql!(
        "SELECT max(note) FROM event WHERE id > 100 AND random() < 2"
    ))
    .await;

    let work_tables = "SELECT count(*) FROM pg_class WHERE relname = 'hmhybrid_kept_0'";
    assert_eq!(tier.direct.value(work_tables).await, "1");
    drop(waiting);
    tier.direct
        .wait_for(&format!("SELECT ({work_tables}) = 0"))
        .await;

    let stopped = begin(&tier, "SELECT count(*) FROM event").await;
    tier.stop().await;
    assert_fails(stopped.finish().await, "57P03", "stopping");
}

#[tokio::test]
async fn a_restore_leaves_a_running_query_its_fragments() {
    let schema = "CREATE TABLE wide AS SELECT n AS id FROM generate_series(1, 400) n";
    let tier = Tier::start(Stack::of(schema, &[]), |s| {
        (s.fragment_bytes, s.cache_bytes) = (Some(2048), 8192)
    })
    .await;
    tier.moved("wide", "true").await;
    // Far more than the stream's buffers take, so the query stalls with fragments yet to fetch.
    let call = Call::sql("SELECT id, repeat('x', 100000) FROM wide");
    let mut stalled = tier.archive().query(call).await.unwrap();
    stalled.next().await.unwrap();
    assert_eq!(tier.restored("wide").await.rows, 400);
    assert!(!crate::support::files_in(tier.folder.path()).is_empty());
    assert_eq!(stalled.finish().await.unwrap().rows, 400);
}

#[tokio::test]
async fn requests_beyond_the_limit_wait_for_a_place() {
    let tier = Tier::start(Stack::of(EVENTS, &[]), |s| s.delay = 1e6).await;
    tier.moved("event", "id = 1").await;
    let mut running = Vec::new();
    for _ in 0..MAX_JOBS {
        running.push(begin(&tier, "SELECT FROM event").await);
    }
    let mut next = Box::pin(tier.archive().list(None));
    stays_pending("one request too many", &mut next).await;
    running.pop();
    assert_eq!(in_time("a place", next).await.unwrap().fetches, 1);
}
