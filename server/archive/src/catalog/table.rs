//! Finds a table, and keeps its stored shape up to date.

use std::sync::Arc;

use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::Home;
use serde::Deserialize;

use super::shape::{Column, Shape, Sighting};
use crate::limits::MAX_TRIES;
use crate::pg::{EXACT, Session, USUAL, first_cell, json, parse};

#[derive(Clone, Debug, PartialEq)]
pub struct Table {
    /// `None` if the archive has never had to do with it.
    pub id: Option<i64>,
    pub shape: Arc<Shape>,
    pub traits: Traits,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Traits {
    pub is_table: bool,
    /// PostgreSQL's own, or the server's.
    pub is_internal: bool,
    pub is_child: bool,
    /// Children by inheritance, or foreign partitions.
    pub has_odd_children: bool,
    /// Row security applies to the server's role.
    pub is_secured: bool,
    /// A parent or a child that has archived rows.
    pub archived_kin: Option<String>,
}

#[derive(Deserialize)]
struct Found {
    id: Option<i64>,
    stored: Option<Shape>,
    traits: Traits,
    #[serde(flatten)]
    now: Sighting,
}

impl Table {
    /// Takes a name as SQL would.
    pub async fn named(session: &mut Session, name: &str) -> Result<Table> {
        let oid = session
            .value("SELECT $1::text::regclass::oid", &[name])
            .await;
        let oid = oid.map_err(|error| {
            error.hint("Name the table as SQL would, with its schema and quotes if it needs them.")
        })?;
        Table::current(session, parse(&oid.unwrap_or_default())?).await
    }

    /// Outside a transaction. Stores the shape if it has changed.
    pub async fn current(session: &mut Session, oid: u32) -> Result<Table> {
        for _ in 0..MAX_TRIES {
            let (table, stored_version) = Table::look(session, oid).await?;
            if table.id.is_none()
                || table.shape.version == stored_version
                || table.store(session, &table.shape, stored_version).await?
            {
                return Ok(table);
            }
        }
        Err(keeps_changing())
    }

    /// Enters it in the catalog, unless it is there.
    pub async fn enrol(self, session: &mut Session) -> Result<Table> {
        if self.id.is_some() {
            return Ok(self);
        }
        let sql = &session.home().sql(
            "INSERT INTO hmhybrid.archive_table (rel, shape) VALUES ($1::oid, $2)
                   ON CONFLICT DO NOTHING",
        );
        let (oid, shape) = (self.shape.oid, json(&*self.shape));
        session.batch("BEGIN READ WRITE").await?;
        session.run(sql, &[&oid.to_string(), &shape]).await?;
        session.batch("COMMIT").await?;
        Table::current(session, oid).await
    }

    /// Whether it is still as it was. That stays so for a transaction that has locked it.
    pub async fn is_unchanged(&self, session: &mut Session) -> Result<bool> {
        Ok(Table::look(session, self.shape.oid).await?.0 == *self)
    }

    /// Locks it and begins a snapshot. False, with no transaction left open, if it has changed.
    pub async fn begin_snapshot(&self, session: &mut Session) -> Result<bool> {
        let name = &self.shape.name;
        let begin =
            format!("BEGIN ISOLATION LEVEL REPEATABLE READ; LOCK {name} IN ACCESS SHARE MODE");
        session.batch(&begin).await?;
        match self.is_unchanged(session).await? {
            true => Ok(true),
            false => session.batch("ROLLBACK").await.map(|_| false),
        }
    }

    /// Replaces the stored shape, if that still has version `replaces`.
    pub async fn store(&self, session: &mut Session, shape: &Shape, replaces: i32) -> Result<bool> {
        let sql = &session.home().sql(
            "UPDATE hmhybrid.archive_table SET shape = $2
                   WHERE id = $1 AND shape->>'version' = $3",
        );
        let (id, shape, replaces) = (self.key(), json(shape), replaces.to_string());
        session.batch("BEGIN READ WRITE").await?;
        let stored = session.run(sql, &[&id, &shape, &replaces]).await?;
        session.batch("COMMIT").await?;
        Ok(stored.affected() == 1)
    }

    /// Also returns the version of the stored shape.
    async fn look(session: &mut Session, oid: u32) -> Result<(Table, i32)> {
        let query = session.home().sql(include_str!("table.sql"));
        let query = query
            .replace(":any_home", Home::ANY)
            .replace(":table", &oid.to_string());
        let mut results = session.batch(&format!("{EXACT}; {query}; {USUAL}")).await?;
        results.retain(|result| !result.columns.is_empty());
        let Some(found) = results.pop().and_then(first_cell) else {
            let message = format!("the table with oid {oid} does not exist");
            return Err(Error::new(Code::parse("42P01"), message));
        };
        let found: Found = parse(&found)?;
        let stored = found.stored.unwrap_or_default();
        let table = Table {
            id: found.id,
            shape: Arc::new(stored.advance(found.now)),
            traits: found.traits,
        };
        Ok((table, stored.version))
    }

    /// Its id as a parameter. One that the catalog lacks matches nothing.
    pub fn key(&self) -> String {
        self.id.unwrap_or(0).to_string()
    }

    /// Takes a name as SQL would.
    pub async fn column_named(&self, session: &mut Session, name: &str) -> Result<&Column> {
        let sql = "SELECT parts[1]::name FROM parse_ident($1) parts WHERE cardinality(parts) = 1";
        let plain = session.value(sql, &[name]).await?.unwrap_or_default();
        self.shape.column(&plain).ok_or_else(|| {
            let message = format!("table {} has no column {name}", self.shape.name);
            Error::new(Code::parse("42703"), message)
        })
    }

    /// Fails if reading its own rows and fragments would not give all its rows, or give too many.
    pub fn check_readable(&self, has_fragments: bool) -> Result<()> {
        let traits = &self.traits;
        let (reason, hint) = if !traits.is_table {
            ("it is not a table".into(), "Name the table itself.")
        } else if let Some(kin) = &traits.archived_kin {
            let hint = "Name that table instead, with a condition, or restore its rows.";
            (format!("its relative {kin} has archived rows"), hint)
        } else if traits.is_secured && has_fragments {
            let hint = "Run the server as the table's owner, without FORCE ROW LEVEL SECURITY.";
            (
                "its row security cannot apply to archived rows".into(),
                hint,
            )
        } else {
            return Ok(());
        };
        Err(self.refusal(&reason).hint(hint))
    }

    pub fn refusal(&self, reason: &str) -> Error {
        let message = format!("the archive cannot use {}: {reason}", self.shape.name);
        Error::new(Code::NOT_SUPPORTED, message)
    }
}

pub fn keeps_changing() -> Error {
    let message = "the definition of the table kept changing";
    Error::new(Code::SERIALIZATION_FAILURE, message).hint("Retry once the DDL has ended.")
}
