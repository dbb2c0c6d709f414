//! One statement with its parameters.

use crate::ToValue;
use crate::proto::{self, call::Target};

/// One statement with its parameters.
#[derive(Clone, Debug, PartialEq)]
#[must_use = "a call does nothing until it is given to a Client"]
pub struct Call(proto::Call);

impl Call {
    /// Calls a registered statement.
    pub fn named(name: impl Into<String>) -> Call {
        Call::to(Target::Statement(name.into()))
    }

    /// Runs any one SQL statement.
    pub fn sql(text: impl Into<String>) -> Call {
        Call::to(Target::Sql(text.into()))
    }

    fn to(target: Target) -> Call {
        Call(proto::Call {
            target: Some(target),
            ..Default::default()
        })
    }

    /// Gives the next parameter: `$1`, then `$2`, and so on.
    pub fn bind(mut self, value: impl ToValue) -> Call {
        self.0.params.push(value.into_value());
        self
    }

    /// Asks for the names and types of the result's columns.
    pub fn with_columns(mut self) -> Call {
        self.0.with_columns = true;
        self
    }
}

impl From<proto::Call> for Call {
    fn from(call: proto::Call) -> Call {
        Call(call)
    }
}

impl From<Call> for proto::Call {
    fn from(call: Call) -> proto::Call {
        call.0
    }
}
