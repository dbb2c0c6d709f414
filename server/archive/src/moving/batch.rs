//! Reads the rows of one batch, and makes a fragment and large values of them.

use std::collections::BTreeMap;

use bytes::Bytes;
use hmhybrid_value::{Result, Type};
use hmhybrid_wire::{Column as Output, Event};

use super::LEAVING;
use crate::Archive;
use crate::catalog::{Column, Object, Shelf, Statistics, Table};
use crate::fragment::{Cells, Encoding, Field, Fragment, encode};
use crate::pg::{EXACT, Session, commas};
use crate::store::checksum;

pub struct Batch {
    table: Table,
    outputs: Vec<Output>,
    cells: Vec<Cells>,
    /// By the column's place, where only PostgreSQL knows the order.
    bounds: BTreeMap<usize, [String; 2]>,
    pub rows: usize,
}

/// An object that is yet to be written.
pub struct Parcel {
    pub object: Object,
    pub contents: Fragment,
    pub bytes: Bytes,
}

/// SQL that is true of row `t` of the table if it is the version that `l` lists for the batch.
/// Its first term lets PostgreSQL go straight to the rows.
pub fn is_listed(batch: u64) -> String {
    format!(
        "t.ctid = ANY (ARRAY(SELECT tid FROM {LEAVING} WHERE batch = {batch}))
         AND l.batch = {batch} AND l.rel = t.tableoid AND l.tid = t.ctid AND l.version = t.xmin"
    )
}

impl Batch {
    /// Leaves out rows that have changed since they were listed. `None` if the table has.
    pub async fn read(session: &mut Session, table: &Table, batch: u64) -> Result<Option<Batch>> {
        let (name, columns) = (&table.shape.name, &table.shape.columns);
        if !table.begin_snapshot(session).await? {
            return Ok(None);
        }
        let rows = format!("FROM {name} t, {LEAVING} l WHERE {}", is_listed(batch));
        session.batch(&unlist(batch, &rows)).await?;
        session.batch(EXACT).await?;

        let list = commas(columns.iter().map(|c| format!("t.{}", c.sql_name())));
        session.queue_query(&format!("SELECT {list} {rows} ORDER BY l.place"), &[], &[])?;
        session.queue_sync();
        let mut read = Batch {
            table: table.clone(),
            outputs: Vec::new(),
            cells: vec![Cells::default(); columns.len()],
            bounds: BTreeMap::new(),
            rows: 0,
        };
        loop {
            match session.next().await? {
                Event::Columns(outputs) => read.outputs = outputs,
                Event::Row(row) => {
                    let pairs = read.cells.iter_mut().zip(row.cells()?);
                    pairs.for_each(|(cells, cell)| cells.push(cell));
                    read.rows += 1;
                }
                Event::Failed(error) => return Err(error),
                Event::Ready(_) => break,
                _ => {}
            }
        }
        read.ask_bounds(session, &rows).await?;
        session.batch("COMMIT").await.map(|_| Some(read))
    }

    async fn ask_bounds(&mut self, session: &mut Session, rows: &str) -> Result<()> {
        let columns = &self.table.shape.columns;
        let is_asked = |&at: &usize| {
            let is_short = self.cells[at]
                .iter()
                .flatten()
                .all(Statistics::can_be_bound);
            let is_text = Type::from_oid(self.outputs[at].type_oid).is_text();
            is_short && (is_text || columns[at].seen.type_kind == 'e')
        };
        // A result can have only so many columns, and the table may have nearly as many.
        let asked: Vec<usize> = (0..columns.len()).filter(is_asked).collect();
        for asked in asked.chunks(columns.len().div_ceil(2).max(64)) {
            let both = |&at: &usize| format!("min(t.{0}), max(t.{0})", columns[at].sql_name());
            let sql = format!("SELECT {} {rows}", commas(asked.iter().map(both)));
            let mut found = session.run(&sql, &[]).await?.rows.into_iter().flatten();
            for &at in asked {
                let both = found.next().flatten().zip(found.next().flatten());
                self.bounds.extend(both.map(|both| (at, both.into())));
            }
        }
        Ok(())
    }

    /// Returns the large values, and last the fragment.
    pub fn pack(mut self, archive: &Archive, shelf: &mut Shelf) -> Result<Vec<Parcel>> {
        let table = &self.table;
        let mut parcels = Vec::new();
        let mut wrap = |contents: Fragment, encodings: &[Encoding], kind: &str| -> Result<String> {
            let bytes = encode(&contents, encodings)?;
            let mut object = Object {
                store: archive.store.location.clone(),
                bytes: bytes.len() as u64,
                sha256: checksum(&bytes),
                rows: contents.rows as u64,
                staged_bytes: contents.staged_bytes(),
                shape_version: table.shape.version,
                ..Object::default()
            };
            let name = format!(
                "table-{}/{kind}{}.parquet",
                table.key(),
                uuid::Uuid::new_v4()
            );
            shelf.place(&mut object, &name, &archive.device)?;
            let key = object.key.clone();
            parcels.push(Parcel {
                object,
                contents,
                bytes,
            });
            Ok(key)
        };
        let fragment = |rows, fields| Fragment {
            table: table.shape.name.clone(),
            rows,
            fields,
        };
        let (mut fields, mut encodings, mut statistics) = (Vec::new(), Vec::new(), BTreeMap::new());
        let columns = table.shape.columns.iter().zip(&self.outputs);
        for (at, ((column, output), cells)) in columns.zip(self.cells).enumerate() {
            let encoding = Encoding::natural(output.type_oid, output.origin.typmod);
            let mut known = Statistics::of(&cells, output.type_oid, self.bounds.remove(&at));
            let is_large = |text: &&str| {
                can_be_apart(column) && text.len() as u64 >= archive.settings.large_value_bytes
            };
            let mut field = field_of(column, cells);
            if field.cells.iter().flatten().any(|text| is_large(&text)) {
                let mut keys = Cells::default();
                for cell in field.cells.iter() {
                    let alone =
                        |text| fragment(1, vec![field_of(column, Cells::from_iter([Some(text)]))]);
                    let key = cell
                        .filter(is_large)
                        .map(|text| wrap(alone(text), &[encoding], "large/"));
                    keys.push(key.transpose()?.as_deref());
                }
                let small = field
                    .cells
                    .iter()
                    .map(|cell| cell.filter(|text| !is_large(text)));
                (field.cells, field.apart, known.apart) = (small.collect(), Some(keys), true);
            }
            fields.push(field);
            encodings.push(encoding);
            statistics.insert(column.id, known);
        }
        wrap(fragment(self.rows, fields), &encodings, "")?;
        if let Some(last) = parcels.last_mut() {
            last.object.statistics = statistics;
        }
        Ok(parcels)
    }
}

/// A domain might refuse the NULL that takes the value's place.
pub fn can_be_apart(column: &Column) -> bool {
    column.seen.type_kind != 'd'
}

/// Takes off the list those rows of the batch that the FROM clause `rows` does not give.
pub fn unlist(batch: u64, rows: &str) -> String {
    format!(
        "WITH found AS MATERIALIZED (SELECT l.place {rows})
         DELETE FROM {LEAVING} listed
         WHERE batch = {batch} AND NOT EXISTS (SELECT FROM found WHERE place = listed.place)"
    )
}

fn field_of(column: &Column, cells: Cells) -> Field {
    Field {
        id: column.id,
        name: column.seen.name.clone(),
        type_name: column.seen.type_name.clone(),
        cells,
        apart: None,
    }
}
