//! What a newcomer runs first.

use std::env;
use std::path::Path;

use tokio::process::Command;

use crate::support::{Place, Ran, Stack};

#[tokio::test]
async fn the_python_example_runs() {
    let stack = Stack::start().await;
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let generated = stack.place.path("");
    let python = || {
        // A relative path in the variable is taken from the project's root.
        let mut command = Command::new(env::var_os("HMHYBRID_PYTHON").unwrap_or("python3".into()));
        command.current_dir(root).kill_on_drop(true);
        command
            .env("PYTHONPATH", &generated)
            .env("no_grpc_proxy", "127.0.0.1");
        command
    };
    let mut compile = python();
    compile.args([
        "-m",
        "grpc_tools.protoc",
        "-Iproto",
        "hmhybrid/v1/cache.proto",
    ]);
    compile.arg("--python_out").arg(&generated);
    compile.arg("--grpc_python_out").arg(&generated);
    Ran::from(&mut compile).await.text();

    for _ in 0..2 {
        let args = ["examples/python/accounts.py", &stack.place.address];
        let printed = Ran::from(python().args(args)).await.text();
        assert_eq!(printed, "refused: 23505\nAda 30\nGrace 70\n");
    }
    let balances = "SELECT balance FROM example_accounts ORDER BY id";
    assert_eq!(stack.database.sql(balances).await.unwrap(), ["30", "70"]);
}

#[tokio::test]
async fn a_tiny_demo_reports_a_ratio() {
    let args = ["demo", "--events", "200", "--callers", "2", "--json"];
    let report = Place::new().run(&args).await.json();
    assert!(report["ratio"].as_f64().unwrap() > 0.0, "{report}");
}
