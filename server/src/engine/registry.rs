//! Adds and removes named statements.

use std::sync::Arc;

use hmhybrid_files::Pattern;
use hmhybrid_value::{Code, Error, Result};

use super::{Compiled, Compiler, Engine, StatementReport, memory::unknown_name};
use crate::{
    limits::MAX_PATTERNS,
    postgres::{Link, install, receipts},
};

fn from_file(name: &str) -> Error {
    Error::new(
        Code::DUPLICATE_STATEMENT,
        format!("statement \"{name}\" comes from the server's patterns file"),
    )
    .hint("Change it there, and restart the server.")
}

impl Engine {
    /// Takes the statements of the patterns file and those stored earlier, and loads their tables.
    /// `file` has the former if they have been admitted for this engine.
    pub async fn start(self: &Arc<Self>, file: Option<Vec<Arc<Compiled>>>) -> Result<()> {
        let link = &mut *self.admin.lock().await;
        let conn = link.get().await?;
        let home = self.epoch.home;
        receipts::each_key(conn, home, |key| self.keys.remember(key)).await?;
        let stored = install::stored_patterns(conn, home).await?;
        let mut session = self.errands.get().await?;
        let mut compiler = Compiler::new(&mut session, conn, &self.settings.write_through).await?;
        for (name, sql) in stored {
            let compiled = compiler.refresh(&name, &sql, false).await?;
            self.state.write().define(compiled);
        }
        let mut file = file.unwrap_or_default();
        for Pattern { name, sql, .. } in &self.settings.patterns[file.len()..] {
            file.push(compiler.refresh(name, sql, true).await?);
        }
        drop(session);
        for compiled in file {
            let mut state = self.state.write();
            if state
                .statements
                .get(&compiled.name)
                .is_some_and(|stored| stored.compiled.sql != compiled.sql)
            {
                tracing::warn!(
                    statement = compiled.name,
                    "the patterns file overrides a registered statement"
                );
            }
            state.define(compiled);
        }
        self.take_effect(link).await;
        for statement in self.list() {
            if let Some(reason) = statement.forwarded_because {
                tracing::info!(statement = statement.compiled.name, reason, "forwarded");
            }
        }
        Ok(())
    }

    /// A table that cannot be had now leaves its statements forwarded, and is tried again.
    async fn take_effect(self: &Arc<Self>, link: &mut Link) {
        if let Err(error) = self.reconcile(link).await {
            tracing::warn!(cause = error.message, "not every table is in memory yet");
        }
    }

    /// Adds all the patterns or none.
    pub async fn register(
        self: &Arc<Self>,
        patterns: &[Pattern],
        replace: bool,
        dry_run: bool,
    ) -> Result<Vec<StatementReport>> {
        let link = &mut *self.admin.lock().await;
        self.ready()?;
        self.check_names(patterns, replace, dry_run)?;
        link.revive().await;
        let admitted = async {
            let (conn, mut session) = (link.get().await?, self.pool.get().await?);
            let mut compiler =
                Compiler::new(&mut session, conn, &self.settings.write_through).await?;
            let compiled = compiler.admit(patterns, false).await?;
            if !dry_run {
                let texts: Vec<_> = patterns
                    .iter()
                    .map(|p| (p.name.as_str(), p.sql.as_str()))
                    .collect();
                install::store_patterns(conn, self.epoch.home, &texts).await?;
            }
            Ok(compiled)
        };
        let admitted = admitted.await;
        let admitted = link.settle(admitted)?;
        if dry_run {
            return Ok(admitted.into_iter().map(StatementReport::planned).collect());
        }
        for compiled in admitted {
            let mut state = self.state.write();
            if !state
                .statements
                .get(&compiled.name)
                .is_some_and(|old| old.compiled.from_file)
            {
                state.define(compiled);
            }
        }
        self.take_effect(link).await;
        let state = self.state.read();
        Ok(patterns
            .iter()
            .map(|pattern| (&state.statements[&pattern.name]).into())
            .collect())
    }

    fn check_names(&self, patterns: &[Pattern], replace: bool, dry_run: bool) -> Result<()> {
        let state = self.state.read();
        let mut total = state.patterns().count();
        for Pattern { name, sql, origin } in patterns {
            let placed = |error: Error| {
                if origin.is_empty() {
                    error
                } else {
                    error.context(origin)
                }
            };
            match state
                .statements
                .get(name)
                .map(|statement| &statement.compiled)
            {
                None => total += 1,
                Some(old) if dry_run || *old.sql == **sql => {}
                Some(old) if old.from_file => return Err(placed(from_file(name))),
                Some(_) if replace => {}
                Some(_) => {
                    let message =
                        format!("statement \"{name}\" is already registered with other SQL");
                    return Err(placed(Error::new(Code::DUPLICATE_STATEMENT, message))
                        .hint("Choose another name, or ask to replace it (`--replace`)."));
                }
            }
        }
        if total > MAX_PATTERNS {
            return Err(Error::new(Code::LIMIT_EXCEEDED, "too many statements")
                .detail(format!(
                    "There would be {total}; the limit is {MAX_PATTERNS}."
                ))
                .hint("Unregister some, or use parameters in place of literals."));
        }
        Ok(())
    }

    /// Removes all the statements or none.
    pub async fn unregister(self: &Arc<Self>, names: &[String]) -> Result<()> {
        let link = &mut *self.admin.lock().await;
        self.ready()?;
        for name in names {
            match self.state.read().statements.get(name) {
                None => return Err(unknown_name(name)),
                Some(statement) if statement.compiled.from_file => return Err(from_file(name)),
                Some(_) => {}
            }
        }
        link.revive().await;
        let forgotten =
            async { install::forget_patterns(link.get().await?, self.epoch.home, names).await }
                .await;
        link.settle(forgotten)?;
        for name in names {
            self.state.write().undefine(name);
        }
        self.take_effect(link).await;
        Ok(())
    }
}
