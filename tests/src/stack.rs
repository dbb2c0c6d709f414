//! A database, a server in front of it and a client, for one test.

use std::{
    convert::Infallible,
    net::{Ipv4Addr, SocketAddr},
    time::Duration,
};

use hmhybrid_client::{Call, Client, Rows, proto};
use hmhybrid_scratch::{Postgres, free_port};
use hmhybrid_server::{Pattern, Settings};

use crate::{Direct, Proxy, Server, eventually, in_time};

/// Long, so that a stalled machine cannot make it lapse. [`Stack::start`] does not sit it out.
const LEASE: Duration = Duration::from_secs(60);
const NEVER: Duration = Duration::from_secs(3600);

pub fn free_address() -> SocketAddr {
    (Ipv4Addr::LOCALHOST, free_port().expect("a port")).into()
}

/// Names and SQL, as Register takes them.
pub fn patterns(named: &[(&str, &str)]) -> Vec<proto::Pattern> {
    let pattern = |&(name, sql): &(&str, &str)| proto::Pattern {
        name: name.into(),
        sql: sql.into(),
        origin: String::new(),
    };
    named.iter().map(pattern).collect()
}

/// A [`Stack`] yet to be started.
#[must_use]
pub struct Setup {
    schema: String,
    locale: &'static str,
    settings: Settings,
    reference: bool,
    proxy: bool,
}

impl Setup {
    /// Adds a second database with the same schema, from which to take expected answers.
    pub fn reference(mut self) -> Setup {
        self.reference = true;
        self
    }

    /// The databases' default locale, in place of C.
    pub fn locale(mut self, locale: &'static str) -> Setup {
        self.locale = locale;
        self
    }

    /// Puts a [`Proxy`] between the server and PostgreSQL.
    pub fn proxy(mut self) -> Setup {
        self.proxy = true;
        self
    }

    /// Leaves writes pending until something needs them flushed.
    pub fn lazy_flush(self) -> Setup {
        self.settings(|s| (s.flush_interval, s.max_lag) = (NEVER, NEVER * 2))
    }

    pub fn write_through(self, table: &str) -> Setup {
        self.settings(|s| s.write_through.push(table.into()))
    }

    /// Limits memory.
    pub fn memory(self, bytes: u64) -> Setup {
        self.settings(|s| s.buffer.memory_bytes = Some(bytes))
    }

    /// Under a memory limit, evicts each of the table's rows as soon as it can.
    pub fn starve(self, table: &str) -> Setup {
        self.settings(|s| s.buffer.shares.push((table.into(), 0.0)))
    }

    pub fn settings(mut self, change: impl FnOnce(&mut Settings)) -> Setup {
        change(&mut self.settings);
        self
    }

    /// Adds the collation `linguistic`: ICU's, or the C library's if PostgreSQL was built without.
    pub fn linguistic(mut self) -> Setup {
        let create = r#"DO $$ BEGIN CREATE COLLATION linguistic FROM "und-x-icu";
            EXCEPTION WHEN undefined_object THEN CREATE COLLATION linguistic (locale = 'en_US.UTF-8');
            END $$;"#;
        self.schema.insert_str(0, create);
        self
    }

    pub async fn start(self) -> Stack {
        self.start_on(Postgres::shared().await).await
    }

    /// For a test that crashes PostgreSQL, and so brings its own.
    pub async fn start_on(self, postgres: &Postgres) -> Stack {
        let create = async || {
            let created = postgres.create_database_in(self.locale, &self.schema);
            created.await.expect("the schema is valid")
        };
        let url = create().await;
        let (mut reference_url, mut reference) = (None, None);
        if self.reference {
            reference = Some(Direct::connect(reference_url.insert(create().await)).await);
        }
        let proxy = match self.proxy {
            true => Some(Proxy::start(&url).await),
            false => None,
        };
        let mut settings = self.settings;
        settings.database_url = proxy.as_ref().map_or(&url, |proxy| &proxy.url).clone();
        settings.grpc_listen = free_address();
        let mut server = Server::spawn(settings.clone());
        Stack {
            client: server.ready().await,
            direct: Direct::connect(&url).await,
            admin_url: postgres.admin_url(&url),
            url,
            settings,
            reference_url,
            reference,
            proxy,
            server: Some(server),
        }
    }
}

