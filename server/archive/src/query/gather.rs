//! Runs subqueries in the scheduler's order, and collects their rows in the `kept` tables.

use std::sync::Arc;

use hmhybrid_value::{Code, Error, Result};

use super::params::Params;
use super::plan::Plan;
use super::side::{FRAGMENT, Side};
use crate::cache::{LARGE, ROW, Source, Ticket};
use crate::catalog::Object;
use crate::job::Job;
use crate::limits::LARGE_VALUE_ROUND;
use crate::pg::{Session, json, parse};

/// For each side, one of its fragments, or `None` for its hot rows.
pub type Pair = [Option<usize>; 2];

/// A query under way.
pub struct Run<'a> {
    pub job: &'a mut Job,
    pub session: &'a mut Session,
    pub params: &'a Params,
    pub token: Arc<str>,
    /// What the temporary tables may grow to.
    pub work_bytes: u64,
}

/// Subqueries that have been submitted.
pub struct Subqueries<'a> {
    pub ticket: Ticket,
    sides: &'a [Side],
    pairs: Vec<Pair>,
    /// The place among the ticket's sources of each side's fragments that are needed.
    places: [Vec<Option<usize>>; 2],
}

impl<'a> Subqueries<'a> {
    /// For each side, a fragment and its staged table. They stay until the next call.
    pub async fn next(&mut self) -> Result<Option<Vec<Option<(&'a Object, String)>>>> {
        let Some(at) = self.ticket.next().await? else {
            return Ok(None);
        };
        let piece = |side: &'a Side| {
            let fragment = self.pairs[at][side.place]?;
            let table = self.ticket.table(self.places[side.place][fragment]?);
            Some((&*side.fragments[fragment], table))
        };
        Ok(Some(self.sides.iter().map(piece).collect()))
    }
}

/// Every fragment by itself.
pub fn singles(sides: &[Side]) -> Vec<Pair> {
    let of = |side: &Side| {
        let place = side.place;
        (0..side.fragments.len()).map(move |at| [0, 1].map(|p| (p == place).then_some(at)))
    };
    sides.iter().flat_map(of).collect()
}

