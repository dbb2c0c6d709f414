use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::{env, fs};

use hmhybrid_client::proto::{ArchiveFragment, ArchiveProgress};
use hmhybrid_client::{Archive, Call, Error, Result, Rows};
use hmhybrid_scratch::Postgres;
use hmhybrid_server::ArchiveSettings;
use hmhybrid_tests::{Setup, Stack, cell, eventually, in_time};
use tempfile::TempDir;

/// 200 rows, which make several fragments.
pub const EVENTS: &str = "
    CREATE TABLE event (id int PRIMARY KEY, at timestamptz NOT NULL, note text);
    INSERT INTO event SELECT n, '2020-01-01'::timestamptz + n * interval '1 day', 'note ' || n
    FROM generate_series(1, 200) n;";

pub const EVENT_PATTERNS: [(&str, &str); 3] = [
    ("add", "INSERT INTO event VALUES ($1, '2020-01-01', $2)"),
    ("edit", "UPDATE event SET note = $2 WHERE id = $1"),
    ("get", "SELECT note FROM event WHERE id = $1"),
];

/// A stack with a reference, small fragments, and a folder of its own.
pub struct Tier {
    stack: Stack,
    pub folder: TempDir,
}

impl Deref for Tier {
    type Target = Stack;

    fn deref(&self) -> &Stack {
        &self.stack
    }
}

impl DerefMut for Tier {
    fn deref_mut(&mut self) -> &mut Stack {
        &mut self.stack
    }
}

impl Tier {
    pub async fn of(schema: &str) -> Tier {
        Tier::start(Stack::of(schema, &[]), |_| {}).await
    }

    pub async fn start(setup: Setup, change: impl FnOnce(&mut ArchiveSettings)) -> Tier {
        Tier::start_on(Postgres::shared().await, setup, change).await
    }

    pub async fn start_on(
        postgres: &Postgres,
        setup: Setup,
        change: impl FnOnce(&mut ArchiveSettings),
    ) -> Tier {
        let folder = tempfile::tempdir().unwrap();
        let setup = setup.reference().linguistic().settings(|settings| {
            settings.archive.store = folder.path().display().to_string();
            settings.archive.fragment_bytes = Some(4096);
            change(&mut settings.archive);
        });
        let stack = setup.start_on(postgres).await;
        Tier { stack, folder }
    }

    pub fn archive(&self) -> &Archive {
        self.client.archive()
    }

    pub async fn try_move(&self, table: &str, condition: &str) -> Result<ArchiveProgress> {
        let job = self.archive().move_rows(table, condition, None).await?;
        in_time("the move", job.finish()).await
    }

    pub async fn moved(&self, table: &str, condition: &str) -> ArchiveProgress {
        self.try_move(table, condition).await.unwrap()
    }

    pub async fn try_restore(&self, table: &str) -> Result<ArchiveProgress> {
        let job = self.archive().restore(table, &[]).await?;
        in_time("the restore", job.finish()).await
    }

    pub async fn restored(&self, table: &str) -> ArchiveProgress {
        self.try_restore(table).await.unwrap()
    }

    pub async fn ask(&self, sql: &str, params: &[&str]) -> Result<(Rows, ArchiveProgress)> {
        let call = params.iter().fold(Call::sql(sql), Call::bind);
        in_time(sql, self.archive().query(call).await?.collect()).await
    }

    pub async fn agrees(&self, sql: &str) -> ArchiveProgress {
        self.agrees_with(sql, &[]).await
    }

