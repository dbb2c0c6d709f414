//! Reads a device's profile from TOML.

use std::ops::{Range, RangeInclusive};

use hmhybrid_value::{Code, Error, Result};
use serde::Deserialize;
use toml::Spanned;

use crate::{Device, Platters};

const MAX_DRIVES: usize = 256;
const MAX_PLATTERS: f64 = 1e6;
const MAX_NAME_CHARS: usize = 64;

const SECONDS: RangeInclusive<f64> = 0.0..=1e6;
const MB_PER_SECOND: RangeInclusive<f64> = 0.001..=1e9;
const GB: RangeInclusive<f64> = 0.000_001..=1e6;

const BUILT_IN: [(&str, &str); 7] = [
    ("dat", include_str!("../devices/dat.toml")),
    ("sony", include_str!("../devices/sony.toml")),
    ("exabyte", include_str!("../devices/exabyte.toml")),
    ("metrum", include_str!("../devices/metrum.toml")),
    ("dms", include_str!("../devices/dms.toml")),
    ("lto", include_str!("../devices/lto.toml")),
    ("s3", include_str!("../devices/s3.toml")),
];

const KEYS: &str = "A profile sets name, drives, transfer_mb_per_second and seek_start_seconds. \
    A library adds platters, platter_gb, switch_seconds and, for tape, seek_mb_per_second. \
    Write numbers without quotes or units, as in 0.5.";

/// Any value, so that the complaint about a wrong one can name its key.
type Setting = Option<Spanned<toml::Value>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Profile {
    name: Setting,
    drives: Setting,
    transfer_mb_per_second: Setting,
    seek_start_seconds: Setting,
    seek_mb_per_second: Setting,
    platters: Setting,
    platter_gb: Setting,
    switch_seconds: Setting,
}

impl Device {
    pub fn built_in_names() -> impl Iterator<Item = &'static str> {
        BUILT_IN.iter().map(|(name, _)| *name)
    }

    /// The profile of this name, in any case.
    pub fn built_in(name: &str) -> Result<Device> {
        match BUILT_IN.iter().find(|(n, _)| n.eq_ignore_ascii_case(name)) {
            Some((name, text)) => Device::parse(name, text),
            None => {
                let names = Device::built_in_names().collect::<Vec<_>>().join(", ");
                let message = format!("there is no device \"{name}\"");
                Err(Error::new(Code::INVALID_PARAMETER, message)
                    .hint(format!("Name a profile's file, or one of: {names}.")))
            }
        }
    }

    /// Whether this is that profile in every figure, and not only in name.
    pub fn is_built_in(&self, name: &str) -> bool {
        Device::built_in(name).is_ok_and(|device| device == *self)
    }

    /// Reads a profile. Errors start with `origin`, the file's name, and the line.
    pub fn parse(origin: &str, text: &str) -> Result<Device> {
        let source = Source { origin, text };
        let profile: Profile =
            toml::from_str(text).map_err(|error| source.error(error.span(), error.message()))?;
        let rate = |key, setting| Ok(source.number(key, setting, MB_PER_SECOND)? * 1e6);
        let seek_rate = &profile.seek_mb_per_second;
        Ok(Device {
            name: source.name(&profile.name)?,
            drives: source.count("drives", &profile.drives, MAX_DRIVES as f64)? as usize,
            transfer_bytes_per_second: rate(
                "transfer_mb_per_second",
                &profile.transfer_mb_per_second,
            )?,
            seek_start_seconds: source.number(
                "seek_start_seconds",
                &profile.seek_start_seconds,
                SECONDS,
            )?,
            seek_bytes_per_second: (seek_rate.is_some())
                .then(|| -> Result<f64> { rate("seek_mb_per_second", seek_rate) })
                .transpose()?,
            platters: source.platters(&profile)?,
        })
    }
}

struct Source<'a> {
    origin: &'a str,
    text: &'a str,
}

impl Source<'_> {
    fn platters(&self, profile: &Profile) -> Result<Option<Platters>> {
        let Profile {
            platters,
            platter_gb,
            switch_seconds,
            seek_mb_per_second,
            ..
        } = profile;
        let settings = [platters, platter_gb, switch_seconds, seek_mb_per_second];
        if settings.iter().all(|setting| setting.is_none()) {
            return Ok(None);
        }
        Ok(Some(Platters {
            count: self.count("platters", platters, MAX_PLATTERS)?,
            capacity_bytes: (self.number("platter_gb", platter_gb, GB)? * 1e9).round() as u64,
            switch_seconds: self.number("switch_seconds", switch_seconds, SECONDS)?,
        }))
    }

    fn name(&self, setting: &Setting) -> Result<String> {
        let value = self.required("name", setting)?;
        match value.get_ref().as_str().map(str::trim) {
            Some(name) if (1..=MAX_NAME_CHARS).contains(&name.chars().count()) => Ok(name.into()),
            _ => Err(self.wrong(
                "name",
                value,
                &format!("quoted text of 1 to {MAX_NAME_CHARS} characters"),
            )),
        }
    }

    fn number(&self, key: &str, setting: &Setting, range: RangeInclusive<f64>) -> Result<f64> {
        let value = self.required(key, setting)?;
        let wanted = || format!("a number from {} to {}", range.start(), range.end());
        as_number(value)
            .filter(|number| range.contains(number))
            .ok_or_else(|| self.wrong(key, value, &wanted()))
    }

    fn count(&self, key: &str, setting: &Setting, most: f64) -> Result<u64> {
        let value = self.required(key, setting)?;
        as_number(value)
            .filter(|number| (1.0..=most).contains(number) && number.fract() == 0.0)
            .map(|number| number as u64)
            .ok_or_else(|| self.wrong(key, value, &format!("a whole number from 1 to {most}")))
    }

    fn required<'s>(&self, key: &str, setting: &'s Setting) -> Result<&'s Spanned<toml::Value>> {
        let missing = || self.error(None, &format!("{key} is missing"));
        setting.as_ref().ok_or_else(missing)
    }

    fn wrong(&self, key: &str, value: &Spanned<toml::Value>, wanted: &str) -> Error {
        self.error(Some(value.span()), &format!("{key} must be {wanted}"))
    }

    fn error(&self, span: Option<Range<usize>>, problem: &str) -> Error {
        let origin = self.origin;
        let Some(before) = span.and_then(|span| self.text.get(..span.start)) else {
            return Error::new(Code::BAD_FILE, format!("{origin}: {problem}")).hint(KEYS);
        };
        let index = before.matches('\n').count();
        let line = self.text.lines().nth(index).unwrap_or_default();
        let excerpt: String = line.trim().chars().take(100).collect();
        Error::new(Code::BAD_FILE, format!("{origin}:{}: {problem}", index + 1))
            .detail(format!("The line is: {excerpt}"))
            .hint(KEYS)
    }
}

fn as_number(value: &Spanned<toml::Value>) -> Option<f64> {
    let value = value.get_ref();
    value.as_float().or(value.as_integer().map(|n| n as f64))
}
