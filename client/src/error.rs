//! The one error of the client. Every failure has a SQLSTATE, the transport's too.

use std::error::Error as StdError;
use std::{fmt, iter};

use prost::Message;
use tonic::{Code, Status};

use crate::proto;

pub(crate) const CANNOT_CONNECT: &str = "08001";
pub(crate) const CONNECTION_FAILURE: &str = "08006";
pub(crate) const OUTCOME_UNKNOWN: &str = "08007";
pub(crate) const PROTOCOL_VIOLATION: &str = "08P01";
pub(crate) const OUT_OF_RANGE: &str = "22003";
pub(crate) const UNEXPECTED_NULL: &str = "22004";
pub(crate) const INVALID_PARAMETER: &str = "22023";
pub(crate) const NO_TRANSACTION: &str = "25P01";
pub(crate) const FAILED_TRANSACTION: &str = "25P02";
pub(crate) const NO_SUCH_COLUMN: &str = "42703";
pub(crate) const TYPE_MISMATCH: &str = "42804";
pub(crate) const LIMIT_EXCEEDED: &str = "54000";
pub(crate) const NOT_READY: &str = "57P03";

pub(crate) const RETRY_TRANSACTION: &str = "The transaction is rolled back. Run it again.";

/// A failure in PostgreSQL's terms. An absent field is an empty string.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Box<proto::Error>);

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What an RPC may have done by the time its connection is lost.
#[derive(Clone, Copy)]
pub(crate) enum Effect {
    Nothing,
    MayWrite,
    /// Only what the loss itself undoes.
    Uncommitted,
}

impl Error {
    /// Makes an error, as an implementation of [`FromValue`](crate::FromValue) needs to.
    #[cold]
    pub fn new(sqlstate: &str, message: impl Into<String>) -> Error {
        Error::from(proto::Error {
            sqlstate: sqlstate.into(),
            message: message.into(),
            ..Default::default()
        })
    }

    /// The five-character code. Class 08 is the transport's, and 08007 means "may have committed".
    pub fn sqlstate(&self) -> &str {
        &self.0.sqlstate
    }

    pub fn message(&self) -> &str {
        &self.0.message
    }

    pub fn detail(&self) -> &str {
        &self.0.detail
    }

    pub fn hint(&self) -> &str {
        &self.0.hint
    }

    pub fn table(&self) -> &str {
        &self.0.table
    }

    pub fn column(&self) -> &str {
        &self.0.column
    }

    pub fn constraint(&self) -> &str {
        &self.0.constraint
    }

    pub(crate) fn with_detail(mut self, detail: impl Into<String>) -> Error {
        self.0.detail = detail.into();
        self
    }

    pub(crate) fn with_hint(mut self, hint: &str) -> Error {
        self.0.hint = hint.into();
        self
    }

    pub(crate) fn context(mut self, context: impl fmt::Display) -> Error {
        self.0.message = format!("{context}: {}", self.0.message);
        self
    }

    pub(crate) fn cannot_connect(address: &str, error: &(dyn StdError + 'static)) -> Error {
        let message = format!("could not connect to {address}: {}", root_cause(error));
        Error::new(CANNOT_CONNECT, message)
            .with_hint("Check that `hmhybrid serve` listens on that address, and with TLS, that its certificate is trusted and names the host.")
    }

    pub(crate) fn lost(address: &str, cause: &str, effect: Effect) -> Error {
        let message = format!("lost the connection to {address}: {cause}");
        match effect {
            Effect::Nothing => Error::new(CONNECTION_FAILURE, message).with_hint(
                "Nothing was changed. Check that the address is hmhybrid's gRPC port, with https:// if it has TLS, and retry.",
            ),
            Effect::Uncommitted => {
                Error::new(CONNECTION_FAILURE, message).with_hint(RETRY_TRANSACTION)
            }
            Effect::MayWrite => Error::new(OUTCOME_UNKNOWN, message)
                .with_hint("The call may have taken effect. Find out before you repeat a write."),
        }
    }

    /// Takes the server's own error from a failed RPC, or else describes the transport's.
    pub(crate) fn from_status(status: &Status, address: &str, effect: Effect) -> Error {
        if let Some(error) = sent_by_server(status) {
            return error;
        }
        if causes(status).any(|cause| cause.is::<tonic::ConnectError>()) {
            return Error::cannot_connect(address, status);
        }
        match status.code() {
            Code::Unimplemented => Error::new(
                PROTOCOL_VIOLATION,
                format!("the server at {address} does not know this request"),
            )
            .with_hint("Check that the address is hmhybrid's gRPC port."),
            // How tonic reports a message over the size limit.
            Code::OutOfRange => Error::new(LIMIT_EXCEEDED, status.message()),
            _ => Error::lost(address, &root_cause(status), effect),
        }
    }
}

fn sent_by_server(status: &Status) -> Option<Error> {
    let metadata = status.metadata();
    let whole = metadata
        .get_bin(proto::ERROR_KEY)
        .and_then(|value| proto::Error::decode(value.to_bytes().ok()?).ok());
    if let Some(error) = whole {
        return Some(error.into());
    }
    let sqlstate = metadata.get(proto::SQLSTATE_KEY)?.to_str().ok()?;
    Some(Error::new(sqlstate, status.message()))
}

fn causes<'a>(
    error: &'a (dyn StdError + 'static),
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    iter::successors(Some(error), |&error| error.source())
}

/// The innermost cause; the layers above it only say "transport error".
pub(crate) fn root_cause(error: &(dyn StdError + 'static)) -> String {
    let root = causes(error).last().unwrap_or(error);
    match root.downcast_ref::<Status>() {
        Some(status) => status.message().to_owned(),
        None => root.to_string(),
    }
}

impl From<proto::Error> for Error {
    fn from(error: proto::Error) -> Error {
        Error(Box::new(error))
    }
}

impl From<Error> for proto::Error {
    fn from(error: Error) -> proto::Error {
        *error.0
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.message(), self.sqlstate())?;
        for (label, text) in [("DETAIL", self.detail()), ("HINT", self.hint())] {
            if !text.is_empty() {
                write!(f, "\n{label}: {text}")?;
            }
        }
        Ok(())
    }
}

impl StdError for Error {}
