//! Every setting, defined once for the flag, the variable and the file.

use std::mem;
use std::net::SocketAddr;
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use hmhybrid_files::tokens;

use super::Config;

pub const DATABASE_URL: &str = "database_url";

/// Takes one value, with the folder that a relative path starts from. Fails with a hint.
type Apply = fn(&mut Config, &str, &Path) -> Result<(), String>;

pub struct Setting {
    pub name: &'static str,
    pub value_name: &'static str,
    pub help: &'static str,
    /// Spells the default for the help text.
    pub default: Option<fn(&Config) -> String>,
    /// Whether it takes several values.
    pub list: bool,
    /// Whether its flag means "on" without a value.
    pub switch: bool,
    /// Whether the commands that go straight to the database take it too.
    pub offline: bool,
    pub apply: Apply,
}

impl Setting {
    pub fn flag(&self) -> String {
        self.name.replace('_', "-")
    }

    pub fn variable(&self) -> String {
        format!("HMHYBRID_{}", self.name.to_ascii_uppercase())
    }
}

pub const PLAIN: Setting = Setting {
    name: "",
    value_name: "",
    help: "",
    default: None,
    list: false,
    switch: false,
    offline: false,
    apply: |_, _, _| Ok(()),
};

pub fn all() -> impl Iterator<Item = &'static Setting> {
    SETTINGS
        .iter()
        .chain(super::operations::SETTINGS)
        .chain(super::archive::SETTINGS)
}

static SETTINGS: &[Setting] = &[
    Setting {
        name: DATABASE_URL,
        value_name: "URL",
        help: "The PostgreSQL database. Other users can see a flag, so prefer the variable",
        offline: true,
        apply: |config, text, _| set(&mut config.server.database_url, Ok(text.into())),
        ..PLAIN
    },
    Setting {
        name: "patterns",
        value_name: "FILE",
        help: "A patterns file to serve; may be repeated",
        list: true,
        apply: |config, text, folder| {
            if !text.is_empty() {
                config.patterns.push(folder.join(text));
            }
            Ok(())
        },
        ..PLAIN
    },
    Setting {
        name: "grpc_listen",
        value_name: "ADDRESS",
        help: "Where to listen for gRPC",
        default: Some(|config| config.server.grpc_listen.to_string()),
        apply: |config, text, _| set(&mut config.server.grpc_listen, address(text)),
        ..PLAIN
    },
    Setting {
        name: "pg_listen",
        value_name: "ADDRESS",
        help: "Where to listen for PostgreSQL clients; without it, nowhere",
        apply: |config, text, _| set(&mut config.server.pg_listen, address(text).map(Some)),
        ..PLAIN
    },
    Setting {
        name: "learn",
        value_name: "FILE",
        help: "Forward everything, and write the statements seen to this patterns file",
        apply: |config, text, folder| set(&mut config.server.learn, Ok(Some(folder.join(text)))),
        ..PLAIN
    },
    Setting {
        name: "durability",
        value_name: "sync|async",
        help: "Whether a write is acknowledged after it is journaled, or before",
        default: Some(|config| config.server.durability.to_string()),
        apply: |config, text, _| {
            let durability = word(text, "Use sync or async.");
            set(&mut config.server.durability, durability)
        },
        ..PLAIN
    },
    Setting {
        name: "flush_interval",
        value_name: "DURATION",
        help: "How often writes are applied to their tables",
        default: Some(|config| format!("{:?}", config.server.flush_interval)),
        apply: |config, text, _| set(&mut config.server.flush_interval, duration(text)),
        ..PLAIN
    },
    Setting {
        name: "max_lag",
        value_name: "DURATION",
        help: "Writers are slowed once the tables are nearly this far behind",
        default: Some(|config| format!("{:?}", config.server.max_lag)),
        apply: |config, text, _| set(&mut config.server.max_lag, duration(text)),
        ..PLAIN
    },
    Setting {
        name: "lease",
        value_name: "DURATION",
        help: "How long a successor waits for a server that has gone silent",
        default: Some(|config| format!("{:?}", config.server.lease)),
        apply: |config, text, _| set(&mut config.server.lease, duration(text)),
        ..PLAIN
    },
    Setting {
        name: "idle_timeout",
        value_name: "DURATION",
        help: "An open transaction that sends nothing for this long is rolled back",
        default: Some(|config| format!("{:?}", config.server.idle_timeout)),
        apply: |config, text, _| set(&mut config.server.idle_timeout, duration(text)),
        ..PLAIN
    },
    Setting {
        name: "write_through",
        value_name: "TABLES",
        help: "Tables never to own, so that others may write them; separated by commas",
        list: true,
        apply: |config, text, _| {
            config.server.write_through.extend(table_names(text));
            Ok(())
        },
        ..PLAIN
    },
    Setting {
        name: "connections",
        value_name: "N",
        help: "The most connections to PostgreSQL for forwarded SQL",
        default: Some(|config| config.server.connections.to_string()),
        apply: |config, text, _| {
            let connections = word(text, "Give a whole number, such as 16.");
            set(&mut config.server.connections, connections)
        },
        ..PLAIN
    },
    Setting {
        name: "memory",
        value_name: "SIZE",
        help: "The most that indexes, rows and pending writes may take; without it, no limit",
        apply: |config, text, _| set(&mut config.server.buffer.memory_bytes, size(text).map(Some)),
        ..PLAIN
    },
    Setting {
        name: "buffer_policy",
        value_name: "POLICY",
        help: "Which rows to evict under a memory limit: adaptive, lru, lru-k, 2q or s3-fifo",
        default: Some(|config| config.server.buffer.policy.to_string()),
        apply: |config, text, _| {
            let policy = word(text, "Use adaptive, lru, lru-k, 2q or s3-fifo.");
            set(&mut config.server.buffer.policy, policy)
        },
        ..PLAIN
    },
    Setting {
        name: "correlated_period",
        value_name: "N|auto",
        help: "For lru-k and 2q: within how many references to its table a row's uses count as one",
        default: Some(|_| "auto".into()),
        apply: |config, text, _| {
            let period = match text.eq_ignore_ascii_case("auto") {
                true => Ok(None),
                false => word(text, "Give a whole number, or auto.").map(Some),
            };
            set(&mut config.server.buffer.correlated_period, period)
        },
        ..PLAIN
    },
    Setting {
        name: "buffer_shares",
        value_name: "TABLE=N%",
        help: "Tables whose rows get a fixed share of the buffer; separated by commas",
        list: true,
        apply: |config, text, _| {
            let shares: Result<Vec<_>, _> = table_names(text).map(|pair| share(&pair)).collect();
            config.server.buffer.shares.extend(shares?);
            Ok(())
        },
        ..PLAIN
    },
    Setting {
        name: "log",
        value_name: "LEVEL",
        help: "What to log: off, error, warn, info, debug or trace",
        default: Some(|config| config.log.to_string()),
        offline: true,
        apply: |config, text, _| {
            let hint = "Use off, error, warn, info, debug or trace.";
            set(&mut config.log, word(text, hint))
        },
        ..PLAIN
    },
];

