//! Takes a pattern from text to plan, asking PostgreSQL for what the planner needs.

use std::{
    collections::BTreeSet,
    sync::{Arc, atomic::AtomicBool},
};

use hmhybrid_files::Pattern;
use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::Connection;
use sqlx::PgConnection;

use crate::{
    limits::MAX_NAME_BYTES,
    plan::{self, Catalog, Halt, Plan, Wanted},
    postgres::{catalog, collation, definition, describe, is_transient, overlap},
    schema::{SequenceOid, Signature, TableDef, TableOid},
    sql::{self, Unsupported},
    template::Template,
};

pub struct Compiled {
    pub name: String,
    pub sql: Arc<str>,
    pub from_file: bool,
    pub signature: Signature,
    /// Those of the parameters, then those of the outputs.
    pub type_names: Vec<String>,
    pub plan: Result<Arc<Plan>, Unsupported>,
    /// The tables whose definitions decided the plan, or that there is none.
    pub tables: Vec<Arc<TableDef>>,
    /// PostgreSQL no longer accepts it.
    pub broken: bool,
    pub template: Template,
    /// For a variant of a pattern, the parameter types that a client has declared.
    pub declared: Vec<u32>,
    /// It has been replaced or removed.
    pub outdated: AtomicBool,
    /// Its route is memory just now, so its signature is that of its tables as they are.
    pub in_memory: AtomicBool,
}

/// Compiles a run of patterns, looking each table up once.
pub struct Compiler<'a> {
    session: &'a mut Connection,
    conn: &'a mut PgConnection,
    catalog: Catalog,
    write_through: BTreeSet<TableOid>,
}

