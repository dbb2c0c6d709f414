//! `hmhybrid demo`.

use std::env;
use std::fmt::Display;
use std::io::Write;

use hmhybrid_bench::demo::{self, Options};
use hmhybrid_value::{Code, Error};

use crate::args::Demo;
use crate::failure::Outcome;
use crate::output::Output;

pub async fn run(args: Demo, out: &mut Output) -> Outcome {
    let options = Options {
        server_binary: env::current_exe().map_err(failed)?,
        events: args.events,
        callers: args.callers,
    };
    let report = demo::run(options).await.map_err(failed)?;
    if out.is_json() {
        return Ok(out.object(&serde_json::to_value(&report).map_err(failed)?)?);
    }
    Ok(writeln!(out, "{}", report.to_string().trim_end())?)
}

fn failed(cause: impl Display) -> Error {
    Error::new(Code::IO_ERROR, format!("the demo failed: {cause}"))
}
