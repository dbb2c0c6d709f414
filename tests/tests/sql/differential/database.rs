//! Databases that last one round.

use hmhybrid_scratch::Postgres;
use hmhybrid_tests::Direct;

use crate::generate::Schema;

pub async fn create_database(schema: &Schema) -> String {
    let (postgres, sql) = (Postgres::shared().await, schema.sql());
    let created = postgres
        .create_database_in(schema.locale.name(), &sql)
        .await;
    created.unwrap_or_else(|error| panic!("{error}\n{sql}"))
}

/// A long run would otherwise leave gigabytes behind it.
pub async fn drop_database(url: &str) {
    let (cluster, name) = url.rsplit_once('/').expect("the URL names a database");
    let admin_url = Postgres::shared()
        .await
        .admin_url(&format!("{cluster}/postgres"));
    let admin = Direct::connect(&admin_url).await;
    admin
        .run(&format!("DROP DATABASE {name} WITH (FORCE)"))
        .await;
}
