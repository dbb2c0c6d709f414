//! What the archive does unasked: notes DDL, deletes what nothing needs, and runs standing rules.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use hmhybrid_value::{Code, Error, Result};
use hmhybrid_wire::Trouble;
use serde::Deserialize;
use tokio::time::{sleep, timeout};

use crate::Archive;
use crate::catalog::{Object, Table};
use crate::job::Job;
use crate::limits::{OBJECT_ROUND, SWEEP_GRACE, UPKEEP_INTERVAL, USER_TYPE_IDLE};
use crate::moving::{Order, Writer, move_rows};
use crate::pg::{Session, json, literal};

const FIRST_USER_OID: u32 = 16_384;

#[derive(Deserialize)]
struct Rule {
    id: i64,
    oid: u32,
    column_id: i32,
    age: String,
}

impl Archive {
    /// Returns once the archive is closing.
    pub async fn keep_up(self: &Arc<Self>) {
        let both = async {
            let (mut in_use, mut trouble) = (
                self.in_use.subscribe(),
                Trouble::new("read the archive's catalog"),
            );
            while let Err(error) = self.check_in_use().await {
                trouble.note(&error);
                sleep(UPKEEP_INTERVAL).await;
            }
            let _ = in_use.wait_for(|in_use| *in_use).await;
            tokio::join!(self.tidy_forever(), self.run_rules_forever());
            Ok(())
        };
        let _ = self.unless_closing(both).await;
    }

    async fn check_in_use(&self) -> Result<()> {
        let mut session = Session::open(&self.config).await?;
        let sql = &session
            .home()
            .sql("SELECT id FROM hmhybrid.archive_table LIMIT 1");
        if session.value(sql, &[]).await?.is_some() {
            self.in_use.send_replace(true);
        }
        Ok(())
    }

    async fn tidy_forever(&self) {
        let mut trouble = Trouble::new("tidy the archive");
        loop {
            trouble.watch(self.tidy().await);
            sleep(UPKEEP_INTERVAL).await;
        }
    }

    async fn tidy(&self) -> Result<()> {
        let mut session = Session::open(&self.config).await?;
        let versions = watch_tables(&mut session).await?;
        self.cache.forget(|source, idle| {
            let shape = &source.shape;
            let mut types = shape.columns.iter().map(|column| column.seen.type_oid);
            versions
                .get(&shape.oid)
                .is_none_or(|now| *now > shape.version)
                || idle > USER_TYPE_IDLE && types.any(|oid| oid >= FIRST_USER_OID)
        });
        let swept = self.sweep(&mut session, None).await;
        swept.and(self.cache.tidy(&mut session).await)
    }

    /// Deletes the objects of restored fragments, and of moves that will never commit.
    pub(crate) async fn sweep(&self, session: &mut Session, writer: Option<&Writer>) -> Result<()> {
        self.condemn_pending(session, writer).await?;
        let home = session.home();
        let due = format!(
            "SELECT * FROM {home}.archive_object WHERE state = 'dead' AND id > $1
               AND (swept_at IS NULL OR swept_at < now() - interval '{} s')
             ORDER BY id LIMIT {OBJECT_ROUND}",
            SWEEP_GRACE.as_secs()
        );
        let mut after = 0;
        loop {
            let mut objects: Vec<Object> = session.all(&due, &[&after.to_string()]).await?;
            let Some(last) = objects.last() else {
                return Ok(());
            };
            after = last.id;
            objects.retain(|object| !self.pins.holds(object));
            let ids: HashSet<i64> = objects.iter().map(|object| object.id).collect();
            self.cache
                .forget(|source, _| ids.contains(&source.object.id));
            for object in &objects {
                self.store.delete(object).await?;
            }
            let ids = format!(
                "id IN (SELECT json_array_elements_text({})::bigint)",
                literal(&json(&ids))
            );
            let sql = format!(
                "DELETE FROM {home}.archive_object
                 WHERE {ids} AND swept_at < now() - interval '{} s';
                 UPDATE {home}.archive_object SET swept_at = now() WHERE {ids}",
                SWEEP_GRACE.as_secs()
            );
            session.write(&sql).await?;
        }
    }

