//! The TOML file. Errors give a line number and never its text, which may hold a password.

use std::collections::HashMap;
use std::path::Path;

use hmhybrid_files::read_text;
use hmhybrid_value::{Code, Error, Result};
use toml::de::{DeTable, DeValue};

use super::Given;
use super::list::{self, Setting};
use crate::secret::is_secret;

pub fn read(path: &Path) -> Result<HashMap<&'static str, Given>> {
    let text = read_text(path)?;
    let origin = |offset: usize| {
        let line_ends = text.bytes().take(offset).filter(|&byte| byte == b'\n');
        format!("{}:{}", path.display(), line_ends.count() + 1)
    };
    let table = DeTable::parse(&text).map_err(|error| {
        Error::new(Code::BAD_FILE, format!("invalid TOML: {}", error.message()))
            .hint("Write one setting a line, with text in straight quotes: lease = \"3s\".")
            .context(origin(error.span().map_or(0, |span| span.start)))
    })?;

    let mut entries: Vec<_> = table.get_ref().iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    let mut settings = HashMap::new();
    for (key, value) in entries {
        let origin = origin(key.span().start);
        let setting = find(key.get_ref()).map_err(|error| error.context(&origin))?;
        let given = Given {
            values: values(setting, value.get_ref()).map_err(|error| error.context(&origin))?,
            origin,
            folder: path.parent().map(Path::to_owned).unwrap_or_default(),
        };
        settings.insert(setting.name, given);
    }
    Ok(settings)
}

fn find(key: &str) -> Result<&'static Setting> {
    if let Some(setting) = list::all().find(|setting| setting.name == key) {
        return Ok(setting);
    }
    let message = match is_secret(key) {
        true => "unknown setting".to_owned(),
        false => format!("unknown setting {key:?}"),
    };
    let names: Vec<_> = list::all().map(|setting| setting.name).collect();
    let hint = format!("The settings, in no [section], are {}.", names.join(", "));
    Err(Error::new(Code::BAD_FILE, message).hint(hint))
}

/// Spells the value as a flag would, so that one parser reads both.
fn values(setting: &Setting, value: &DeValue<'_>) -> Result<Vec<String>> {
    let spell = |value: &DeValue<'_>| match value {
        DeValue::String(text) => Ok(text.to_string()),
        DeValue::Integer(number) => Ok(number.to_string()),
        DeValue::Float(number) => Ok(number.to_string()),
        DeValue::Boolean(on) if setting.switch => Ok(on.to_string()),
        other => {
            let message = format!("{} cannot be a TOML {}", setting.name, other.type_str());
            let hint = match setting.list {
                true => "Give a string, or an array of strings.",
                false => "Give one value, in quotes.",
            };
            Err(Error::new(Code::BAD_FILE, message).hint(hint))
        }
    };
    match value {
        DeValue::Array(items) if setting.list => items.iter().map(|v| spell(v.get_ref())).collect(),
        _ => Ok(vec![spell(value)?]),
    }
}