pub fn set<T>(field: &mut T, value: Result<T, String>) -> Result<(), String> {
    *field = value?;
    Ok(())
}

/// Parses `text` in any letter case.
pub fn word<T: FromStr>(text: &str, hint: &str) -> Result<T, String> {
    let word = Some(text.to_ascii_lowercase()).filter(|word| !word.is_empty());
    word.and_then(|word| word.parse().ok()).ok_or(hint.into())
}

pub fn switch(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "on" | "true" | "yes" | "1" => Ok(true),
        "off" | "false" | "no" | "0" => Ok(false),
        _ => Err("Use on or off.".into()),
    }
}

pub fn address(text: &str) -> Result<SocketAddr, String> {
    let hint = "Give an IP address and a port, such as 127.0.0.1:7432 or [::1]:7432.";
    match text.strip_prefix("localhost:") {
        Some(port) => word(&format!("127.0.0.1:{port}"), hint),
        None => word(text, hint),
    }
}

/// A number and a unit. A bare number is refused: it could be seconds or milliseconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let hint = "Give a number and a unit (ms, s, min or h), such as 100ms or 1.5s.";
    let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit = match text[number.len()..].to_ascii_lowercase().as_str() {
        "ms" => 1e-3,
        "s" | "sec" => 1.0,
        "m" | "min" => 60.0,
        "h" => 3600.0,
        _ => return Err(hint.into()),
    };
    let number: f64 = word(number.trim_end(), hint)?;
    Duration::try_from_secs_f64(number * unit).map_err(|_| hint.into())
}

fn share(text: &str) -> Result<(String, f64), String> {
    let hint = "Give a table and a percentage, such as orders=25%.";
    let (table, percent) = text.rsplit_once('=').ok_or(hint)?;
    let percent: f64 = word(
        percent.trim().strip_suffix('%').ok_or(hint)?.trim_end(),
        hint,
    )?;
    Ok((table.trim().into(), percent / 100.0))
}

/// Splits at the commas that are not inside a quoted name.
fn table_names(text: &str) -> impl Iterator<Item = String> {
    let commas = tokens(text).filter(|token| token.text == ",");
    let mut start = 0;
    commas
        .map(|comma| comma.offset)
        .chain([text.len()])
        .map(move |end| text[mem::replace(&mut start, end + 1)..end].trim())
        .filter(|name| !name.is_empty())
        .map(str::to_owned)
}

/// A number and a unit, or a bare number of bytes.
pub fn size(text: &str) -> Result<u64, String> {
    let hint =
        "Give a number and a unit (B, kB, KiB, MB, MiB, GB, GiB, TB or TiB), such as 512MiB.";
    let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let unit = text[number.len()..].to_ascii_lowercase();
    let (base, prefix) = match unit.strip_suffix("ib") {
        Some(prefix) => (1024f64, prefix),
        None => (1000f64, unit.strip_suffix('b').unwrap_or(&unit)),
    };
    let power = ["", "k", "m", "g", "t"].iter().position(|p| *p == prefix);
    let bytes = word::<f64>(number.trim_end(), hint)? * base.powi(power.ok_or(hint)? as i32);
    let fits = (0.0..i64::MAX as f64).contains(&bytes);
    fits.then_some(bytes as u64).ok_or(hint.into())
}
