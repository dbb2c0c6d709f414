//! PostgreSQL and the server, thrown away afterwards or borrowed, and what we put in them.
//!
//! Invariant: all our tables are in schemas of our own. Each schema and statement is noted before
//! it is made, so that [`Stack::close`] can remove it whenever the work is cut short.

use std::path::{Path, PathBuf};

use hmhybrid_client::Client;
use hmhybrid_client::proto::{self, Route};
use hmhybrid_files::Pattern;
use hmhybrid_scratch::Postgres;
use hmhybrid_wire::{Config, Connection};

use super::Options;
use super::link::Door;
use super::report::Setting;
use super::schema::{Schema, free_connections, qualify};
use crate::Result;
use crate::server::Server;

/// Room for the data, and no checkpoint within a run.
const CLUSTER_SETTINGS: [(&str, &str); 4] = [
    ("shared_buffers", "1GB"),
    ("max_wal_size", "16GB"),
    ("checkpoint_timeout", "1h"),
    ("maintenance_work_mem", "256MB"),
];
const DROP_TIMEOUT: &str = "60s";

pub struct Stack {
    pub client: Client,
    pub setting: Setting,
    /// It can hold a password.
    pub url: String,
    throwaway: Option<Throwaway>,
    config: Config,
    /// Tells our schemas and statements from those of anyone else.
    tag: String,
    schemas: Vec<String>,
    statements: Vec<String>,
}

struct Throwaway {
    server: Server,
    postgres: Postgres,
    binary: PathBuf,
    flags: Vec<String>,
    /// Resident, before the server had any statement.
    idle_bytes: u64,
}

impl Stack {
    pub async fn open(options: &Options) -> Result<Stack> {
        let (throwaway, client, url) = match &options.running {
            Some(running) => {
                let client = Client::connect_with(&running.server, running.access.clone()).await?;
                (None, client, running.database_url.clone())
            }
            None => {
                let (throwaway, url) = Throwaway::start(options).await?;
                let client = throwaway.server.client.clone();
                (Some(throwaway), client, url)
            }
        };
        let config = Config::parse(&url)?;
        let status = client.status().await?;
        if !status.ready {
            return Err(format!("the server is not ready: {}", status.state).into());
        }
        let sql = "SELECT current_setting('server_version'), current_setting('shared_buffers')";
        let found = Connection::connect(&config).await?.query(sql, &[]).await?;
        let mut cells = found.rows.into_iter().flatten().flatten();
        // PostgreSQL promises as much as the server does, and no more.
        let commit = match status.durability.as_str() {
            "async" => "off",
            _ => "on",
        };
        Ok(Stack {
            client,
            setting: Setting {
                version: status.version,
                durability: status.durability,
                postgres: cells.next().unwrap_or_default(),
                shared_buffers: cells.next().unwrap_or_default(),
                cores: std::thread::available_parallelism().map_or(1, usize::from),
                throwaway: throwaway.is_some(),
                debug_build: cfg!(debug_assertions),
                seconds: options.seconds,
                runs: options.runs,
            },
            url,
            throwaway,
            config: config.with_setting("synchronous_commit", commit),
            tag: format!("{:06x}", fastrand::u32(..1 << 24)),
            schemas: Vec::new(),
            statements: Vec::new(),
        })
    }

    /// An empty schema.
    pub async fn schema(&mut self) -> Result<Schema> {
        let name = format!("hmhybrid_bench_{}_{}", self.tag, self.schemas.len());
        let config = self.config.clone().with_setting("search_path", &name);
        let schema = Schema { name, config };
        let mut postgres = schema.connect().await?;
        self.schemas.push(schema.name.clone());
        let create = format!("CREATE SCHEMA {}", schema.name);
        postgres.batch(&create).await?;
        Ok(schema)
    }

    /// Writes out what loading left dirty, so that no run pays for it. It takes a superuser.
    pub async fn checkpoint(&self) -> Result<()> {
        if let Some(Throwaway { postgres, .. }) = &self.throwaway {
            let admin = Config::parse(&postgres.admin_url(&self.url))?;
            let mut admin = Connection::connect(&admin).await?;
            admin.batch("CHECKPOINT").await?;
        }
        Ok(())
    }

    /// How many connections a rival may open.
    pub async fn free_connections(&self) -> Result<usize> {
        free_connections(&self.config).await
    }

    /// Registers the patterns on the schema's tables, and gives the way to them through the server.
    pub async fn register(
        &mut self,
        schema: &Schema,
        patterns: &[Pattern],
        route: Route,
    ) -> Result<Door> {
        let tables = schema.tables().await?;
        // Renaming every call costs time, so it is done only where names could clash.
        let prefix = match self.throwaway.is_some() && self.statements.is_empty() {
            true => String::new(),
            false => format!("{}{}.", self.tag, self.statements.len()),
        };
        let placed = patterns.iter().map(|pattern| proto::Pattern {
            name: format!("{prefix}{}", pattern.name),
            sql: qualify(&pattern.sql, &schema.name, &tables),
            origin: String::new(),
        });
        let placed: Vec<_> = placed.collect();
        let names = placed.iter().map(|pattern| pattern.name.clone());
        self.statements.extend(names);
        let registered = self.client.register(placed, false).await;
        let registered = registered.map_err(|error| match error.sqlstate() {
            "42P01" | "3F000" | "42501" => format!(
                "{error}\nGive --database-url the database and the role that the server uses."
            ),
            _ => error.to_string(),
        })?;
        if let Some(stray) = registered.iter().find(|found| found.route() != route) {
            let proto::Statement { name, reason, .. } = stray;
            return Err(match route {
                Route::Forwarded => format!("\"{name}\" is not forwarded").into(),
                _ => format!("\"{name}\" is forwarded: {reason}").into(),
            });
        }
        Ok(Door::Server {
            client: self.client.clone(),
            prefix: prefix.into(),
            forwarded: route == Route::Forwarded,
        })
    }