pub struct Stack {
    /// Clones go on working after a restart.
    pub client: Client,
    /// On the server's database, with the server's role.
    pub direct: Direct,
    /// The server's database, past any proxy.
    pub url: String,
    pub admin_url: String,
    /// Those of the next [`Stack::start`].
    pub settings: Settings,
    pub(crate) reference_url: Option<String>,
    reference: Option<Direct>,
    proxy: Option<Proxy>,
    server: Option<Server>,
}

impl Stack {
    /// `patterns` are names and SQL, given to the server as its patterns file.
    pub fn of(schema: &str, patterns: &[(&str, &str)]) -> Setup {
        let pattern = |&(name, sql): &(&str, &str)| Pattern {
            name: name.into(),
            sql: sql.into(),
            origin: String::new(),
        };
        Setup {
            schema: schema.into(),
            locale: "C",
            settings: Settings {
                patterns: patterns.iter().map(pattern).collect(),
                lease: LEASE,
                ..Settings::new("")
            },
            reference: false,
            proxy: false,
        }
    }

    pub fn reference(&self) -> &Direct {
        self.reference.as_ref().expect("set up with reference()")
    }

    pub fn proxy(&self) -> &Proxy {
        self.proxy.as_ref().expect("set up with proxy()")
    }

    /// Another server's settings: its own port, and no proxy.
    pub fn rival(&self) -> Settings {
        Settings {
            database_url: self.url.clone(),
            grpc_listen: free_address(),
            lease: LEASE,
            ..self.settings.clone()
        }
    }

    /// Another outside session.
    pub async fn session(&self) -> Direct {
        Direct::connect(&self.url).await
    }

    /// Runs a call on the server alone. It must succeed.
    pub async fn run(&self, call: Call) -> Rows {
        let what = format!("{:.300}", format!("{call:?}"));
        let rows = in_time(&what, self.client.call(call)).await;
        rows.unwrap_or_else(|error| panic!("{what}: {error}"))
    }

    pub async fn flush(&self) {
        self.client.flush().await.expect("the flush succeeds");
    }

    pub async fn status(&self) -> proto::StatusResponse {
        self.client.status().await.expect("the server answers")
    }

    /// Of a table in the schema `public`.
    pub async fn table(&self, name: &str) -> proto::TableStatus {
        let (tables, name) = (self.status().await.tables, format!("public.{name}"));
        let found = tables.into_iter().find(|table| table.name == name);
        found.unwrap_or_else(|| panic!("no statement names {name}"))
    }

    pub async fn register(&self, named: &[(&str, &str)]) -> Vec<proto::Statement> {
        let registered = self.client.register(patterns(named), false).await;
        registered.expect("the patterns are valid")
    }

    pub async fn statement(&self, name: &str) -> proto::Statement {
        let all = self.client.list().await.expect("the server answers");
        let found = all.into_iter().find(|statement| statement.name == name);
        found.unwrap_or_else(|| panic!("{name} is not registered"))
    }

    /// Waits until the statement runs in memory, as it does again some time after DDL.
    pub async fn wait_for_memory(&self, name: &str) {
        let in_memory = async || self.statement(name).await.route() == proto::Route::Memory;
        eventually(&format!("{name} to run in memory"), in_memory).await;
    }

    /// Hands over the running server, to be stopped, killed or watched.
    pub fn take_server(&mut self) -> Server {
        self.server.take().expect("the server is running")
    }

    pub async fn stop(&mut self) {
        self.take_server().stop().await.expect("a clean stop");
    }

    pub fn kill(&mut self) {
        drop(self.take_server());
    }

    /// Starts the server again. A killed server's lease is made to run out at once.
    pub async fn start(&mut self) {
        assert!(self.server.is_none(), "the server is running");
        let session = self.session().await;
        session
            .run("SET default_transaction_isolation = 'read committed'")
            .await;
        let epoch = session.value("SELECT epoch FROM hmhybrid.lease").await;
        let expire = async || -> Infallible {
            // Over and over, as a last renewal may still be on its way.
            let sql =
                format!("UPDATE hmhybrid.lease SET expires_at = 'epoch' WHERE epoch = {epoch}");
            loop {
                session.run(&sql).await;
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        };
        let server = self.server.insert(Server::spawn(self.settings.clone()));
        self.client = tokio::select! {
            client = server.ready() => client,
            never = expire() => match never {},
        };
    }

    pub async fn restart(&mut self) {
        self.stop().await;
        self.start().await;
    }

    pub async fn kill_and_restart(&mut self) {
        self.kill();
        self.start().await;
    }
}
