//! Fragments and large values as the catalog has them, and where the next one goes.

use std::collections::BTreeMap;
use std::sync::Arc;

use hmhybrid_scheduler::Device;
use hmhybrid_value::{Code, Error, Result};
use serde::{Deserialize, Serialize};

use super::{Column, Statistics, Table};
use crate::limits::MAX_FRAGMENTS;
use crate::pg::{Session, json, parse};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Object {
    pub id: i64,
    /// For a large value, the fragment that holds the rest of its row.
    pub fragment: Option<i64>,
    /// Where it was written.
    pub store: String,
    pub key: String,
    /// From 1, or 0 on a device without platters.
    pub platter: u32,
    /// In staged bytes, the one unit in which the scheduler measures both platters and the cache.
    pub position: u64,
    pub bytes: u64,
    pub sha256: String,
    pub rows: u64,
    pub staged_bytes: u64,
    pub shape_version: i32,
    /// By column id.
    pub statistics: BTreeMap<i32, Statistics>,
}

impl Object {
    /// A table's live fragments, oldest first.
    pub async fn fragments(session: &mut Session, table: &Table) -> Result<Vec<Arc<Object>>> {
        let sql = &session.home().sql(
            "SELECT * FROM hmhybrid.archive_object
                   WHERE table_id = $1 AND fragment IS NULL AND state = 'live' ORDER BY id",
        );
        let all = session.all(sql, &[&table.key()]).await?;
        Ok(all.into_iter().map(Arc::new).collect())
    }

    pub async fn check_room(session: &mut Session, table: &Table, adding: usize) -> Result<()> {
        let sql = &session.home().sql(
            "SELECT count(*) FROM hmhybrid.archive_object
                   WHERE table_id = $1 AND fragment IS NULL AND state = 'live'",
        );
        let count = session.value(sql, &[&table.key()]).await?;
        if parse::<usize>(&count.unwrap_or_default())? + adding <= MAX_FRAGMENTS {
            return Ok(());
        }
        let message = format!("table {} would have too many fragments", table.shape.name);
        Err(Error::new(Code::LIMIT_EXCEEDED, message)
            .detail(format!("The limit is {MAX_FRAGMENTS}."))
            .hint("Raise archive_fragment_size, and move more rows at a time."))
    }

    /// Records large values and, last, their fragment as pending.
    pub async fn announce(
        session: &mut Session,
        table: &Table,
        epoch: i64,
        mut objects: Vec<&mut Object>,
    ) -> Result<()> {
        let Some((fragment, large)) = objects.split_last_mut() else {
            return Ok(());
        };
        let sql = &session.home().sql(
            "
            INSERT INTO hmhybrid.archive_object (table_id, epoch, state, fragment, store, key,
                platter, position, bytes, sha256, rows, staged_bytes, shape_version, statistics)
            SELECT $1, $2, 'pending', fragment, store, key,
                platter, position, bytes, sha256, rows, staged_bytes, shape_version, statistics
            FROM json_populate_recordset(NULL::hmhybrid.archive_object, $3) RETURNING id",
        );
        let (table_id, epoch_text) = (table.key(), epoch.to_string());
        session.batch("BEGIN READ WRITE").await?;
        let record = json(&[&*fragment]);
        let id = session
            .value(sql, &[&table_id, &epoch_text, &record])
            .await?;
        fragment.id = parse(&id.unwrap_or_default())?;
        for value in &mut *large {
            value.fragment = Some(fragment.id);
        }
        let records = json(&large);
        session
            .run(sql, &[&table_id, &epoch_text, &records])
            .await?;
        session.check_epoch(epoch).await?;
        session.batch("COMMIT").await.map(drop)
    }

    /// Within a transaction, takes a fragment and its large values from one state to the next.
    /// Fails if somebody else has done so.
    pub async fn turn(&self, session: &mut Session, from: &str, to: &str) -> Result<()> {
        let lock = &session
            .home()
            .sql("SELECT state FROM hmhybrid.archive_object WHERE id = $1 FOR UPDATE");
        let id = self.id.to_string();
        if session.value(lock, &[&id]).await?.as_deref() != Some(from) {
            let message = format!("{} is no longer {from}", self.name());
            return Err(Error::new(Code::SERIALIZATION_FAILURE, message).hint("Retry."));
        }
        let sql = &session
            .home()
            .sql("UPDATE hmhybrid.archive_object SET state = $2 WHERE id = $1 OR fragment = $1");
        session.run(sql, &[&id, to]).await.map(drop)
    }

    pub fn name(&self) -> String {
        match self.fragment {
            None => format!("fragment {} ({})", self.id, self.key),
            Some(fragment) => format!("large value {} of fragment {fragment}", self.key),
        }
    }

    pub fn is_apart(&self, column: &Column) -> bool {
        (self.statistics.get(&column.id)).is_some_and(|statistics| statistics.apart)
    }

    /// Those that still hold.
    pub fn statistics_of(&self, column: &Column) -> Option<&Statistics> {
        let found = self.statistics.get(&column.id);
        found.filter(|found| !found.apart && self.shape_version >= column.ordered_since)
    }
}

/// The end of what has been written. Platters fill one after another, each from its start.
#[derive(Default, Deserialize)]
pub struct Shelf {
    platter: u32,
    position: u64,
    used_bytes: u64,
}

impl Shelf {
    pub async fn find(session: &mut Session) -> Result<Shelf> {
        let sql = &session.home().sql(
            "SELECT platter, max(position + staged_bytes) AS position, sum(bytes) AS used_bytes
                   FROM hmhybrid.archive_object
                   WHERE platter = (SELECT max(platter) FROM hmhybrid.archive_object) GROUP BY 1",
        );
        Ok(session.all(sql, &[]).await?.pop().unwrap_or_default())
    }

    /// Gives an object its platter, its position and its key, which ends in `name`.
    pub fn place(&mut self, object: &mut Object, name: &str, device: &Device) -> Result<()> {
        object.key = name.to_owned();
        if let Some(platters) = device.platters {
            if self.platter == 0 || self.used_bytes + object.bytes > platters.capacity_bytes {
                (self.platter, self.position, self.used_bytes) = (self.platter + 1, 0, 0);
            }
            if u64::from(self.platter) > platters.count || object.bytes > platters.capacity_bytes {
                let message = format!("device \"{}\" is full", device.name);
                return Err(Error::new(Code::parse("53100"), message)
                    .detail(format!("No platter has {} bytes free.", object.bytes))
                    .hint("Add platters to the profile that archive_device names."));
            }
            object.key = format!("platter-{:04}/{name}", self.platter);
        }
        (object.platter, object.position) = (self.platter, self.position);
        self.position += object.staged_bytes;
        self.used_bytes += object.bytes;
        Ok(())
    }
}
