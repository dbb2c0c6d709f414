//! Flags, variables and the TOML file.

use crate::support::{Database, PATTERNS, Place, Ran, free_address};

#[tokio::test]
async fn a_flag_beats_a_variable_which_beats_the_file() {
    let (place, database) = (Place::new(), Database::new().await);
    place.write("conf/sql/queries.sql", PATTERNS);
    place.write("conf/more.sql", "-- name: one\nSELECT 1;");
    let file = format!(
        "\u{feff}database_url = '{}'\r
        patterns = ['sql/queries.sql', 'more.sql']\r
        write_through = ['accounts']\r
        connections = 2\r
        flush_interval = '0.05 s'\r
        durability = 'sync'\r
        grpc_listen = '{}'\r\n",
        database.url,
        free_address(),
    );
    place.write("conf/hmhybrid.toml", file);

    let listen = place.address.replace("127.0.0.1", "localhost");
    let mut command = place.command(&["serve", "--grpc-listen", &listen]);
    command.envs([
        ("HMHYBRID_CONFIG", "conf/hmhybrid.toml"),
        ("HMHYBRID_GRPC_LISTEN", &free_address()),
        ("HMHYBRID_DURABILITY", "Async"),
        ("HMHYBRID_PATTERNS", ""),
        ("HMHYBRID_NOT_A_SETTING", "1"),
        ("HMHYBRID_LOG", "error"),
    ]);
    let mut server = place.serve(&mut command).await;

    let status = place.run(&["status", "--json"]).await.json();
    assert_eq!(status["durability"], "async");
    assert_eq!(status["statements"], 4);
    assert_eq!(status["tables"][0]["mode"], "followed");
    assert!(server.stop("TERM").await.success());
    assert_eq!(server.log(), "");

    let uninstall = ["uninstall", "--config", "conf/hmhybrid.toml"];
    place.run(&uninstall).await.text();
}

#[tokio::test]
async fn a_bad_value_names_its_source() {
    let place = Place::new();
    let flag = place.run(&["serve", "--lease", "3"]).await;
    flag.fails(&["--lease: invalid lease \"3\"", "unit"]);
    let flag = place.run(&["serve", "--grpc-listen", "7432"]).await;
    flag.fails(&["--grpc-listen", "127.0.0.1:7432"]);
    let variable = Ran::from(place.command(&["serve"]).env("HMHYBRID_DURABILITY", "off")).await;
    variable.fails(&["HMHYBRID_DURABILITY", "sync or async"]);
    place
        .run(&["serve"])
        .await
        .fails(&["HMHYBRID_DATABASE_URL"]);

    let url = format!("postgres://app@{}/shop", free_address());
    let zero = ["serve", "--database-url", &url, "--connections", "0"];
    place.run(&zero).await.fails(&["connections"]);
}

#[tokio::test]
async fn a_fault_in_the_file_names_its_line() {
    let place = Place::new();
    for (line, words) in [
        ("max-lag = '1s'", ["unknown setting \"max-lag\"", "max_lag"]),
        ("[server]", ["unknown setting \"server\"", "no [section]"]),
        ("max_lag = 2", ["invalid max_lag \"2\"", "unit"]),
        ("max_lag = '-1s'", ["invalid max_lag", "unit"]),
        ("max_lag = '1e99h'", ["invalid max_lag", "unit"]),
        ("max_lag = 2s", ["invalid TOML", "quotes"]),
        ("max_lag = ['2s']", ["max_lag cannot be", "one value"]),
        ("connections = 1.5", ["invalid connections", "whole number"]),
        ("lease = '4s'", ["invalid TOML", "duplicate"]),
    ] {
        place.write("a.toml", format!("lease = '3s'\n\n{line}\n"));
        let ran = place.run(&["serve", "--config", "a.toml"]).await;
        ran.fails(&["a.toml:3: "]).fails(&words);
    }
}

#[tokio::test]
async fn two_patterns_files_may_not_share_a_name() {
    let place = Place::new();
    place.write("a.sql", "-- name: n\nSELECT 1;");
    place.write("b.sql", "\n-- name: n\nSELECT 2;");
    let mut command = place.command(&["serve", "--patterns", "a.sql", "--patterns", "b.sql"]);
    let url = format!("postgres://app@{}/shop", free_address());
    let ran = Ran::from(command.env("HMHYBRID_DATABASE_URL", url)).await;
    ran.fails(&["b.sql:2", "a.sql:1"]);
}
