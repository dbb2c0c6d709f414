//! `release` and `uninstall`, which work on the database while no server runs.

use std::io;

use hmhybrid_server::{Released, Settings};
use serde_json::json;

use crate::failure::Outcome;
use crate::log;
use crate::output::{Output, count};
use crate::settings::Flags;

pub async fn release(flags: &Flags, out: &mut Output) -> Outcome {
    let released = hmhybrid_server::release_group(&prepare(flags)?).await?;
    Ok(print(&released, out)?)
}

pub async fn uninstall(flags: &Flags, out: &mut Output) -> Outcome {
    let settings = prepare(flags)?;
    let released = hmhybrid_server::uninstall_group(&settings).await?;
    print(&released, out)?;
    if !out.is_json() {
        let group = settings.group.as_deref().unwrap_or("default");
        out.line(&format!(
            "Nothing of hmhybrid's group \"{group}\" is left in the database."
        ))?;
    }
    Ok(())
}

/// Starts the log, and returns the settings that name the database and the group.
pub fn prepare(flags: &Flags) -> Outcome<Settings> {
    let config = flags.resolve()?;
    log::start(config.log, config.log_format);
    Ok(config.server)
}

fn print(released: &Released, out: &mut Output) -> io::Result<()> {
    let (transactions, tables) = (released.transactions, &released.tables);
    if out.is_json() {
        return out.object(&json!({ "transactions": transactions, "tables": tables }));
    }
    let applied = count(transactions, "transaction");
    out.line(&format!("Applied {applied} from the journal."))?;
    match tables.is_empty() {
        true => out.line("No table had triggers to lift."),
        false => out.line(&format!("Lifted the triggers of {}.", tables.join(", "))),
    }
}
