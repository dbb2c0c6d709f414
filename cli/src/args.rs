//! The commands and their arguments. Doc comments here are the help text.

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process;

use clap::{ArgGroup, Args, CommandFactory, Parser, Subcommand, ValueEnum};
use clap_complete::Shell;
use hmhybrid_bench::{demo, soak};
use hmhybrid_client::{Client, Options};
use hmhybrid_wire::Pem;

use crate::advise::Advise;
use crate::archive::Archive;
use crate::bench::Bench;
use crate::failure::Outcome;
use crate::refused::Refused;
use crate::secret;
use crate::settings::{OfflineFlags, ServeFlags};
use crate::trace::Trace;

/// A write-behind SQL cache for PostgreSQL
#[derive(Parser)]
#[command(name = "hmhybrid", version)]
pub struct Cli {
    /// Print one JSON object on standard output
    #[arg(long, global = true, display_order = 900)]
    json: bool,
    #[command(subcommand)]
    pub command: Command,
}

impl Cli {
    /// Reads the command line, or prints help or an error and exits.
    pub fn read() -> Cli {
        Cli::try_parse().unwrap_or_else(|error| {
            let text = error.render().to_string();
            let safe = secret::hide_arguments(&text);
            if safe == text {
                error.exit();
            }
            let _ = io::stderr().write_all(safe.as_bytes());
            process::exit(error.exit_code())
        })
    }

    /// Made in memory, since the generator panics on a closed pipe.
    pub fn completions(shell: Shell) -> Vec<u8> {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Cli::command(), "hmhybrid", &mut script);
        script
    }

    pub fn wants_json(&self) -> bool {
        let format = match &self.command {
            Command::Query(query) => Some(query.format),
            Command::Archive(Archive::Query(query)) => Some(query.format),
            _ => None,
        };
        self.json || format == Some(Format::Json)
    }
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the server
    Serve(ServeFlags),
    /// Add the statements of a patterns file to a running server
    Register(Register),
    /// Remove registered statements
    Unregister(Unregister),
    /// List the registered statements
    List(Server),
    /// Run a registered statement, or any SQL
    Query(Query),
    /// Show the types, indexes and route of statements, without running or registering them
    Explain(Explain),
    /// Show the server's state, backlog and tables
    Status(Status),
    /// Wait until every acknowledged write is in its table
    Flush(Server),
    /// Compare hmhybrid with PostgreSQL on a throwaway database
    Demo(Demo),
    /// Measure a workload against PostgreSQL, Redis or a simpler cache
    Bench(Bench),
    /// Overload a throwaway server, and report its memory, lag and journal over time
    Soak {
        /// The length of the run
        #[arg(long, value_name = "N", default_value_t = soak::DEFAULT_SECONDS)]
        seconds: u64,
    },
    /// Measure this machine, and say whether hmhybrid would pay for a workload
    Advise(Advise),
    /// Record, analyze or replay the references that calls make to rows and indexes
    #[command(subcommand)]
    Trace(Trace),
    /// Move cold rows to Parquet files, query them there, and bring them back
    #[command(subcommand)]
    Archive(Archive),
    /// List, export, retry or discard acknowledged transactions that PostgreSQL would not take
    #[command(subcommand)]
    Refused(Refused),
    /// After a crash, apply the journal and lift the triggers without serving
    Release(OfflineFlags),
    /// Release, then remove all that hmhybrid keeps in the database
    Uninstall(OfflineFlags),
    /// Print a script that completes commands and flags in a shell
    Completions { shell: Shell },
}

#[derive(Args)]
pub struct Server {
    /// The server's gRPC address; or those of a leader and its standbys, separated by commas
    #[arg(
        long = "server",
        env = "HMHYBRID_SERVER",
        hide_env_values = true,
        default_value = "127.0.0.1:7432"
    )]
    address: String,
    #[command(flatten)]
    credentials: Credentials,
}

impl Server {
    pub async fn connect(&self) -> Outcome<Client> {
        Ok(Client::connect_with(&self.address, self.credentials.options()?).await?)
    }
}

#[derive(Args)]
pub struct Credentials {
    /// One of the server's tokens. Other users can see a flag, so prefer the variable
    #[arg(long, env = "HMHYBRID_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Use TLS, and trust the certificates in this PEM file in place of the system's
    #[arg(long, value_name = "FILE", env = "HMHYBRID_TLS_CA")]
    tls_ca: Option<OsString>,
}

impl Credentials {
    /// An empty variable counts as unset.
    pub fn options(&self) -> Outcome<Options> {
        let mut options = Options::default();
        if let Some(token) = self.token.as_ref().filter(|token| !token.is_empty()) {
            options = options.token(token);
        }
        if let Some(file) = self.tls_ca.as_ref().filter(|file| !file.is_empty()) {
            let pem = Pem::read(file.as_ref())?;
            pem.certificates()?;
            options = options.trust(pem.bytes());
        }
        Ok(options)
    }
}

#[derive(Args)]
pub struct Status {
    /// Fail unless the server is ready for calls, as a health check needs
    #[arg(long)]
    pub ready: bool,
    /// Fail unless it is ready for calls or stands by
    #[arg(long, conflicts_with = "ready")]
    pub healthy: bool,
    #[command(flatten)]
    pub server: Server,
}

#[derive(Args)]
pub struct Register {
    /// A patterns file: `-- name: get_user`, then one statement ending in `;`, and so on
    pub file: PathBuf,
    /// Let a name that is taken get different SQL
    #[arg(long)]
    pub replace: bool,
    #[command(flatten)]
    pub server: Server,
}

#[derive(Args)]
pub struct Unregister {
    /// The statements to remove
    #[arg(value_name = "NAME", required = true)]
    pub names: Vec<String>,
    #[command(flatten)]
    pub server: Server,
}

#[derive(Args)]
#[command(
    override_usage = "hmhybrid query [OPTIONS] <NAME> [PARAMETER]...\n       \
                            hmhybrid query [OPTIONS] --sql <SQL> [PARAMETER]..."
)]
pub struct Query {
    /// A registered name, unless --sql is given; then $1, $2, ... as PostgreSQL reads literals
    #[arg(
        value_name = "NAME|PARAMETER",
        required_unless_present = "sql",
        allow_negative_numbers = true
    )]
    pub words: Vec<String>,
    /// Run this one statement instead of a registered one
    #[arg(long, allow_hyphen_values = true)]
    pub sql: Option<String>,
    /// An idempotency key: however often the call is made with it, it takes effect once
    #[arg(long)]
    pub key: Option<String>,
    /// The parameter that stands for NULL
    #[arg(long, value_name = "TEXT", default_value = r"\N")]
    pub null: String,
    /// How to print the rows
    #[arg(long, value_enum, default_value_t = Format::Table, ignore_case = true)]
    pub format: Format,
    #[command(flatten)]
    pub server: Server,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Json,
}

#[derive(Args)]
#[command(group(ArgGroup::new("subject").required(true).args(["targets", "sql"])))]
pub struct Explain {
    /// Registered names, or patterns files
    #[arg(value_name = "NAME|FILE")]
    pub targets: Vec<String>,
    /// Explain this one statement
    #[arg(long, allow_hyphen_values = true)]
    pub sql: Option<String>,
    #[command(flatten)]
    pub server: Server,
}

#[derive(Args)]
pub struct Demo {
    /// Events to run through each side
    #[arg(long, value_name = "N", default_value_t = demo::Options::default().events)]
    pub events: u64,
    /// Concurrent callers
    #[arg(long, value_name = "N", default_value_t = demo::Options::default().callers)]
    pub callers: usize,
}