impl<'a> Compiler<'a> {
    pub async fn new(
        session: &'a mut Connection,
        conn: &'a mut PgConnection,
        write_through: &[String],
    ) -> Result<Compiler<'a>> {
        let mut oids = BTreeSet::new();
        for name in write_through {
            oids.extend(catalog::resolve(conn, name).await?);
        }
        Ok(Compiler {
            session,
            conn,
            catalog: Catalog::default(),
            write_through: oids,
        })
    }

    /// Compiles new patterns. The first that PostgreSQL refuses, or that needs another group's
    /// table, fails them all.
    pub async fn admit(
        &mut self,
        patterns: &[Pattern],
        from_file: bool,
    ) -> Result<Vec<Arc<Compiled>>> {
        let mut compiled = Vec::new();
        let mut names = BTreeSet::new();
        for Pattern { name, sql, origin } in patterns {
            let place = match origin.as_str() {
                "" => format!("statement \"{name}\""),
                origin => format!("{origin}: statement \"{name}\""),
            };
            let checked = check_pattern(name, sql, names.insert(name));
            checked.map_err(|error| error.context(&place))?;
            let one = self
                .compile(name, sql, from_file, &[])
                .await
                .map_err(|error| match error.hint.as_str() {
                    "" if !is_transient(&error) => error
                        .context(&place)
                        .hint("Correct the statement, and try again."),
                    _ => error.context(&place),
                });
            let (one, home) = (one?, self.session.home());
            for table in one.plan.iter().flat_map(|plan| &plan.tables) {
                let free = overlap::check(self.conn, home, &table.def, table.claim).await;
                free.map_err(|error| error.context(&place))?;
            }
            compiled.push(Arc::new(one));
        }
        Ok(compiled)
    }

    /// Compiles a pattern that was admitted earlier. If the schema has broken it since, it is
    /// forwarded, so that callers get PostgreSQL's own error.
    pub async fn refresh(
        &mut self,
        name: &str,
        sql: &str,
        from_file: bool,
    ) -> Result<Arc<Compiled>> {
        Ok(Arc::new(
            match self.compile(name, sql, from_file, &[]).await {
                Err(error) if !is_transient(&error) || error.code == Code::LOCK_TIMEOUT => {
                    Compiled {
                        name: name.to_owned(),
                        sql: sql.into(),
                        from_file,
                        signature: Signature::default(),
                        type_names: Vec::new(),
                        plan: Err(Unsupported(format!(
                            "PostgreSQL cannot prepare it: {}",
                            error.message
                        ))),
                        tables: Vec::new(),
                        broken: true,
                        template: Template::of(sql),
                        declared: Vec::new(),
                        outdated: false.into(),
                        in_memory: false.into(),
                    }
                }
                compiled => compiled?,
            },
        ))
    }

    async fn look_up(&mut self, wanted: Wanted) -> Result<()> {
        let (conn, known) = (&mut *self.conn, &mut self.catalog);
        match wanted {
            Wanted::Table(name) => {
                let oid = match name.parse() {
                    Ok(oid) => Some(TableOid(oid)),
                    Err(_) => catalog::resolve(conn, &name).await?,
                };
                // One table must have one definition, by whatever name it is reached.
                let mut def = known
                    .tables
                    .values()
                    .flatten()
                    .find(|def| Some(def.oid) == oid)
                    .cloned();
                if let (None, Some(oid)) = (&def, oid) {
                    let write_through = self.write_through.contains(&oid);
                    def = Some(Arc::new(TableDef {
                        write_through,
                        ..definition::table(conn, oid).await?
                    }));
                }
                known.tables.insert(name, def);
            }
            Wanted::Type(name) => {
                let ty = or_useless(catalog::named_type(conn, &name).await)?;
                known.types.insert(name, ty);
            }
            Wanted::Sequence(name) => {
                let oid = or_useless(catalog::resolve(conn, &name).await)?;
                known
                    .sequences
                    .insert(name, oid.map(|oid| SequenceOid(oid.0)));
            }
            Wanted::Literal(text, ty) => {
                let reading = describe::read_literals(self.session, &[(&text, ty)])
                    .await?
                    .swap_remove(0);
                known.literals.insert((text, ty), or_useless(reading)?);
            }
            Wanted::Order(oid) => drop(
                known
                    .orders
                    .insert(oid, or_useless(collation::order(conn, oid).await)?),
            ),
            Wanted::Case(oid) => drop(known.cases.insert(
                oid,
                or_useless(collation::case(conn, oid).await)?.map(Arc::new),
            )),
        }
        Ok(())
    }

    pub async fn compile(
        &mut self,
        name: &str,
        sql: &str,
        from_file: bool,
        declared: &[u32],
    ) -> Result<Compiled> {
        let mut signature = describe::signature(self.session, sql, declared).await?;
        let parsed = sql::parse_statement(sql);
        let (mut plan, tables) = loop {
            let mut tables = Vec::new();
            let parsed = parsed.as_ref().map_err(|why| Halt::from(why.clone()));
            match parsed
                .and_then(|parsed| plan::compile(parsed, &signature, &self.catalog, &mut tables))
            {
                Ok(plan) => break (Ok(Arc::new(plan)), tables),
                Err(Halt::Unsupported(why)) => break (Err(why), tables),
                Err(Halt::Missing(wanted)) => {
                    let is_table = matches!(wanted, Wanted::Table(_));
                    self.look_up(wanted).await?;
                    // So that no signature is older than a table's shape.
                    if is_table {
                        signature = describe::signature(self.session, sql, declared).await?;
                    }
                }
            }
        };
        if plan.is_ok()
            && let Some(rival) = catalog::rival(self.conn, &sql::vocabulary(sql)).await?
        {
            plan = Err(Unsupported(format!(
                "the database defines a {rival} of its own"
            )));
        }
        let outputs = signature.outputs.iter().map(|output| output.ty);
        let types: Vec<_> = signature.params.iter().copied().chain(outputs).collect();
        Ok(Compiled {
            name: name.to_owned(),
            sql: sql.into(),
            from_file,
            type_names: catalog::type_names(self.conn, &types).await?,
            signature,
            plan,
            tables,
            broken: false,
            template: Template::of(sql),
            declared: declared.to_vec(),
            outdated: false.into(),
            in_memory: false.into(),
        })
    }
}

/// A question that PostgreSQL refuses only keeps the statement out of memory.
fn or_useless<T>(answer: Result<Option<T>>) -> Result<Option<T>> {
    answer.or_else(|error| {
        if is_transient(&error) {
            Err(error)
        } else {
            Ok(None)
        }
    })
}

fn check_pattern(name: &str, sql: &str, first_of_name: bool) -> Result<()> {
    let invalid = |message: &str| Error::new(Code::INVALID_PARAMETER, message);
    if name.is_empty() || name.len() > MAX_NAME_BYTES || name.contains(char::is_control) {
        let hint = format!("A name has 1 to {MAX_NAME_BYTES} bytes, and no control characters.");
        Err(invalid("the name cannot be used").hint(hint))
    } else if !first_of_name {
        Err(Error::new(Code::DUPLICATE_STATEMENT, "the name is given twice").hint("Rename one."))
    } else if sql::words(sql).next().is_none() {
        Err(invalid("it has no SQL").hint("Give one SQL statement."))
    } else {
        Ok(())
    }
}
