//! Databases that last one round.

use hmhybrid_scratch::Postgres;
use hmhybrid_tests::Direct;

use crate::generate::Schema;

async fn admin() -> Direct {
    Direct::connect(&Postgres::shared().await.admin_url("postgres:///postgres")).await
}

/// Only the server is ever killed here, never PostgreSQL.
pub async fn skip_fsync() {
    let admin = admin().await;
    admin.run("ALTER SYSTEM SET fsync = off").await;
    admin.run("SELECT pg_reload_conf()").await;
}

pub async fn create_database(schema: &Schema) -> String {
    let (postgres, sql) = (Postgres::shared().await, schema.sql());
    let created = postgres
        .create_database_in(schema.locale.name(), &sql)
        .await;
    created.unwrap_or_else(|error| panic!("{error}\n{sql}"))
}

/// A long run would otherwise leave gigabytes behind it.
pub async fn drop_database(url: &str) {
    let (_, name) = url.rsplit_once('/').expect("the URL names a database");
    let admin = admin().await;
    admin
        .run(&format!("DROP DATABASE {name} WITH (FORCE)"))
        .await;
}
