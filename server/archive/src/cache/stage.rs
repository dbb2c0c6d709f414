//! Turns an object into an unlogged table with the columns that its table has now.

use std::fmt::Write;
use std::sync::Arc;

use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::Config;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::Source;
use crate::fragment::{Field, Fragment};
use crate::limits::{DROP_WAIT, STAGING_CONNECTIONS};
use crate::pg::{EXACT, Session, commas, json, literal};
use crate::store::Store;

/// Two more columns of a staged table: the row's number, and an object that maps the id of each
/// column whose value is stored apart to that value's key.
pub const ROW: &str = "\"hmhybrid row\"";
pub const LARGE: &str = "\"hmhybrid large\"";

/// Differs from all earlier ones if PostgreSQL has crashed since, and so emptied the staged tables.
/// It holds for as long as the session lives.
pub async fn token(session: &mut Session) -> Result<Arc<str>> {
    loop {
        let sql = &session
            .home()
            .sql("SELECT token FROM hmhybrid.archive_cache");
        if let Some(token) = session.value(sql, &[]).await? {
            return Ok(token.into());
        }
        let sql = &session
            .home()
            .sql("INSERT INTO hmhybrid.archive_cache DEFAULT VALUES ON CONFLICT DO NOTHING");
        session.write(sql).await?;
    }
}

pub struct Stager {
    config: Config,
    store: Arc<Store>,
    epoch: i64,
    idle: Mutex<Vec<Session>>,
    slots: Semaphore,
}

impl Stager {
    pub fn new(config: Config, store: Arc<Store>, epoch: i64) -> Stager {
        Stager {
            config,
            store,
            epoch,
            idle: Mutex::default(),
            slots: Semaphore::new(STAGING_CONNECTIONS),
        }
    }

    pub(super) fn table_name(&self, serial: u64) -> String {
        format!("{}.stage_{}_{serial}", self.config.home(), self.epoch)
    }

    /// All but a successor's.
    pub(super) async fn tables(&self, session: &mut Session) -> Result<Vec<String>> {
        let sql = &session.home().sql(
            "SELECT 'hmhybrid.' || relname FROM pg_class
                   WHERE relnamespace = 'hmhybrid'::regnamespace AND relkind = 'r'
                     AND substring(relname FROM '^stage_([0-9]+)_[0-9]+$')::numeric <= $1",
        );
        let found = session.run(sql, &[&self.epoch.to_string()]).await?;
        Ok(found.rows.into_iter().flatten().flatten().collect())
    }

    pub(super) async fn stage(&self, source: &Source, table: &str) -> Result<()> {
        let fragment = self.store.read(&source.object).await?;
        let (owned, name) = (source.clone(), table.to_owned());
        let load = crate::off_thread(move || Load::of(&owned, &fragment, &name)).await?;
        let staged = async {
            let load = load?;
            let _slot = self.slots.acquire().await;
            let mut session = self.session().await?;
            let create = format!("BEGIN READ WRITE; {EXACT}; {}", load.create);
            session.batch(&create).await?;
            session.copy_in(&load.copy, load.data.as_bytes()).await?;
            session.batch("COMMIT").await?;
            self.idle.lock().push(session);
            Ok(())
        };
        let context = || format!("could not stage {}", source.object.name());
        (staged.await).map_err(|error: Error| error.context(context()))
    }

    /// What this fails to drop is left for upkeep.
    pub(super) async fn evict(&self, tables: &[String]) {
        if tables.is_empty() {
            return;
        }
        let _slot = self.slots.acquire().await;
        if let Ok(mut session) = self.session().await
            && drop_tables(&mut session, tables).await.is_ok()
        {
            self.idle.lock().push(session);
        }
    }

    async fn session(&self) -> Result<Session> {
        let mut idle = std::iter::from_fn(|| self.idle.lock().pop());
        match idle.find_map(|mut session| (!session.is_closed()).then_some(session)) {
            Some(session) => Ok(session),
            None => Session::open(&self.config).await,
        }
    }
}

/// Each in a transaction of its own, since PostgreSQL limits the locks of one.
pub(super) async fn drop_tables(session: &mut Session, tables: &[String]) -> Result<()> {
    for table in tables {
        let sql = format!(
            "SET LOCAL lock_timeout = {}; SET LOCAL synchronous_commit = off;
             DROP TABLE IF EXISTS {table}",
            DROP_WAIT.as_millis()
        );
        session.write(&sql).await?;
    }
    Ok(())
}

struct Load {
    create: String,
    copy: String,
    data: String,
}

impl Load {
    fn of(source: &Source, fragment: &Fragment, table: &str) -> Result<Load> {
        let Source { object, shape, .. } = source;
        let mut definitions = vec![format!("{ROW} int"), format!("{LARGE} jsonb")];
        let (mut names, mut fields) = (vec![ROW.to_owned(), LARGE.to_owned()], Vec::new());
        for column in &shape.columns {
            let definition = column.definition();
            match fragment.fields.iter().find(|field| field.id == column.id) {
                _ if shape.doubt(column, object).is_some() => {}
                Some(field) => {
                    definitions.push(definition);
                    names.push(column.sql_name());
                    fields.push(field);
                }
                None if object.fragment.is_some() => {}
                None if object.shape_version >= column.since => {
                    let message = format!("it lacks column {}", column.sql_name());
                    return Err(Error::new(Code::CORRUPT, message));
                }
                None => definitions.push(match column.expression_in(object) {
                    Some(sql) => format!("{definition} GENERATED ALWAYS AS ({sql}) STORED"),
                    None => {
                        let fill = column.fill.as_deref().map_or("NULL".into(), literal);
                        format!("{definition} DEFAULT {fill}")
                    }
                }),
            }
        }
        Ok(Load {
            // Losing the table to a crash costs nothing, so the commit need not wait for the disk.
            create: format!(
                "SET LOCAL synchronous_commit = off;
                 CREATE UNLOGGED TABLE {table} ({}) WITH (autovacuum_enabled = off)",
                commas(definitions)
            ),
            copy: format!("COPY {table} ({}) FROM STDIN WITH (FREEZE)", commas(names)),
            data: copy_text(&fields, fragment.rows),
        })
    }
}

fn copy_text(fields: &[&Field], rows: usize) -> String {
    let mut data = String::new();
    for row in 0..rows {
        let key = |field: &&Field| Some((field.id, field.apart.as_ref()?.get(row)?.to_owned()));
        let large: std::collections::BTreeMap<_, _> = fields.iter().filter_map(key).collect();
        let large = (!large.is_empty()).then(|| json(&large));
        let _ = write!(data, "{row}");
        let cells = fields.iter().map(|field| field.cells.get(row));
        for cell in [large.as_deref()].into_iter().chain(cells) {
            data.push('\t');
            match cell {
                Some(text) => escape(text, &mut data),
                None => data.push_str("\\N"),
            }
        }
        data.push('\n');
    }
    data
}

fn escape(mut text: &str, out: &mut String) {
    while let Some(at) = text.bytes().position(|byte| b"\\\t\n\r".contains(&byte)) {
        out.push_str(&text[..at]);
        out.push_str(match text.as_bytes()[at] {
            b'\t' => "\\t",
            b'\n' => "\\n",
            b'\r' => "\\r",
            _ => "\\\\",
        });
        text = &text[at + 1..];
    }
    out.push_str(text);
}
