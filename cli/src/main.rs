//! The `hmhybrid` command.

mod advise;
mod allocator;
mod archive;
mod args;
mod bench;
mod demo;
mod failure;
mod log;
mod offline;
mod output;
mod query;
mod refused;
mod secret;
mod serve;
mod settings;
mod simulate;
mod statements;
mod status;
mod table;
mod trace;

use std::io::Write;
use std::process::ExitCode;

use hmhybrid_value::{Code, Error};
use tokio::runtime;

use crate::args::{Cli, Command};
use crate::failure::Outcome;
use crate::output::Output;

fn main() -> ExitCode {
    // Before the arguments are parsed, which takes memory too.
    if std::env::args_os()
        .skip(1)
        .find(|word| word != "--json")
        .is_some_and(|word| word == "serve")
    {
        allocator::avoid_huge_pages();
    }
    let cli = Cli::read();
    let mut out = Output::new(cli.wants_json());
    let outcome = start_runtime(&cli.command)
        .and_then(|runtime| runtime.block_on(run(cli.command, &mut out)))
        .and_then(|()| Ok(out.flush()?));
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(&mut out),
    }
}

fn start_runtime(command: &Command) -> Outcome<runtime::Runtime> {
    let mut builder = match command {
        Command::Serve(_) | Command::Demo(_) => runtime::Builder::new_multi_thread(),
        _ => runtime::Builder::new_current_thread(),
    };
    let runtime = builder.enable_all().build();
    Ok(runtime.map_err(|error| Error::new(Code::IO_ERROR, format!("could not start: {error}")))?)
}

async fn run(command: Command, out: &mut Output) -> Outcome {
    match command {
        Command::Serve(flags) => serve::run(&flags.0, out).await,
        Command::Register(args) => statements::register(args, out).await,
        Command::Unregister(args) => statements::unregister(args, out).await,
        Command::List(server) => statements::list(server, out).await,
        Command::Query(args) => query::run(args, out).await,
        Command::Explain(args) => statements::explain(args, out).await,
        Command::Status(args) => status::show(args, out).await,
        Command::Flush(server) => status::flush(server, out).await,
        Command::Bench(args) => bench::run(args, out).await,
        Command::Advise(args) => advise::run(args, out).await,
        Command::Trace(command) => trace::run(command, out).await,
        Command::Archive(command) => archive::run(command, out).await,
        Command::Demo(args) => demo::run(args, out).await,
        Command::Soak { seconds } => demo::soak(seconds, out).await,
        Command::Refused(command) => refused::run(command, out).await,
        Command::Completions { shell } => Ok(out.write_all(&Cli::completions(shell))?),
        Command::Release(flags) => offline::release(&flags.0, out).await,
        Command::Uninstall(flags) => offline::uninstall(&flags.0, out).await,
    }
}
