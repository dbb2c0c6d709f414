//! The commands and their arguments. Doc comments here are the help text.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process;

use clap::{ArgGroup, Args, Parser, Subcommand, ValueEnum};
use hmhybrid_bench::demo;
use hmhybrid_client::Client;

use crate::advise::Advise;
use crate::archive::Archive;
use crate::bench::Bench;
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
    /// Measure this machine, and say whether hmhybrid would pay for a workload
    Advise(Advise),
    /// Record, analyze or replay the references that calls make to rows and indexes
    #[command(subcommand)]
    Trace(Trace),
    /// Move cold rows to Parquet files, query them there, and bring them back
    #[command(subcommand)]
    Archive(Archive),
    /// After a crash, apply the journal and lift the triggers without serving
    Release(OfflineFlags),
    /// Release, then remove all that hmhybrid keeps in the database
    Uninstall(OfflineFlags),
}

#[derive(Args)]
pub struct Server {
    /// The server's gRPC address
    #[arg(
        long = "server",
        env = "HMHYBRID_SERVER",
        hide_env_values = true,
        default_value = "127.0.0.1:7432"
    )]
    address: String,
}

impl Server {
    pub async fn connect(&self) -> hmhybrid_client::Result<Client> {
        Client::connect(&self.address).await
    }
}

#[derive(Args)]
pub struct Status {
    /// Fail unless the server is ready for calls, as a health check needs
    #[arg(long)]
    pub ready: bool,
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
