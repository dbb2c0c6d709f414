//! What the archive is told when the server starts.

use std::path::Path;
use std::time::Duration;

use hmhybrid_files::read_text;
use hmhybrid_scheduler::{Device, Strategy};
use hmhybrid_value::{Code, Error, Result};

use crate::limits::{MAX_BATCH_BYTES, MAX_FRAGMENT_BYTES, MIN_FRAGMENT_BYTES};

/// Not `Debug`: it can hold a secret key.
#[derive(Clone)]
pub struct ArchiveSettings {
    /// A folder, or `s3://bucket/prefix`.
    pub store: String,
    pub s3: S3Settings,
    /// The name of a built-in profile, or the path of a TOML file.
    pub device: String,
    /// For staged fragments, in PostgreSQL.
    pub cache_bytes: u64,
    /// For the rows that one query sets aside, in PostgreSQL.
    pub work_bytes: u64,
    /// In place of the size that suits the device.
    pub fragment_bytes: Option<u64>,
    /// A value whose text is this long is stored apart from its row.
    pub large_value_bytes: u64,
    /// How often each standing rule runs.
    pub rule_interval: Duration,
    /// For measurements, as is the next.
    pub strategy: Strategy,
    /// Each fetch is delayed by this share of the time that the device's profile gives it.
    pub delay: f64,
}

#[derive(Clone, Default)]
pub struct S3Settings {
    pub endpoint: Option<String>,
    pub region: Option<String>,
    pub access_key_id: Option<String>,
    pub secret_access_key: Option<String>,
    pub session_token: Option<String>,
    /// Take credentials from the machine's or the container's role. Nothing else ever makes the
    /// server contact a metadata address.
    pub use_role: bool,
}

impl Default for ArchiveSettings {
    fn default() -> ArchiveSettings {
        ArchiveSettings {
            store: "hmhybrid-archive".into(),
            s3: S3Settings::default(),
            device: "s3".into(),
            cache_bytes: 1 << 30,
            work_bytes: 4 << 30,
            fragment_bytes: None,
            large_value_bytes: 1 << 20,
            rule_interval: Duration::from_secs(3600),
            strategy: Strategy::Paper,
            delay: 0.0,
        }
    }
}

impl ArchiveSettings {
    pub(crate) fn check(&self) -> Result<()> {
        let in_range = |name: &str, value: u64, least: u64, most: u64, unit: &str| {
            if (least..=most).contains(&value) {
                return Ok(());
            }
            let message = format!("{name} is out of range at {value} {unit}");
            Err(Error::new(Code::INVALID_PARAMETER, message)
                .hint(format!("Set it between {least} and {most} {unit}.")))
        };
        let size = |name, value, least, most| in_range(name, value, least, most, "bytes");
        let (least, most) = (MIN_FRAGMENT_BYTES, 1 << 50);
        size("archive_cache", self.cache_bytes, 4 * least, most)?;
        size("archive_work", self.work_bytes, 256 * least, most)?;
        let large = self.large_value_bytes;
        size("archive_large_value", large, least, MAX_BATCH_BYTES)?;
        let fragment = self.fragment_bytes.unwrap_or(least);
        size("archive_fragment_size", fragment, least, self.largest())?;
        let interval = self.rule_interval.as_millis().try_into();
        let (interval, year) = (interval.unwrap_or(u64::MAX), 365 * 86_400_000);
        in_range("archive_rule_interval", interval, 100, year, "ms")
    }

    /// A join needs two fragments in the cache, and each can run over by a row.
    fn largest(&self) -> u64 {
        MAX_FRAGMENT_BYTES.min(self.cache_bytes / 4)
    }

    pub(crate) fn fragment_bytes_for(&self, device: &Device, table_bytes: u64) -> u64 {
        let best = || device.fragment_bytes(table_bytes);
        let bytes = self.fragment_bytes.unwrap_or_else(best);
        bytes.clamp(MIN_FRAGMENT_BYTES, self.largest())
    }

    pub(crate) fn read_device(&self) -> Result<Device> {
        let device = match self.device.contains(['/', '.']) {
            true => read_text(Path::new(&self.device))
                .and_then(|text| Device::parse(&self.device, &text)),
            false => Device::built_in(&self.device),
        };
        device.map_err(|error| error.context("archive_device"))
    }
}
