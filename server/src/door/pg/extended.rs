//! The messages of the extended query protocol.

use std::sync::Arc;

use bytes::Bytes;
use hmhybrid_value::{Code, Error};
use pgwire::messages::extendedquery::{BindComplete, CloseComplete, ParseComplete};

use super::{
    message::{Bind, Formats, Message, Object},
    prepared::{self, Bound, Origin, Portal, Prepared, Role},
    reply,
    session::{Handled, Session},
};
use crate::limits::{MAX_PREPARED, MAX_PREPARED_BYTES};

pub const STATEMENTS: usize = 0;
pub const PORTALS: usize = 1;

fn taken(code: Code, what: &str, name: &[u8]) -> Error {
    Error::new(
        code,
        format!(
            "{what} \"{}\" already exists",
            String::from_utf8_lossy(name)
        ),
    )
}

impl Session<'_> {
    /// `rest` are the messages that follow in the batch.
    pub async fn extended(
        &mut self,
        frame: &Bytes,
        message: Message<'_>,
        rest: &[Bytes],
    ) -> Handled {
        match message {
            Message::Parse { name, sql, types } => {
                Box::pin(self.parse(frame, name, sql, types, rest)).await
            }
            Message::Bind(bind) => self.bind(frame, &bind, rest).await,
            Message::Describe(Object::Statement, name) => {
                Box::pin(self.describe_statement(frame, name)).await
            }
            Message::Describe(Object::Portal, name) => self.describe_portal(frame, name).await,
            Message::Execute { portal, max_rows } => {
                self.execute(frame, portal, usize::try_from(max_rows).unwrap_or(0))
                    .await
            }
            Message::Close(object, name) => Box::pin(self.close(frame, object, name)).await,
            // Only large objects use it, but it could call anything.
            Message::FunctionCall => {
                Box::pin(self.approach(&["CALL"], &[], true)).await?;
                self.backend.queue(frame, true);
                self.drain().await.map(drop)
            }
            _ => Ok(()),
        }
    }

    pub fn hold(&mut self, kind: usize, bytes: usize) -> Handled {
        let count = [self.statements.len(), self.portals.len()][kind];
        let too_large =
            |held: [usize; 2]| held[STATEMENTS] + held[PORTALS] + bytes > MAX_PREPARED_BYTES;
        if too_large(self.held_bytes) {
            // The running total also counts portals that have since been closed or replaced.
            self.held_bytes[PORTALS] = self.portals.values().map(Portal::held_bytes).sum();
        }
        if count >= MAX_PREPARED || too_large(self.held_bytes) {
            return Err(Error::new(
                Code::LIMIT_EXCEEDED,
                "too many prepared statements or portals",
            )
            .detail(format!(
                "The limit is {MAX_PREPARED} of each, and {MAX_PREPARED_BYTES} bytes in all."
            ))
            .hint("Close those that are no longer needed.")
            .into());
        }
        self.held_bytes[kind] += bytes;
        Ok(())
    }

    pub fn forget_statement(&mut self, name: &[u8]) {
        if let Some((statement, _)) = self.statements.remove(name).filter(|_| !name.is_empty()) {
            self.held_bytes[STATEMENTS] -= statement.parse.len();
        }
    }

    /// Whether the door can describe a statement of this role by itself.
    async fn knows(&mut self, role: &Role) -> Handled<bool> {
        match role {
            Role::Control { control, .. } => {
                self.drain().await?;
                self.takes_control(*control, false).await
            }
            Role::Matched(found) if found.is_in_memory() => Ok(self
                .memory_environment()
                .await?
                .is_some_and(|environment| environment.names)),
            _ => Ok(false),
        }
    }

    async fn parse(
        &mut self,
        frame: &Bytes,
        name: &[u8],
        sql: &[u8],
        declared: Vec<u32>,
        rest: &[Bytes],
    ) -> Handled {
        if !name.is_empty() {
            // Should one of the queued statements fail, this one must not come to exist.
            self.catch_up().await?;
            if self.statements.contains_key(name) {
                self.check_alive()?;
                return Err(taken(Code::DUPLICATE_STATEMENT, "prepared statement", name).into());
            }
        }
        self.forget_statement(name);
        let role = match str::from_utf8(sql) {
            Ok(sql) => Role::of(self.engine, sql, &declared).await,
            Err(_) => Role::Other,
        };

        let known = self.knows(&role).await?;
        let outputs = match &role {
            Role::Matched(found) if known => Some(found.compiled.signature.outputs.clone()),
            _ => None,
        };
        self.statements_made += 1;
        let (id, sql) = (
            self.statements_made,
            String::from_utf8_lossy(sql).into_owned(),
        );
        // A copy, so as not to pin the whole buffer that it arrived in.
        let statement = Arc::new(Prepared {
            id,
            name: name.into(),
            parse: Bytes::copy_from_slice(frame),
            sql,
            declared,
            outputs,
        });
        let bound_next = |next: &Bytes| matches!(Message::decode(next), Ok(Message::Bind(bind)) if bind.statement.is_empty());
        if known {
            reply::put(self.out(), ParseComplete::new());
        } else if name.is_empty() && rest.first().is_some_and(bound_next) {
            self.parse_deferred = true;
        } else {
            self.approach_to_ask().await?;
            self.backend.ensure_prepared(&statement, true);
            self.drain().await?;
        }
        if !name.is_empty() {
            self.hold(STATEMENTS, frame.len())
                .inspect_err(|_| self.backend.closed.push(name.into()))?;
        }
        self.statements.insert(name.into(), (statement, role));
        Ok(())
    }

    /// The statement, matched again if its pattern has been planned again.
    async fn statement(&mut self, name: &[u8]) -> Handled<Option<(Arc<Prepared>, Role)>> {
        let Some((statement, role)) = self.statements.get_mut(name) else {
            // PostgreSQL's may be one that the client has replaced, or one of ours.
            if name.is_empty() {
                let message = "unnamed prepared statement does not exist";
                return Err(Error::new(Code::UNKNOWN_STATEMENT, message).into());
            }
            return Ok(None);
        };
        if let Role::Matched(old) = &*role
            && old.is_outdated()
        {
            let new = Box::pin(Role::of(self.engine, &statement.sql, &statement.declared)).await;
            if let Role::Matched(new) = &new {
                statement.check_outputs(&new.compiled.signature.outputs)?;
            }
            match &new {
                // The client sends values in the types that it was told, and only PostgreSQL knows
                // what it has told the client itself.
                Role::Matched(new)
                    if statement.outputs.is_none()
                        && new.compiled.signature.outputs != old.compiled.signature.outputs =>
                {
                    *role = Role::Other
                }
                Role::Matched(new) if new.param_types != old.param_types => *role = Role::Other,
                _ => *role = new,
            }
        }
        Ok(Some((statement.clone(), role.clone())))
    }

    async fn bind(&mut self, frame: &Bytes, bind: &Bind<'_>, rest: &[Bytes]) -> Handled {
        if !bind.portal.is_empty() {
            self.catch_up().await?;
            // A rollback to a savepoint, or SQL's CLOSE, frees the name of one that PostgreSQL has.
            if !matches!(
                self.portals.get(bind.portal),
                None | Some(Portal::Remote(_))
            ) {
                self.check_alive()?;
                return Err(taken(Code::DUPLICATE_PORTAL, "cursor", bind.portal).into());
            }
            self.hold(PORTALS, frame.len())?;
        }
        let (statement, role) = self.statement(bind.statement).await?.unzip();
        let local = match (&statement, role.filter(|_| !self.parse_deferred)) {
            (_, Some(Role::Control { control, has_modes }))
                if bind.values.is_empty() && self.takes_control(control, has_modes).await? =>
            {
                self.drain().await?;
                Some(Portal::Control(control))
            }
            (Some(statement), Some(Role::Matched(found))) => {
                let call = self
                    .memory_environment()
                    .await?
                    .and_then(|environment| prepared::call(&found, Some(bind), &environment));
                let origin = Origin::Bind(statement.clone(), frame.clone());
                call.map(|call| {
                    Portal::Ready(
                        Arc::new(Bound {
                            found,
                            formats: bind.result_formats.clone(),
                            origin,
                        }),
                        call,
                    )
                })
            }
            _ => None,
        };
        let portal = match local {
            Some(portal) => {
                reply::put(self.out(), BindComplete::new());
                portal
            }
            None => Box::pin(self.bind_on_backend(frame, statement, rest)).await?,
        };
        self.portals.insert(bind.portal.into(), portal);
        Ok(())
    }

    async fn describe_statement(&mut self, frame: &Bytes, name: &[u8]) -> Handled {
        let (statement, role) = self.statement(name).await?.unzip();
        // A failed transaction still describes a statement that returns no rows.
        let has_no_rows = |role: &Role| match role {
            Role::Control { .. } => true,
            Role::Matched(found) => found.compiled.signature.outputs.is_empty(),
            Role::Other => false,
        };
        match role {
            Some(role) if self.has_failed() && has_no_rows(&role) || self.knows(&role).await? => {
                self.drain().await?;
                let (params, outputs) = match &role {
                    Role::Matched(found) => (
                        &found.param_types[..],
                        &found.compiled.signature.outputs[..],
                    ),
                    _ => Default::default(),
                };
                reply::parameters(self.out(), params);
                reply::columns(self.out(), outputs, &Formats::default());
                Ok(())
            }
            _ => {
                self.approach_to_ask().await?;
                self.backend.queue_closes();
                statement
                    .iter()
                    .for_each(|statement| self.backend.ensure_prepared(statement, false));
                self.backend.queue(frame, true);
                self.drain().await.map(drop)
            }
        }
    }

    async fn close(&mut self, frame: &Bytes, object: Object, name: &[u8]) -> Handled {
        self.catch_up().await?;
        match object {
            Object::Statement => {
                let unknown = !self.statements.contains_key(name);
                self.forget_statement(name);
                if !name.is_empty() && (unknown || self.backend.prepared.contains_key(name)) {
                    self.backend.closed.push(name.into());
                }
                if self.backend.closed.len() > MAX_PREPARED / 100 {
                    self.backend.queue_closes();
                    self.drain().await?;
                }
            }
            Object::Portal => {
                // One that began here may have been run there since.
                if self.portals.remove(name).is_none() || self.tx.remote {
                    self.backend.queue(frame, true);
                    return Ok(());
                }
            }
        }
        reply::put(self.out(), CloseComplete::new());
        Ok(())
    }
}