    /// Checks columns and rows against the reference, and their order if the query gives one.
    pub async fn agrees_with(&self, sql: &str, params: &[&str]) -> ArchiveProgress {
        let texts = params.iter().map(|text| Some(text.to_string())).collect();
        let expected = self.reference().transaction(&[(sql.into(), texts)]).await;
        let expected = expected
            .unwrap_or_else(|error| panic!("{sql}: {error}"))
            .remove(0);
        let found = self.ask(sql, params).await;
        let (found, progress) = found.unwrap_or_else(|error| panic!("{sql} {params:?}: {error}"));

        // Users' types have other oids in the other database.
        let built_in = |oid: u32| oid.min(16_384);
        let columns = found
            .columns()
            .iter()
            .map(|c| (&c.name, built_in(c.type_oid)));
        let wanted = expected
            .columns
            .iter()
            .map(|c| (&c.name, built_in(c.type_oid)));
        assert!(columns.eq(wanted), "{sql}: {:?}", found.columns());
        // As text, so that NaN equals itself and -0 differs from 0.
        let show_expected = |row: &Vec<Option<String>>| {
            let cells = row.iter().zip(&expected.columns);
            let kinds = cells.map(|(text, c)| text.as_ref().map(|text| cell(text, c.type_oid)));
            format!("{:?}", kinds.collect::<Vec<_>>())
        };
        let mut wanted: Vec<_> = expected.rows.iter().map(show_expected).collect();
        let kinds = found
            .iter()
            .map(|row| row.values().iter().map(|v| &v.kind).collect());
        let mut rows: Vec<_> = kinds.map(|kinds: Vec<_>| format!("{kinds:?}")).collect();
        if !sql.contains("ORDER BY") {
            wanted.sort();
            rows.sort();
        }
        assert_eq!(rows.len(), wanted.len(), "{sql} {params:?}");
        for (row, wanted) in rows.iter().zip(&wanted) {
            assert_eq!(row, wanted, "{sql} {params:?}");
        }
        assert_eq!(progress.rows, rows.len() as u64);
        progress
    }

    pub async fn refuses(&self, sql: &str, sqlstate: &str, words: &str) {
        assert_fails(self.ask(sql, &[]).await, sqlstate, words);
    }

    /// Runs SQL straight on both databases.
    pub async fn on_both(&self, sql: &str) {
        self.direct.run(sql).await;
        self.reference().run(sql).await;
    }

    pub async fn hot_rows(&self, table: &str) -> u64 {
        self.flush().await;
        let count = self
            .direct
            .value(&format!("SELECT count(*) FROM {table}"))
            .await;
        count.parse().unwrap()
    }

    pub async fn fragments(&self, table: &str) -> Vec<ArchiveFragment> {
        self.archive().list(Some(table)).await.unwrap().fragments
    }

    pub fn path(&self, fragment: &ArchiveFragment) -> PathBuf {
        self.folder.path().join(&fragment.key)
    }

    /// Waits until the folder holds the live objects, and nothing else.
    pub async fn wait_for_no_orphans(&self) {
        let sql = "SELECT key FROM hmhybrid.archive_object WHERE state = 'live'";
        eventually("orphans to be deleted", async || {
            let keys = self
                .direct
                .run(sql)
                .await
                .rows
                .into_iter()
                .flatten()
                .flatten();
            let mut live: Vec<_> = keys.map(|key| self.folder.path().join(key)).collect();
            let mut found = files_in(self.folder.path());
            live.sort();
            found.sort();
            live == found
        })
        .await;
    }
}

pub fn files_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let files = |path: PathBuf| {
        if path.is_dir() {
            files_in(&path)
        } else {
            vec![path]
        }
    };
    paths.flat_map(files).collect()
}

#[track_caller]
pub fn assert_fails<T: std::fmt::Debug>(outcome: Result<T>, sqlstate: &str, words: &str) -> Error {
    let error = outcome.expect_err(words);
    assert_eq!(error.sqlstate(), sqlstate, "{error}");
    assert!(error.message().contains(words), "no {words:?} in: {error}");
    error
}

/// One with moto and pyarrow, as `make test` provides.
pub fn python() -> tokio::process::Command {
    let program = env::var("HMHYBRID_PYTHON").unwrap_or("python3".into());
    let mut command = tokio::process::Command::new(program);
    command.kill_on_drop(true);
    command
}
