//! A database, a folder and a server for one test.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;
use std::{env, fmt};

use hmhybrid_client::{Call, Client};
use hmhybrid_scratch::{Postgres, free_port};
use hmhybrid_wire::{Config, Connection};
use serde_json::Value;
use tempfile::TempDir;
use tokio::process::{Child, Command};
use tokio::time::{sleep, timeout};

/// Only keeps a broken test from hanging. Nothing is expected to take nearly this long.
const PATIENCE: Duration = Duration::from_secs(180);
const POLL: Duration = Duration::from_millis(25);

pub const SCHEMA: &str = "
    CREATE TABLE accounts (id bigint PRIMARY KEY, owner text, balance bigint NOT NULL);
    INSERT INTO accounts VALUES (1, 'Ada', 100), (2, NULL, 5);";

pub const PATTERNS: &str = "\
-- name: account :one
SELECT owner, balance FROM accounts WHERE id = @id;
-- name: open :exec
INSERT INTO accounts VALUES ($1, $2, $3);
-- name: deposit :one
UPDATE accounts SET balance = balance + $2 WHERE id = $1 RETURNING balance;
";

pub fn deposit(id: i64, amount: i64) -> Call {
    Call::named("deposit").bind(id).bind(amount)
}

pub async fn patiently<T>(work: impl Future<Output = T>) -> T {
    timeout(PATIENCE, work).await.expect("gave up waiting")
}

pub async fn until(mut holds: impl AsyncFnMut() -> bool) {
    patiently(async {
        while !holds().await {
            sleep(POLL).await;
        }
    })
    .await
}

pub fn free_address() -> String {
    format!("127.0.0.1:{}", free_port().unwrap())
}

/// A finished command.
pub struct Ran {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl fmt::Display for Ran {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\n{}{}", self.status, self.stdout, self.stderr)
    }
}

impl Ran {
    pub async fn from(command: &mut Command) -> Ran {
        let output = patiently(command.output()).await.unwrap();
        Ran {
            status: output.status,
            stdout: String::from_utf8(output.stdout).unwrap(),
            stderr: String::from_utf8(output.stderr).unwrap(),
        }
    }

    #[track_caller]
    pub fn text(self) -> String {
        assert!(self.status.success(), "{self}");
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.text()).unwrap()
    }

    /// Checks that it failed in an orderly way, saying all of `words`.
    #[track_caller]
    pub fn fails(self, words: &[&str]) -> Ran {
        assert!(matches!(self.status.code(), Some(1 | 2)), "{self}");
        for word in words {
            assert!(self.stderr.contains(word), "no {word:?} in {self}");
        }
        self
    }
}

#[track_caller]
pub fn assert_has(text: &str, words: &[&str]) {
    for word in words {
        assert!(text.contains(word), "no {word:?} in:\n{text}");
    }
}

/// A folder to run commands in. They listen on, and call, an address of its own.
pub struct Place {
    folder: TempDir,
    pub address: String,
}

impl Place {
    pub fn new() -> Place {
        Place {
            folder: tempfile::tempdir().unwrap(),
            address: free_address(),
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_hmhybrid"));
        // The harness's own variables stay, for `demo`.
        for (name, _) in env::vars_os() {
            let setting = name
                .to_str()
                .and_then(|name| name.strip_prefix("HMHYBRID_"));
            if setting.is_some_and(|s| s != "POSTGRES" && !s.starts_with("PG_")) {
                command.env_remove(name);
            }
        }
        command
            .args(args)
            .env("HMHYBRID_SERVER", &self.address)
            .env("HMHYBRID_GRPC_LISTEN", &self.address)
            .current_dir(self.folder.path())
            .stdin(Stdio::null())
            .kill_on_drop(true);
        command
    }

    pub async fn run(&self, args: &[&str]) -> Ran {
        Ran::from(&mut self.command(args)).await
    }

    /// Starts a server and waits until it is ready on this place's address.
    pub async fn serve(&self, command: &mut Command) -> Server {
        let log = self.path("server.log");
        let child = command.stderr(File::create(&log).unwrap()).spawn().unwrap();
        let mut server = Server { child, log };
        until(async || {
            let exit = server.child.try_wait().unwrap();
            assert!(exit.is_none(), "the server exited: {}", server.log());
            match Client::connect(&self.address).await {
                Ok(client) => client.status().await.is_ok_and(|status| status.ready),
                Err(_) => false,
            }
        })
        .await;
        server
    }
}

/// Killed when dropped.
pub struct Server {
    child: Child,
    log: PathBuf,
}

impl Server {
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    pub async fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.child.id().unwrap());
        Ran::from(Command::new("sh").args(["-c", &kill]))
            .await
            .text();
    }

    pub async fn wait(&mut self) -> ExitStatus {
        patiently(self.child.wait()).await.unwrap()
    }

    pub async fn stop(&mut self, signal: &str) -> ExitStatus {
        self.signal(signal).await;
        self.wait().await
    }
}

