//! Where a group of servers keeps its state in the database.

use std::fmt;

use hmhybrid_value::{Code, Error, Result};

use crate::limits::MAX_GROUP_BYTES;

const DEFAULT_SCHEMA: &str = "hmhybrid";
const GROUP_PREFIX: &str = "hmhybrid_group_";

/// A group's schema. It prints as the schema's name, which never needs quotes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Home(&'static str);

impl Home {
    pub const DEFAULT: Home = Home(DEFAULT_SCHEMA);
    /// A regular expression for the schema of any group.
    pub const ANY: &str = "^hmhybrid(_group_[a-z0-9_]+)?$";

    /// The home of the group `name`. Each call keeps a few bytes for good.
    pub fn of(name: &str) -> Result<Home> {
        let name = name.to_ascii_lowercase();
        let plain = |byte: u8| byte.is_ascii_alphanumeric() || byte == b'_';
        if !(1..=MAX_GROUP_BYTES).contains(&name.len()) || !name.bytes().all(plain) {
            let hint = format!("Use 1 to {MAX_GROUP_BYTES} ASCII letters, digits and underscores.");
            let message = format!("{name:?} cannot name a group");
            return Err(Error::new(Code::INVALID_PARAMETER, message).hint(hint));
        }
        Ok(match name.as_str() {
            "default" => Home::DEFAULT,
            _ => Home(format!("{GROUP_PREFIX}{name}").leak()),
        })
    }

    pub fn schema(self) -> &'static str {
        self.0
    }

    pub fn group(self) -> &'static str {
        Home::group_of(self.0)
    }

    /// The name of the group that has `schema`.
    pub fn group_of(schema: &str) -> &str {
        schema.strip_prefix(GROUP_PREFIX).unwrap_or("default")
    }

    /// Turns our own SQL for the default group into that for this one. It is not for text that
    /// holds anything of the user's.
    pub fn sql(self, text: &str) -> String {
        text.replace("hmhybrid.", &format!("{self}."))
            .replace("'hmhybrid'", &format!("'{self}'"))
    }

    /// Groups can follow the same table, so each has trigger names of its own.
    pub fn trigger(self, name: &str) -> String {
        match self {
            Home::DEFAULT => name.to_owned(),
            _ => format!("{name}_{}", self.group()),
        }
    }
}

impl fmt::Display for Home {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }
}
