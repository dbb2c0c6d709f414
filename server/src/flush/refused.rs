//! Acknowledged transactions that PostgreSQL would not take, kept in `hmhybrid.refused`.

use std::collections::BTreeSet;

use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::Home;
use sqlx::{PgConnection, postgres::types::Oid};

use super::replay::{Entry, Refused, replay};
use crate::{
    journal::record::{VERSION, check_version},
    postgres::{at, pg_error},
    schema::TableOid,
    store::CommitSeq,
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Refusal {
    pub transactions: u64,
    /// The tables that lack those transactions, and can give no right answer until they have them.
    pub tables: BTreeSet<TableOid>,
    pub table_names: Vec<String>,
    pub cause: String,
}

impl Refusal {
    pub fn error(&self) -> Error {
        let (count, tables) = (self.transactions, self.table_names.join(", "));
        Error::new(
            Code::WRONG_STATE,
            format!("PostgreSQL refuses acknowledged writes to {tables}"),
        )
        .detail(format!(
            "{count} transactions are set aside: {}.",
            self.cause
        ))
        .hint(
            "Undo the change to the table directly in PostgreSQL; the writes are retried. \
             `hmhybrid refused` lists, exports or discards them.",
        )
    }

    /// An error unless every acknowledged write is on its way to its table.
    pub fn check(&self) -> Result<()> {
        if self.transactions == 0 {
            Ok(())
        } else {
            Err(self.error())
        }
    }
}

pub async fn summary(conn: &mut PgConnection, home: Home) -> Result<Refusal> {
    let query = sqlx::query_as(at(
        home,
        "SELECT (SELECT count(*) FROM hmhybrid.refused),
                coalesce((SELECT cause FROM hmhybrid.refused ORDER BY seq LIMIT 1), ''),
                coalesce(array_agg(t::oid), '{}'), coalesce(array_agg(t::text), '{}')
         FROM (SELECT DISTINCT unnest(tables) t FROM hmhybrid.refused) s",
    ));
    let (count, cause, oids, table_names): (i64, String, Vec<Oid>, Vec<String>) =
        query.fetch_one(conn).await.map_err(pg_error)?;
    let tables = oids.into_iter().map(|oid| TableOid(oid.0)).collect();
    Ok(Refusal {
        transactions: count as u64,
        tables,
        table_names,
        cause,
    })
}

pub async fn keep(conn: &mut PgConnection, home: Home, refused: &[Refused<'_>]) -> Result<()> {
    let (mut seqs, mut records, mut tables, mut causes) = (vec![], vec![], vec![], vec![]);
    for Refused {
        entry,
        tables: oids,
        cause,
    } in refused
    {
        let oids: Vec<String> = oids.iter().map(|oid| oid.0.to_string()).collect();
        seqs.push(entry.seq.0 as i64);
        records.push(entry.record);
        tables.push(format!("{{{}}}", oids.join(",")));
        causes.push(
            cause
                .as_ref()
                .map_or("it follows a refused transaction", |e| &e.message),
        );
    }
    let query = sqlx::query(at(
        home,
        "INSERT INTO hmhybrid.refused (seq, version, record, tables, cause)
         SELECT unnest($1), $2, unnest($3), unnest($4)::regclass[], unnest($5)
         ON CONFLICT (seq) DO UPDATE SET cause = excluded.cause
         WHERE refused.cause <> excluded.cause",
    ));
    let query = query
        .bind(seqs)
        .bind(VERSION)
        .bind(records)
        .bind(tables)
        .bind(causes);
    query.execute(conn).await.map(drop).map_err(pg_error)
}

/// Applies those that PostgreSQL takes by now.
pub async fn retry(conn: &mut PgConnection, home: Home) -> Result<()> {
    let query = sqlx::query_as(at(
        home,
        "SELECT seq, version, record FROM hmhybrid.refused ORDER BY seq",
    ));
    let rows: Vec<(i64, i16, Vec<u8>)> = query.fetch_all(&mut *conn).await.map_err(pg_error)?;
    let mut entries = Vec::new();
    for (seq, version, record) in &rows {
        check_version(*version)?;
        entries.push(Entry {
            seq: CommitSeq(*seq as u64),
            record,
        });
    }
    let refused = replay(conn, home, &entries, BTreeSet::new()).await?;
    keep(conn, home, &refused).await?;
    let left: Vec<i64> = refused
        .iter()
        .map(|refused| refused.entry.seq.0 as i64)
        .collect();
    let query = sqlx::query(at(
        home,
        "DELETE FROM hmhybrid.refused WHERE seq <> ALL ($1)",
    ))
    .bind(left);
    query.execute(conn).await.map(drop).map_err(pg_error)
}
