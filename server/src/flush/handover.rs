//! Replays an open transaction's writes and locks in a PostgreSQL transaction that takes it over.

use hmhybrid_value::Result;
use hmhybrid_wire::Connection;

use super::{net, statement::spell, target};
use crate::{
    journal::record::{Change, Flags, read_changes},
    plan::LockMode,
};

pub(super) fn statements<'c, 'a>(
    changes: &'c [Change<'a>],
) -> impl Iterator<Item = &'c [Change<'a>]> {
    changes.chunk_by(|_, next| !next.flags.has(Flags::FIRST))
}

/// `locked` has a record for each row that was locked and not written.
pub async fn hand_over(
    conn: &mut Connection,
    record: &[u8],
    locked: &[(LockMode, Vec<u8>)],
) -> Result<()> {
    let mut changes = Vec::new();
    locked
        .iter()
        .try_for_each(|(_, record)| read_changes(record, &mut changes))?;
    read_changes(record, &mut changes)?;
    let layouts: Vec<String> = target::layouts(&changes)
        .iter()
        .map(i64::to_string)
        .collect();
    let resolve = conn.home().sql(target::RESOLVE);
    let found = conn
        .query(&resolve, &[Some(&format!("{{{}}}", layouts.join(",")))])
        .await?;
    let targets = target::read(
        found.rows.into_iter().flatten().flatten().collect(),
        layouts.len(),
    )?;

    let (locks, writes) = changes.split_at(locked.len());
    let mut steps = Vec::new();
    for mode in [
        LockMode::KeyShare,
        LockMode::Share,
        LockMode::NoKeyUpdate,
        LockMode::Update,
    ] {
        let rows: Vec<Change<'_>> = locks
            .iter()
            .zip(locked)
            .filter(|(_, lock)| lock.0 == mode)
            .map(|(row, _)| *row)
            .collect();
        steps.extend(
            net::in_order(&rows)
                .into_iter()
                .map(|batch| (batch, Some(mode))),
        );
    }
    steps.extend(
        statements(writes)
            .flat_map(net::in_order)
            .map(|batch| (batch, None)),
    );
    for (batch, lock) in steps {
        for statement in spell(&batch, &targets[&batch.layout], lock)? {
            let params: Vec<&[u8]> = statement
                .arrays
                .iter()
                .map(|array| &array.bytes[..])
                .collect();
            conn.queue_binary(&statement.sql, &params)?;
        }
    }
    conn.queue_sync();
    conn.collect().await.map(drop)
}
