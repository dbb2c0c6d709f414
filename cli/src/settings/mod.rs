//! Settings, each from a flag, else from `HMHYBRID_<NAME>`, else from the TOML file.
//!
//! Invariant: no message quotes a database URL, whichever setting it was given for.

mod archive;
mod file;
mod list;
mod operations;

use std::collections::HashMap;
use std::env;
use std::path::PathBuf;

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};
use hmhybrid_server::Settings;
use hmhybrid_value::{Code, Error, Result};
use tracing::level_filters::LevelFilter;

pub use self::list::size;
use self::list::{DATABASE_URL, Setting};
use crate::log::Format;
use crate::secret::is_secret;

const CONFIG: &str = "config";
const CONFIG_VARIABLE: &str = "HMHYBRID_CONFIG";

pub struct Config {
    /// Without its patterns, which only `serve` reads.
    pub server: Settings,
    pub patterns: Vec<PathBuf>,
    pub log: LevelFilter,
    pub log_format: Format,
}

impl Default for Config {
    fn default() -> Config {
        Config {
            server: Settings::new(""),
            patterns: Vec::new(),
            log: LevelFilter::INFO,
            log_format: Format::Text,
        }
    }
}

/// What one source says about one setting.
#[derive(Clone)]
struct Given {
    values: Vec<String>,
    /// The flag, the variable, or `file:line`.
    origin: String,
    /// What a relative path starts from.
    folder: PathBuf,
}

/// The settings that a command takes, with what its command line says about them.
pub struct Flags {
    config_file: Option<PathBuf>,
    settings: Vec<(&'static Setting, Option<Given>)>,
}

impl Flags {
    pub fn resolve(&self) -> Result<Config> {
        let mut in_file = match self.config_file()? {
            Some(path) => file::read(&path)?,
            None => HashMap::new(),
        };
        let mut config = Config::default();
        for (setting, flag) in &self.settings {
            let given = match flag {
                Some(flag) => Some(flag.clone()),
                None => variable(&setting.variable())?.or_else(|| in_file.remove(setting.name)),
            };
            if let Some(given) = given {
                apply(setting, &given, &mut config)?;
            }
        }
        if config.server.database_url.is_empty() {
            return Err(Error::new(Code::INVALID_PARAMETER, "no database is given").hint(
                "Set HMHYBRID_DATABASE_URL, --database-url, or database_url in the --config file, \
                 as in postgres://user@host/database.",
            ));
        }
        Ok(config)
    }

    fn config_file(&self) -> Result<Option<PathBuf>> {
        let from_variable = || env::var_os(CONFIG_VARIABLE).filter(|path| !path.is_empty());
        let path = self.config_file.clone();
        let path = path.or_else(|| from_variable().map(PathBuf::from));
        match path {
            Some(path) if is_secret(&path.to_string_lossy()) => Err(misplaced_url(CONFIG)),
            path => Ok(path),
        }
    }
}

/// An empty variable counts as unset, which is how container tools pass on a missing one.
fn variable(name: &str) -> Result<Option<Given>> {
    match env::var(name) {
        Ok(value) if !value.trim().is_empty() => Ok(Some(Given {
            values: vec![value],
            origin: name.to_owned(),
            folder: PathBuf::new(),
        })),
        Err(env::VarError::NotUnicode(_)) => {
            let message = format!("{name} is not valid UTF-8");
            Err(Error::new(Code::INVALID_PARAMETER, message).hint("Set it again, in UTF-8."))
        }
        _ => Ok(None),
    }
}

fn apply(setting: &Setting, given: &Given, config: &mut Config) -> Result<()> {
    let name = setting.name;
    for value in &given.values {
        if name != DATABASE_URL && is_secret(value) {
            return Err(misplaced_url(name).context(&given.origin));
        }
        (setting.apply)(config, value.trim(), &given.folder).map_err(|hint| {
            Error::new(Code::INVALID_PARAMETER, format!("invalid {name} {value:?}"))
                .hint(hint)
                .context(&given.origin)
        })?;
    }
    Ok(())
}

fn misplaced_url(name: &str) -> Error {
    let message = format!("{name} was given a database URL");
    Error::new(Code::INVALID_PARAMETER, message).hint("Give it as database_url.")
}

/// [`Flags`] for clap: all the settings, or only those that matter without a server.
pub struct FlagsFor<const SERVE: bool>(pub Flags);

pub type ServeFlags = FlagsFor<true>;
pub type OfflineFlags = FlagsFor<false>;

impl<const SERVE: bool> FlagsFor<SERVE> {
    fn settings() -> impl Iterator<Item = &'static Setting> {
        list::all().filter(|setting| SERVE || setting.offline)
    }
}

impl<const SERVE: bool> clap::Args for FlagsFor<SERVE> {
    fn augment_args(command: Command) -> Command {
        let config = Arg::new(CONFIG)
            .long(CONFIG)
            .value_name("FILE")
            .value_parser(value_parser!(PathBuf))
            .help("A TOML file of settings");
        command
            .args(Self::settings().map(flag))
            .arg(config)
            .after_help(
                "A flag such as --database-url overrides the variable HMHYBRID_DATABASE_URL,\n\
                 which overrides the key database_url in the --config file.",
            )
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

fn flag(setting: &Setting) -> Arg {
    let help = match setting.default {
        Some(default) => format!(
            "{} [default: {}]",
            setting.help,
            default(&Config::default())
        ),
        None => setting.help.to_owned(),
    };
    let action = match setting.list {
        true => ArgAction::Append,
        false => ArgAction::Set,
    };
    let flag = Arg::new(setting.name)
        .long(setting.flag())
        .value_name(setting.value_name)
        .action(action)
        .help(help);
    match setting.switch {
        true => flag.num_args(0..=1).default_missing_value("on"),
        false => flag,
    }
}

impl<const SERVE: bool> clap::FromArgMatches for FlagsFor<SERVE> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = |setting: &Setting| {
            Some(Given {
                values: matches.get_many(setting.name)?.cloned().collect(),
                origin: format!("--{}", setting.flag()),
                folder: PathBuf::new(),
            })
        };
        Ok(FlagsFor(Flags {
            config_file: matches.get_one(CONFIG).cloned(),
            settings: Self::settings().map(|s| (s, given(s))).collect(),
        }))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}