    /// What the server holds of a schema that has one table.
    pub async fn table(&self, schema: &Schema) -> Result<proto::TableStatus> {
        let mut tables = self.client.status().await?.tables.into_iter();
        let table = tables.find(|table| table.name.starts_with(&format!("{}.", schema.name)));
        Ok(table.ok_or("the server has not loaded the table")?)
    }

    /// Removes our statements. A throwaway server starts afresh, so that its memory does too.
    pub async fn reset_server(&mut self) -> Result<()> {
        if self.statements.is_empty() {
            return Ok(());
        }
        self.unregister().await?;
        self.restart().await
    }

    /// Starts a throwaway server afresh, if it runs with other flags.
    pub async fn set_flags(&mut self, flags: Vec<String>) -> Result<()> {
        match &mut self.throwaway {
            Some(throwaway) if throwaway.flags != flags => throwaway.flags = flags,
            _ => return Ok(()),
        }
        self.restart().await
    }

    async fn restart(&mut self) -> Result<()> {
        if let Some(t) = &mut self.throwaway {
            t.server.process.stop().await?;
            (t.server, t.idle_bytes) = serve(&t.binary, &self.url, &t.flags).await?;
            self.client = t.server.client.clone();
        }
        Ok(())
    }

    /// A throwaway server's resident bytes when it was idle, and the most since.
    pub fn resident_bytes(&self) -> Option<(u64, u64)> {
        let throwaway = self.throwaway.as_ref()?;
        let peak = throwaway.server.process.peak_resident_bytes()?;
        Some((throwaway.idle_bytes, peak))
    }

    /// Makes way for the next data set.
    pub async fn clear(&mut self) -> Result<()> {
        self.reset_server().await?;
        self.drop_schemas().await
    }

    pub async fn close(mut self) -> Result<()> {
        if self.throwaway.is_some() {
            return Ok(());
        }
        let removed = async {
            self.unregister().await?;
            self.drop_schemas().await
        };
        removed.await.map_err(|error| {
            let tag = &self.tag;
            let error = format!(
                "could not clean up: {error}\nUnregister the statements whose names start with \
                 {tag}, and drop the schemas whose names start with hmhybrid_bench_{tag}."
            );
            error.into()
        })
    }

    pub fn with_log(&self, error: impl std::fmt::Display) -> String {
        match &self.throwaway {
            Some(throwaway) => throwaway.server.process.with_log(error),
            None => error.to_string(),
        }
    }

    async fn unregister(&mut self) -> Result<()> {
        // Some may never have been registered.
        let names = self
            .client
            .list()
            .await?
            .into_iter()
            .map(|found| found.name);
        let ours: Vec<_> = names.filter(|n| self.statements.contains(n)).collect();
        if !ours.is_empty() {
            self.client.unregister(ours).await?;
        }
        self.statements.clear();
        Ok(())
    }

    async fn drop_schemas(&mut self) -> Result<()> {
        let config = self.config.clone();
        let config = config.with_setting("lock_timeout", DROP_TIMEOUT);
        let mut postgres = Connection::connect(&config).await?;
        for name in &self.schemas {
            let drop = format!("DROP SCHEMA IF EXISTS {name} CASCADE");
            postgres.batch(&drop).await?;
        }
        self.schemas.clear();
        Ok(())
    }
}

impl Throwaway {
    /// Also returns the database's URL.
    async fn start(options: &Options) -> Result<(Throwaway, String)> {
        eprintln!("Starting a throwaway PostgreSQL and hmhybrid");
        let postgres = Postgres::start().await?;
        let mut admin = Connection::connect(&Config::parse(&postgres.admin_url(""))?).await?;
        for (name, value) in CLUSTER_SETTINGS {
            let set = format!("ALTER SYSTEM SET {name} = '{value}'");
            admin.batch(&set).await?;
        }
        postgres.restart().await?;
        let url = postgres.create_database("").await?;
        let (binary, flags) = (options.server_binary.clone(), options.server_flags());
        let (server, idle_bytes) = serve(&binary, &url, &flags).await?;
        let throwaway = Throwaway {
            server,
            postgres,
            binary,
            flags,
            idle_bytes,
        };
        Ok((throwaway, url))
    }
}

/// Also returns the server's resident bytes.
async fn serve(binary: &Path, url: &str, flags: &[String]) -> Result<(Server, u64)> {
    let command = Server::command(binary, url, flags);
    let server = Server::launch(command, tempfile::tempdir()?, None).await?;
    let idle_bytes = server.client.status().await?.resident_bytes;
    Ok((server, idle_bytes))
}
