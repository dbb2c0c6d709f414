//! Reads one table's definition.

use std::collections::HashMap;

use hmhybrid_value::{Result, Type, Typmod};
use hmhybrid_wire::Home;
use serde::Deserialize;
use sqlx::{PgConnection, postgres::types::Oid};

use super::{
    catalog::{altered, fingerprints},
    from_json, pg_error,
};
use crate::{
    limits::MAX_OWNED_COLUMNS,
    row::Layout,
    schema::{
        Check, CollationOid, ColumnDef, ColumnId, DiskIndex, ForeignKey, IndexPart, Shape,
        TableDef, TableOid, TypeDef,
    },
};

#[derive(Deserialize)]
struct Found {
    name: String,
    schema: String,
    sql_name: String,
    estimated_rows: u64,
    columns: Vec<FoundColumn>,
    indexes: Vec<FoundIndex>,
    checks: Vec<Check>,
    foreign_keys: Vec<ForeignKey>,
    uncacheable: Option<String>,
    unownable: Option<String>,
}

#[derive(Deserialize)]
struct FoundColumn {
    name: String,
    attnum: i16,
    r#type: u32,
    type_sql: String,
    typmod: i32,
    collation: u32,
    not_null: bool,
    generated: bool,
    default: Option<String>,
    array_type: u32,
    labels: Option<Vec<String>>,
    domain: Option<FoundDomain>,
}

#[derive(Deserialize)]
struct FoundDomain {
    oid: u32,
    name: String,
    typmod: i32,
    not_null: bool,
    checks: Vec<Check>,
}

#[derive(Deserialize)]
struct FoundIndex {
    name: String,
    primary: bool,
    unique: bool,
    plain_unique: bool,
    /// A column's number, or 0 and an expression.
    parts: Vec<(i16, String)>,
    key_parts: usize,
    predicate: Option<String>,
}

pub async fn table(conn: &mut PgConnection, oid: TableOid) -> Result<TableDef> {
    // The shape comes first: if DDL slips in between, the definition is found stale, not trusted.
    let fingerprint = fingerprints(conn, &[oid]).await?.remove(&oid);
    let query = sqlx::query_scalar(include_str!("table.sql"))
        .bind(Oid(oid.0))
        .bind(Home::ANY);
    let json: Option<String> = query.fetch_optional(conn).await.map_err(pg_error)?;
    let (fingerprint, json) = fingerprint
        .zip(json)
        .ok_or_else(|| altered(&oid.0.to_string()))?;
    Ok(define(oid, fingerprint.shape, from_json(&json)?))
}

fn column(found: FoundColumn, types: &mut HashMap<Type, TypeDef>) -> ColumnDef {
    let ty = Type::from_oid(found.r#type);
    if let Some(labels) = found.labels {
        types.insert(ty, TypeDef::Enum(labels.into()));
        types.insert(Type::Opaque(found.array_type), TypeDef::Enums(ty));
    }
    let domain = found.domain.map(
        |FoundDomain {
             oid,
             name,
             typmod,
             not_null,
             checks,
         }| {
            types.insert(
                Type::Opaque(oid),
                TypeDef::Domain {
                    name,
                    base: ty,
                    typmod: Typmod(typmod),
                    not_null,
                    checks,
                },
            );
            Type::Opaque(oid)
        },
    );
    ColumnDef {
        name: found.name,
        attnum: found.attnum,
        ty,
        type_sql: found.type_sql,
        domain,
        typmod: Typmod(found.typmod),
        collation: CollationOid(found.collation),
        not_null: found.not_null,
        default: found.default,
        generated: found.generated,
    }
}

fn define(oid: TableOid, shape: Shape, found: Found) -> TableDef {
    let mut types = HashMap::new();
    let columns: Vec<ColumnDef> = found
        .columns
        .into_iter()
        .map(|found| column(found, &mut types))
        .collect();
    let part = |(attnum, sql): (i16, String)| {
        columns
            .iter()
            .position(|column| column.attnum == attnum)
            .map_or(IndexPart::Expression(sql), IndexPart::Column)
    };
    let identifies = |&column: &ColumnId| {
        let ColumnDef {
            ty,
            not_null,
            generated,
            ..
        } = columns[column];
        not_null && !generated && (!ty.is_opaque() || types.contains_key(&ty))
    };

    let (mut indexes, mut primary_key, mut unownable) = (Vec::new(), Vec::new(), found.unownable);
    for FoundIndex {
        name,
        primary,
        unique,
        plain_unique,
        parts,
        key_parts,
        predicate,
    } in found.indexes
    {
        if unique && !plain_unique {
            unownable.get_or_insert(format!(
                "has the unique index \"{name}\", which memory cannot check"
            ));
        }
        let parts = parts.into_iter().map(part).collect();
        let index = DiskIndex {
            name,
            parts,
            key_parts,
            predicate,
            unique: plain_unique,
        };
        if let Some(key) = index
            .unique_columns()
            .filter(|key| key.iter().all(identifies))
            && (primary || primary_key.is_empty())
        {
            primary_key = key;
        }
        indexes.push(index);
    }
    if columns.len() > MAX_OWNED_COLUMNS {
        unownable.get_or_insert(format!("has over {MAX_OWNED_COLUMNS} columns"));
    }
    if columns.iter().all(|column| column.generated) {
        unownable.get_or_insert("has only generated columns".into());
    }
    TableDef {
        oid,
        name: found.name,
        schema: found.schema,
        sql_name: found.sql_name,
        shape,
        estimated_rows: found.estimated_rows,
        layout: Layout::new(&columns.iter().map(|column| column.ty).collect::<Vec<_>>()),
        columns,
        types,
        primary_key,
        checks: found.checks,
        indexes,
        foreign_keys: found.foreign_keys,
        uncacheable: found.uncacheable,
        unownable,
        write_through: false,
    }
}