/// A database with [`SCHEMA`], seen directly.
pub struct Database {
    pub url: String,
}

impl Database {
    pub async fn new() -> Database {
        let url = Postgres::shared().await.create_database(SCHEMA).await;
        Database { url: url.unwrap() }
    }

    pub async fn connect(&self) -> Connection {
        let config = Config::parse(&self.url).unwrap();
        Connection::connect(&config).await.unwrap()
    }

    pub async fn as_admin(&self, sql: &str) {
        let url = Postgres::shared().await.admin_url(&self.url);
        Database { url }.sql(sql).await.unwrap();
    }

    /// The cells of the last statement's rows.
    pub async fn sql(&self, sql: &str) -> hmhybrid_wire::Result<Vec<String>> {
        let last = self.connect().await.batch(sql).await?.pop().unwrap();
        Ok(last.rows.into_iter().flatten().flatten().collect())
    }

    pub async fn balances(&self) -> Vec<String> {
        let sql = "SELECT balance FROM accounts ORDER BY id";
        self.sql(sql).await.unwrap()
    }

    /// Every object that a user or hmhybrid could have made.
    pub async fn catalog(&self) -> Vec<String> {
        let sql = "
            SELECT 'schema ' || nspname FROM pg_namespace WHERE nspname !~ '^pg_'
            UNION ALL SELECT 'relation ' || oid::regclass FROM pg_class WHERE oid >= 16384
            UNION ALL SELECT 'function ' || oid::regprocedure FROM pg_proc WHERE oid >= 16384
            UNION ALL SELECT 'type ' || typname FROM pg_type WHERE oid >= 16384
            UNION ALL SELECT 'constraint ' || conname FROM pg_constraint WHERE oid >= 16384
            UNION ALL SELECT 'trigger ' || tgname FROM pg_trigger
            ORDER BY 1";
        self.sql(sql).await.unwrap()
    }
}

/// A server with [`PATTERNS`] on a database of its own.
pub struct Stack {
    pub server: Server,
    pub database: Database,
    pub place: Place,
}

impl Stack {
    pub async fn start() -> Stack {
        Stack::start_on(Database::new().await, &[]).await
    }

    pub async fn start_on(database: Database, flags: &[&str]) -> Stack {
        let place = Place::new();
        place.write("queries.sql", PATTERNS);
        let server = serve(&place, &database, flags).await;
        Stack {
            server,
            database,
            place,
        }
    }

    pub async fn restart(&mut self) {
        self.server = serve(&self.place, &self.database, &[]).await;
    }

    pub async fn run(&self, args: &[&str]) -> Ran {
        let mut command = self.place.command(args);
        Ran::from(command.env("HMHYBRID_DATABASE_URL", &self.database.url)).await
    }

    pub async fn client(&self) -> Client {
        Client::connect(&self.place.address).await.unwrap()
    }

    /// The registered names, sorted.
    pub async fn names(&self) -> Vec<String> {
        let statements = self.client().await.list().await.unwrap();
        let mut names: Vec<_> = statements.into_iter().map(|s| s.name).collect();
        names.sort();
        names
    }
}

async fn serve(place: &Place, database: &Database, flags: &[&str]) -> Server {
    let mut command = place.command(&["serve", "--patterns", "queries.sql"]);
    command.env("HMHYBRID_DATABASE_URL", &database.url);
    place.serve(command.args(flags)).await
}