    /// A commit that is still under way holds its fragment's row, so one of the two sees the other.
    async fn condemn_pending(&self, session: &mut Session, writer: Option<&Writer>) -> Result<()> {
        let quiet = self.writing.try_lock();
        let is_moving = writer.is_none() && quiet.is_err();
        let epoch = self.host.epoch() - i64::from(is_moving);
        let home = session.home();
        let sql = format!(
            "UPDATE {home}.archive_object SET state = 'dead'
             WHERE state = 'pending' AND fragment IS NULL AND epoch <= {epoch};
             UPDATE {home}.archive_object o SET state = 'dead'
             WHERE state = 'pending' AND fragment IS NOT NULL AND NOT EXISTS (
                 SELECT FROM {home}.archive_object WHERE id = o.fragment AND state <> 'dead')"
        );
        session.write(&sql).await
    }

    async fn run_rules_forever(self: &Arc<Self>) {
        let mut trouble = Trouble::new("run the archive's rules");
        loop {
            trouble.watch(self.run_rules().await);
            let pause = self.settings.rule_interval.min(UPKEEP_INTERVAL);
            let _ = timeout(pause, self.rules_changed.notified()).await;
        }
    }

    async fn run_rules(self: &Arc<Self>) -> Result<()> {
        let mut session = Session::open(&self.config).await?;
        let sql = &session.home().sql(
            "
            SELECT id, rel::oid::bigint AS oid, rule_column AS column_id, rule_age::text AS age
            FROM hmhybrid.archive_table WHERE rule_age IS NOT NULL AND rel IS NOT NULL
              AND (rule_ran_at IS NULL OR rule_ran_at < now() - make_interval(secs => $1))
            ORDER BY rule_ran_at NULLS FIRST LIMIT 1",
        );
        let home = session.home();
        let interval = self.settings.rule_interval.as_secs_f64().to_string();
        while session
            .all::<Rule>(sql, &[&interval])
            .await?
            .pop()
            .is_some()
        {
            // The rule may be removed, and its rows restored, while this waits.
            let writer = Writer::wait(self).await;
            let Some(rule) = session.all::<Rule>(sql, &[&interval]).await?.pop() else {
                break;
            };
            let error = match self.run_rule(&writer, &rule).await {
                Ok(()) => "NULL".into(),
                Err(error) => {
                    tracing::warn!(cause = error.message, "an archive rule failed");
                    literal(&error.message)
                }
            };
            let (id, column_id, age) = (rule.id, rule.column_id, literal(&rule.age));
            let sql = format!(
                "UPDATE {home}.archive_table SET rule_ran_at = now(), rule_error = {error}
                 WHERE id = {id} AND rule_column = {column_id} AND rule_age = {age}"
            );
            session.write(&sql).await?;
        }
        Ok(())
    }

    async fn run_rule(self: &Arc<Self>, writer: &Writer, rule: &Rule) -> Result<()> {
        let mut session = Session::open(&self.config).await?;
        let table = Table::current(&mut session, rule.oid).await?;
        let mut columns = table.shape.columns.iter();
        let Some(column) = columns.find(|column| column.id == rule.column_id) else {
            let message = format!("the rule's column of {} has been dropped", table.shape.name);
            return Err(Error::new(Code::WRONG_STATE, message));
        };
        let (name, age) = (column.sql_name(), literal(&rule.age));
        let order = Order {
            oid: rule.oid,
            condition: format!("{name} < now() - interval {age}"),
            column: Some(column.id),
        };
        let mut job = Job::unwatched(self.clone());
        move_rows(&mut job, writer, session, &order).await?;
        let (table, rows) = (&table.shape.name, job.progress.rows);
        if rows > 0 {
            tracing::info!(table, rows, "archived by rule");
        }
        Ok(())
    }
}

/// Brings the shapes up to date while PostgreSQL still shows what DDL has done. Returns the
/// version of each table that has archived rows or a rule, by its oid.
pub async fn watch_tables(session: &mut Session) -> Result<HashMap<u32, i32>> {
    // Left in place, the oid of a dropped table could come to mean another.
    let sql = &session.home().sql(
        "UPDATE hmhybrid.archive_table SET rel = NULL, rule_age = NULL
               WHERE rel IS NOT NULL AND NOT EXISTS (SELECT FROM pg_class WHERE oid = rel)",
    );
    session.write(sql).await?;
    let sql = &session.home().sql(
        "SELECT rel::oid FROM hmhybrid.archive_table t WHERE rule_age IS NOT NULL OR EXISTS (
                   SELECT FROM hmhybrid.archive_object
                   WHERE table_id = t.id AND fragment IS NULL AND state = 'live')",
    );
    let oids = session.run(sql, &[]).await?.rows.into_iter().flatten();
    let mut versions = HashMap::new();
    for oid in oids.flatten().flat_map(|oid| oid.parse()) {
        versions.insert(oid, Table::current(session, oid).await?.shape.version);
    }
    Ok(versions)
}
