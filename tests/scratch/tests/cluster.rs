//! The harness keeps its promises, whichever way it runs PostgreSQL.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use hmhybrid_scratch::Postgres;
use hmhybrid_wire::{Config, Connection, Result};

async fn scalar(url: &str, sql: &str) -> Result<String> {
    let mut db = Connection::connect(&Config::parse(url)?).await?;
    Ok(db.query(sql, &[]).await?.rows[0][0].clone().unwrap())
}

async fn data_folder(pg: &Postgres, url: &str) -> String {
    let folder = scalar(&pg.admin_url(url), "SHOW data_directory").await;
    folder.unwrap()
}

#[test]
fn the_shared_cluster_outlives_runtimes() {
    let urls = [(); 2].map(|()| {
        tokio::runtime::Runtime::new().unwrap().block_on(async {
            let pg = Postgres::shared().await;
            let url = pg.create_database("CREATE TABLE t ()").await.unwrap();
            for (setting, value) in [
                ("is_superuser", "off"),
                ("server_encoding", "UTF8"),
                ("fsync", "on"),
                ("max_connections", "300"),
            ] {
                let found = scalar(&url, &format!("SHOW {setting}")).await;
                assert_eq!(found.unwrap(), value);
            }
            let sql = "SELECT current_setting('is_superuser') || 't'::regclass";
            assert_eq!(scalar(&pg.admin_url(&url), sql).await.unwrap(), "ont");
            assert!(pg.create_database("SELEKT").await.is_err());
            url
        })
    });
    assert_ne!(urls[0], urls[1]);
}

#[tokio::test]
async fn data_survives_a_crash_but_not_a_drop() {
    let pg = Postgres::start().await.unwrap();
    let url = pg.create_database("CREATE TABLE t AS SELECT 7").await;
    let url = url.unwrap();
    pg.crash().await.unwrap();
    assert!(scalar(&url, "TABLE t").await.is_err());
    pg.restart().await.unwrap();
    assert_eq!(scalar(&url, "TABLE t").await.unwrap(), "7");

    let folder = data_folder(&pg, &url).await;
    drop(pg);
    assert!(scalar(&url, "TABLE t").await.is_err());
    assert!(!Path::new(&folder).parent().unwrap().exists());
}

#[tokio::test]
async fn a_killed_process_leaves_nothing() {
    const AS_VICTIM: &str = "HMHYBRID_SCRATCH_VICTIM";
    const PATIENCE: Duration = Duration::from_secs(30);
    if std::env::var_os(AS_VICTIM).is_some() {
        let pg = Postgres::shared().await;
        let url = pg.create_database("").await.unwrap();
        println!("\n{url} {}", data_folder(pg, &url).await);
        return tokio::time::sleep(PATIENCE).await;
    }

    let mut victim = Command::new(std::env::current_exe().unwrap())
        .args(["a_killed_process_leaves_nothing", "--nocapture"])
        .env(AS_VICTIM, "1")
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let lines = BufReader::new(victim.stdout.take().unwrap()).lines();
    let mut lines = lines.map(Result::unwrap);
    let line = lines.find(|line| line.starts_with("postgres://")).unwrap();
    let (url, folder) = line.split_once(' ').unwrap();
    scalar(url, "SELECT 1").await.unwrap();
    victim.kill().unwrap();
    victim.wait().unwrap();

    let began = Instant::now();
    while scalar(url, "SELECT 1").await.is_ok() || Path::new(folder).exists() {
        assert!(began.elapsed() < PATIENCE, "{folder} is still in use");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
