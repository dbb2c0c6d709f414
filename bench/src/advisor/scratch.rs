//! Two schemas on the user's database, and a server that knows of nothing else there.
//!
//! Invariant: whoever holds the advisory lock is the only advisor on the database, so any schema
//! or session that bears our mark is that advisor's own, or was left by one that was killed.

use std::env;
use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use hmhybrid_client::Client;
use hmhybrid_wire::{Code, Config, Connection, Error};

use super::relay::Relay;
use crate::Result;
use crate::server::Server;
use crate::suite::schema::Schema;

/// The server's, which is what the relay makes of `hmhybrid`, and that of the tables.
const SCHEMAS: [&str; 2] = ["hmadvise", "hmadvise_tables"];
const MARK: &str = "Scratch space of hmhybrid advise. It can be dropped.";
const APPLICATION: &str = "hmhybrid advise";
const LOCK_KEY: i64 = i64::from_be_bytes(*b"hmadvise");
/// Long enough for PostgreSQL to notice that an advisor has been killed.
const CLAIM_WAIT: &str = "2s";
const DROP_WAIT: &str = "30s";
/// The settings that the server takes from the environment. Others could name the user's tables,
/// files or ports.
const INHERITED: [&str; 4] = ["DURABILITY", "FLUSH_INTERVAL", "MAX_LAG", "CONNECTIONS"];

pub struct Scratch {
    pub tables: Schema,
    config: Config,
    /// Holds the lock.
    keeper: Connection,
    running: Option<(Server, Relay)>,
}

impl Scratch {
    /// Removes whatever a killed advisor has left, and makes the schemas.
    pub async fn claim(config: Config) -> Result<Scratch> {
        let config = config
            .with_setting("application_name", APPLICATION)
            .with_setting("statement_timeout", "0")
            .with_setting("idle_session_timeout", "0")
            .with_setting("default_transaction_isolation", "read committed");
        let mut keeper = lock(&config).await?;
        sweep(&mut keeper).await?;
        refuse_if_published(&mut keeper).await?;
        let create = |name| format!("CREATE SCHEMA {name}; COMMENT ON SCHEMA {name} IS '{MARK}';");
        let created = keeper.batch(&SCHEMAS.map(create).concat()).await;
        created.map_err(|error| {
            let hint = match error.code.as_str() {
                "42501" => {
                    "Give the role CREATE on the database: GRANT CREATE ON DATABASE ... TO ..."
                }
                "42P06" => "It is not the advisor's, so it is left alone. Rename it for the while.",
                _ => "Run it on a database that can be written.",
            };
            error
                .hint(hint)
                .context("could not make the scratch schemas")
        })?;
        let name = SCHEMAS[1].to_owned();
        Ok(Scratch {
            tables: Schema {
                config: config.clone().with_setting("search_path", &name),
                name,
            },
            config,
            keeper,
            running: None,
        })
    }

    /// Starts the server, or starts it afresh. It finds the scratch tables by their bare names.
    pub async fn serve(
        &mut self,
        binary: &Path,
        patterns: &str,
        flags: &[String],
    ) -> Result<Client> {
        if let Some((server, _)) = &mut self.running {
            server.process.stop().await?;
        }
        self.running = None;
        let private = Permissions::from_mode(0o700);
        let folder = tempfile::Builder::new().permissions(private).tempdir()?;
        let relay = Relay::start(self.tables.config.clone(), folder.path())?;
        let mut command = Server::command(binary, &relay.url, flags);
        for name in env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
            let unwanted = match name.strip_prefix("HMHYBRID_") {
                Some(setting) => setting != "DATABASE_URL" && !INHERITED.contains(&setting),
                None => name.starts_with("PG"),
            };
            if unwanted {
                command.env_remove(name);
            }
        }
        // Ctrl-C is for us alone, who then end the server.
        command.process_group(0);
        let server = Server::launch(command, folder, Some(patterns)).await?;
        let client = server.client.clone();
        self.running = Some((server, relay));
        Ok(client)
    }

    pub fn with_log(&self, error: impl std::fmt::Display) -> String {
        match &self.running {
            Some((server, _)) => server.process.with_log(error),
            None => error.to_string(),
        }
    }

    pub async fn close(mut self) -> Result<()> {
        self.running = None;
        let swept = async {
            if !self.keeper.is_idle() || self.keeper.batch("SELECT").await.is_err() {
                self.keeper = lock(&self.config).await?;
            }
            sweep(&mut self.keeper).await
        };
        Ok(swept.await.map_err(|error| {
            let hint = format!(
                "Run it again, or drop the schemas {}.",
                SCHEMAS.join(" and ")
            );
            error.hint(hint).context("could not clean up")
        })?)
    }
}

async fn lock(config: &Config) -> hmhybrid_wire::Result<Connection> {
    let mut keeper = Connection::connect(config).await?;
    let take = format!(
        "SET lock_timeout = '{CLAIM_WAIT}'; SELECT pg_advisory_lock({LOCK_KEY});
         SET lock_timeout = '{DROP_WAIT}'"
    );
    match keeper.batch(&take).await {
        Err(error) if error.code == Code::LOCK_TIMEOUT => {
            let error = Error::new(Code::IN_USE, "another advisor is measuring this database");
            Err(error.hint("Wait for it to end: each would spoil the other's figures."))
        }
        taken => taken.map(|_| keeper),
    }
}

async fn sweep(keeper: &mut Connection) -> hmhybrid_wire::Result<()> {
    let marked = "SELECT nspname FROM pg_namespace
                  WHERE nspname IN ($1, $2) AND obj_description(oid, 'pg_namespace') = $3";
    let params = [SCHEMAS[0], SCHEMAS[1], MARK].map(Some);
    let names = keeper.query(marked, &params).await?.rows.concat();
    let names: Vec<_> = names.into_iter().flatten().collect();
    if names.is_empty() {
        return Ok(());
    }
    // A statement goes on after its client has gone, and would hold up the DROP.
    let end = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
               WHERE application_name = $1 AND datname = current_database()
                 AND usename = current_user AND pid <> pg_backend_pid()";
    keeper.query(end, &[Some(APPLICATION)]).await?;
    let drop_all = format!("DROP SCHEMA {} CASCADE", names.join(", "));
    keeper.batch(&drop_all).await.map(drop)
}

/// A subscriber stops at the first row of a table that it does not have.
async fn refuse_if_published(keeper: &mut Connection) -> hmhybrid_wire::Result<()> {
    let sql = "SELECT pubname FROM pg_publication WHERE puballtables";
    let names = keeper.query(sql, &[]).await?.rows.concat();
    names.into_iter().flatten().next().map_or(Ok(()), |name| {
        let message =
            format!("publication \"{name}\" would send the scratch tables to subscribers");
        Err(Error::new(Code::WRONG_STATE, message).hint("Run it on a copy of the database."))
    })
}