impl Run<'_> {
    /// Each pair has at least one fragment.
    pub fn submit<'a>(&mut self, sides: &'a [Side], pairs: Vec<Pair>) -> Result<Subqueries<'a>> {
        let mut places =
            [0, 1].map(|at| vec![None; sides.get(at).map_or(0, |s| s.fragments.len())]);
        let (mut sources, mut needs) = (Vec::new(), Vec::new());
        for pair in &pairs {
            let mut place = |side: usize| {
                let at = pair[side]?;
                Some(*places[side][at].get_or_insert_with(|| {
                    sources
                        .push(sides[side].source(sides[side].fragments[at].clone(), &self.token));
                    sources.len() - 1
                }))
            };
            let (first, second) = (place(0), place(1));
            needs.extend(first.or(second).map(|any| [any, second.unwrap_or(any)]));
        }
        Ok(Subqueries {
            ticket: self.ticket(&sources, &needs)?,
            sides,
            pairs,
            places,
        })
    }

    fn ticket(&mut self, sources: &[Source], needs: &[[usize; 2]]) -> Result<Ticket> {
        let cache_bytes = self.job.archive.settings.cache_bytes;
        let mut objects = sources.iter().map(|source| &source.object);
        if let Some(object) = objects.find(|object| object.staged_bytes > cache_bytes) {
            let message = format!("{} does not fit in the archive's cache", object.name());
            let bytes = object.staged_bytes;
            return Err(Error::new(Code::LIMIT_EXCEEDED, message)
                .detail(format!(
                    "It takes {bytes} bytes; the cache has {cache_bytes}."
                ))
                .hint("Raise archive_cache."));
        }
        (sources.iter()).for_each(|source| self.job.count(&source.object));
        self.job.progress.steps += needs.len() as u64;
        self.job.report();
        self.job.archive.cache.submit(sources, needs)
    }

    /// Keeps the rows of each fragment that may meet their own table's conditions.
    pub async fn keep_qualifying(&mut self, sides: &[Side]) -> Result<()> {
        let mut subqueries = self.submit(sides, singles(sides))?;
        while let Some(pieces) = subqueries.next().await? {
            for (side, piece) in sides.iter().zip(&pieces) {
                if let Some((fragment, staged)) = piece {
                    self.grow(&side.keep_qualifying(fragment, staged)).await?;
                }
            }
            self.job.step();
        }
        Ok(())
    }

    /// Keeps the rows of each fragment that have a partner in the join.
    pub async fn keep_matching(&mut self, plan: &Plan, pairs: Vec<Pair>) -> Result<()> {
        for side in &plan.sides {
            self.session.write(&side.index_kept()).await?;
        }
        let number = |side: &Side| format!("\"hmhybrid row {}\"", side.place);
        let mut subqueries = self.submit(&plan.sides, pairs)?;
        while let Some(pieces) = subqueries.next().await? {
            let both = || plan.sides.iter().zip(&pieces);
            let relations = both().map(|(side, piece)| match piece {
                Some((_, staged)) => {
                    let list = side.list(&[&format!("{ROW} AS {}", number(side))]);
                    format!("SELECT {list} FROM {staged}")
                }
                None => side.rows_of(&side.hot()),
            });
            let body = plan.select.body_on(&relations.collect::<Vec<_>>());
            for (side, piece) in both() {
                if let Some((fragment, staged)) = piece {
                    let matches = format!("SELECT {} {body}", number(side));
                    let keep = side.keep_matching(fragment, staged, &matches);
                    self.grow(&keep).await?;
                }
            }
            self.job.step();
        }
        Ok(())
    }

    /// The second phase: fetches the large values of the rows that were kept, and of no others.
    pub async fn fill_large_values(&mut self, side: &Side) -> Result<()> {
        #[derive(serde::Deserialize)]
        struct Wanted {
            column_id: i32,
            row: i32,
            object: Option<Object>,
        }
        let apart = side.apart();
        if apart.is_empty() {
            return Ok(());
        }
        self.session.write(&side.index_kept()).await?;
        let (kept, home) = (side.kept(), self.session.home());
        let list = format!(
            "SELECT e.key::int AS column_id, {ROW} AS row,
                    (SELECT o FROM {home}.archive_object o WHERE o.key = e.value) AS object
             FROM {kept}, jsonb_each_text({LARGE}) e WHERE $1::jsonb @> e.key::jsonb
             LIMIT {LARGE_VALUE_ROUND}"
        );
        loop {
            let wanted: Vec<Wanted> = self.session.all(&list, &[&json(&apart)]).await?;
            if wanted.is_empty() {
                return Ok(());
            }
            let (mut sources, mut cells) = (Vec::new(), Vec::new());
            for Wanted {
                column_id,
                row,
                object,
            } in wanted
            {
                let column = side.columns().find(|column| column.id == column_id);
                let (Some(column), Some(object)) = (column, object) else {
                    let message = format!(
                        "a large value of {} is not in the catalog",
                        side.table.shape.name
                    );
                    return Err(Error::new(Code::CORRUPT, message));
                };
                cells.push((column, object.fragment.unwrap_or_default(), row));
                sources.push(side.source(Arc::new(object), &self.token));
            }
            let needs: Vec<_> = (0..sources.len()).map(|at| [at, at]).collect();
            let mut ticket = self.ticket(&sources, &needs)?;
            while let Some(at) = ticket.next().await? {
                let (column, fragment, row) = cells[at];
                let (name, id, staged) = (column.sql_name(), column.id, ticket.table(at));
                let fill = format!(
                    "UPDATE {kept} SET {name} = (SELECT s.{name} FROM {staged} s), {LARGE} = {LARGE} - '{id}'
                     WHERE {FRAGMENT} = {fragment} AND {ROW} = {row}"
                );
                if self.grow(&fill).await? != 1 {
                    return Err(crate::failed_inside());
                }
                self.job.step();
            }
        }
    }

    /// Runs a statement that adds to the temporary tables, and returns the rows that it affected.
    pub async fn grow(&mut self, sql: &str) -> Result<u64> {
        let size = "SELECT sum(pg_total_relation_size(to_regclass(name)))
                    FROM unnest('{hot_0, hot_1, kept_0, kept_1}'::text[]) part,
                         concat('pg_temp.hmhybrid_', part) name";
        self.params.queue(self.session, sql)?;
        self.session.queue_query(size, &[], &[])?;
        self.session.queue_sync();
        let mut results = self.session.collect().await?;
        let bytes = results.pop().and_then(crate::pg::first_cell);
        if parse::<u64>(&bytes.unwrap_or_default())? > self.work_bytes {
            let message = "the archive query sets too many rows aside";
            return Err(Error::new(Code::LIMIT_EXCEEDED, message)
                .detail(format!("They take more than {} bytes.", self.work_bytes))
                .hint("Narrow its conditions, name fewer columns, or raise archive_work."));
        }
        Ok(results.pop().unwrap_or_default().affected())
    }
}
