//! Why rows may not leave their table, or come back.

use hmhybrid_value::{Code, Error, Result};
use serde::Deserialize;

use super::LEAVING;
use crate::catalog::Table;
use crate::pg::Session;

/// The table and its partitions, given its oid as `$1`.
const FAMILY: &str = "(SELECT $1::oid UNION SELECT relid FROM pg_partition_tree($1::oid))";

#[derive(Clone, Copy)]
pub enum Change {
    Delete,
    Insert,
}

/// Fails unless the change would affect just the rows themselves.
pub async fn check_table(session: &mut Session, table: &Table, change: Change) -> Result<()> {
    table.check_readable(true)?;
    let traits = &table.traits;
    if let Change::Delete = change {
        if traits.is_internal {
            return Err(table.refusal("it belongs to PostgreSQL or to hmhybrid"));
        } else if table.shape.columns.is_empty() {
            return Err(table.refusal("it has no columns"));
        } else if traits.is_child {
            return Err(table
                .refusal("it is a partition, or inherits")
                .hint("For a partition, name its root table, with a condition."));
        } else if traits.has_odd_children {
            return Err(table.refusal("it has children that are not ordinary partitions"));
        }
    }
    // The bits of pg_trigger.tgtype, and the values of pg_rewrite.ev_type.
    let (verb, bit, event) = match change {
        Change::Delete => ("DELETE", "8", "4"),
        Change::Insert => ("INSERT", "4", "3"),
    };
    let home = session.home();
    let sql = format!(
        "SELECT format('trigger %I', tgname) FROM pg_trigger
         WHERE tgrelid IN {FAMILY} AND NOT tgisinternal AND tgenabled <> 'D' AND tgtype & $2::int <> 0
           AND tgfoid NOT IN ('{home}.guard'::regproc, '{home}.capture'::regproc)
         UNION ALL
         SELECT format('rule %I', rulename) FROM pg_rewrite
         WHERE ev_class = $1 AND ev_enabled <> 'D' AND ev_type::text = $3"
    );
    let oid = table.shape.oid.to_string();
    match session.value(&sql, &[&oid, bit, event]).await? {
        None => Ok(()),
        Some(what) => Err(table
            .refusal(&format!(
                "its {what} would take this for an ordinary {verb}"
            ))
            .hint("Disable it with ALTER TABLE for the time being.")),
    }
}

/// Fails if a row that stays refers to one that is leaving, in `batch` or in any. Whatever the
/// foreign key's action, deleting that row would change or break the other. Within a transaction.
pub async fn check_references(
    session: &mut Session,
    table: &Table,
    batch: Option<u64>,
) -> Result<()> {
    #[derive(Deserialize)]
    struct Key {
        name: String,
        child: String,
        joined: String,
    }
    let sql = format!(
        "SELECT conname AS name, conrelid::regclass::text AS child,
            format('%s %s c JOIN %s %s p ON %s',
                CASE WHEN child.relkind = 'r' THEN 'ONLY' END, conrelid::regclass,
                CASE WHEN parent.relkind = 'r' THEN 'ONLY' END, confrelid::regclass,
                (SELECT string_agg(format('p.%I OPERATOR(%s.%s) c.%I %s',
                            p.attname, o.oprnamespace::regnamespace, o.oprname, c.attname,
                            'COLLATE ' || nullif(p.attcollation, 0)::regcollation), ' AND ')
                 FROM unnest(confkey, conkey, conpfeqop) k (referred, referring, operator)
                 JOIN pg_attribute p ON p.attrelid = confrelid AND p.attnum = referred
                 JOIN pg_attribute c ON c.attrelid = conrelid AND c.attnum = referring
                 JOIN pg_operator o ON o.oid = operator)) AS joined
         FROM pg_constraint
         JOIN pg_class child ON child.oid = conrelid JOIN pg_class parent ON parent.oid = confrelid
         WHERE contype = 'f' AND conparentid = 0 AND confrelid IN {FAMILY}"
    );
    let keys: Vec<Key> = session.all(&sql, &[&table.shape.oid.to_string()]).await?;
    let chosen = batch.map_or("batch >= 0".into(), |batch| format!("batch = {batch}"));
    for Key {
        name,
        child,
        joined,
    } in keys
    {
        // With row security off, a policy that would hide a row is an error instead.
        let sql = format!(
            "SET LOCAL row_security = off; SET LOCAL enable_nestloop = on;
             SELECT count(*) FROM {joined}
             JOIN {LEAVING} l ON l.rel = p.tableoid AND l.tid = p.ctid AND l.{chosen}
             WHERE NOT EXISTS (
                 SELECT FROM {LEAVING} WHERE rel = c.tableoid AND tid = c.ctid AND {chosen});
             SET LOCAL enable_nestloop = off"
        );
        let counted = session.batch(&sql).await?.into_iter();
        let count = counted.filter_map(crate::pg::first_cell).next();
        if let Some(count) = count.filter(|count| count != "0") {
            let table = &table.shape.name;
            let message = format!("rows of {table} are still referenced from table {child}");
            return Err(Error::new(Code::FOREIGN_KEY_VIOLATION, message)
                .detail(format!(
                    "Foreign key \"{name}\" has {count} such references."
                ))
                .hint(
                    "Archive or delete the rows that refer to them first, or narrow the condition.",
                )
                .table(child)
                .constraint(name));
        }
    }
    Ok(())
}
