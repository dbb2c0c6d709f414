//! How a command fails, and what the user then sees.

use std::io::{self, Write};
use std::process::ExitCode;

use hmhybrid_value::{Code, Error};
use serde_json::{Value, json};

use crate::output::{Output, printable};
use crate::secret;

/// What a shell reports for a command that SIGPIPE ended.
const CLOSED_PIPE_STATUS: u8 = 141;

pub type Outcome<T = ()> = Result<T, Failure>;

pub enum Failure {
    Error(Error),
    /// Standard error holds JSON lines, so it goes there as one.
    ForLog(Error),
    /// The reader has gone, as `head` does. There is nothing to tell it.
    ClosedPipe,
}

impl Failure {
    pub fn report(self, out: &mut Output) -> ExitCode {
        let (error, for_log) = match self {
            Failure::Error(error) => (error, false),
            Failure::ForLog(error) => (error, true),
            Failure::ClosedPipe => return ExitCode::from(CLOSED_PIPE_STATUS),
        };
        if out.is_json() && out.is_untouched() {
            let _ = out.object(&json!({ "error": error_json(&error) }));
        }
        let _ = out.flush();
        if for_log {
            let [cause, detail, hint] = [&error.message, &error.detail, &error.hint]
                .map(|text| secret::hide_arguments(text));
            tracing::error!(
                sqlstate = error.code.as_str(),
                cause,
                detail,
                hint,
                "the server failed"
            );
            return ExitCode::FAILURE;
        }

        let message = format!("{} ({})", error.message, error.code.as_str());
        let mut stderr = io::stderr().lock();
        for (label, text) in [
            ("error", &message),
            ("detail", &error.detail),
            ("hint", &error.hint),
        ] {
            let text = secret::hide_arguments(text);
            let lines: Vec<_> = text.lines().map(printable).collect();
            if !lines.is_empty() {
                let _ = writeln!(stderr, "{label}: {}", lines.join("\n  "));
            }
        }
        ExitCode::FAILURE
    }
}

pub fn error_json(error: &Error) -> Value {
    let fields = [
        ("sqlstate", error.code.as_str()),
        ("message", &error.message),
        ("detail", &error.detail),
        ("hint", &error.hint),
        ("table", &error.table),
        ("column", &error.column),
        ("constraint", &error.constraint),
    ];
    fields
        .into_iter()
        .filter(|(_, text)| !text.is_empty())
        .map(|(key, text)| (key, secret::hide_arguments(text)))
        .collect()
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        Failure::Error(error)
    }
}

impl From<hmhybrid_client::Error> for Failure {
    fn from(error: hmhybrid_client::Error) -> Failure {
        Error::new(Code::parse(error.sqlstate()), error.message())
            .detail(error.detail())
            .hint(error.hint())
            .table(error.table())
            .column(error.column())
            .constraint(error.constraint())
            .into()
    }
}

/// For writes to standard output. Other I/O errors get a message of their own.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Failure {
        if error.kind() == io::ErrorKind::BrokenPipe {
            return Failure::ClosedPipe;
        }
        let message = format!("could not write to standard output: {error}");
        Error::new(Code::IO_ERROR, message).into()
    }
}
