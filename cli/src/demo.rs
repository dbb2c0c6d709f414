//! `hmhybrid demo` and `hmhybrid soak`, which run on a throwaway database and print a report.

use std::env;
use std::fmt::Display;
use std::io::Write;

use hmhybrid_bench::demo::{self, Options};
use hmhybrid_bench::soak;
use hmhybrid_value::{Code, Error};
use serde::Serialize;

use crate::args::Demo;
use crate::failure::Outcome;
use crate::output::Output;

pub async fn run(args: Demo, out: &mut Output) -> Outcome {
    let run = async {
        let (server_binary, Demo { events, callers }) = (env::current_exe()?, args);
        demo::run(Options {
            server_binary,
            events,
            callers,
        })
        .await
    };
    print("demo", run.await, out)
}

pub async fn soak(seconds: u64, out: &mut Output) -> Outcome {
    let run = async { soak::run(env::current_exe()?, seconds).await };
    print("soak", run.await, out)
}

fn print(
    name: &str,
    report: Result<impl Display + Serialize, impl Display>,
    out: &mut Output,
) -> Outcome {
    let failed =
        |cause: &dyn Display| Error::new(Code::IO_ERROR, format!("the {name} failed: {cause}"));
    let report = report.map_err(|cause| failed(&cause))?;
    if out.is_json() {
        return Ok(out.object(&serde_json::to_value(&report).map_err(|cause| failed(&cause))?)?);
    }
    Ok(writeln!(out, "{}", report.to_string().trim_end())?)
}
