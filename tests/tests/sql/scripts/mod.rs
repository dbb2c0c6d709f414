//! Runs the scripts in tests/sql twice: on plain PostgreSQL, and through the server.
//!
//! A SELECT, INSERT, UPDATE or DELETE is registered, called by name, and must run in memory. Other
//! SQL goes through the server unregistered. Statements that end their line with `;` share a
//! transaction with the next. Comments ahead of a statement say more:
//!
//! | comment | effect |
//! |---|---|
//! | `-- with: 1 \| a b \| NULL` | its parameters; `_` at either end of one stands for a space |
//! | `-- forwarded: words` | it is forwarded, and the reason holds these words |
//! | `-- any route` | it runs at once, where the server may be in the middle of planning it again |
//! | `-- unregistered` | it is sent as SQL text |
//! | `-- outside` | it runs beside the server, straight on the server's database |
//! | `-- flush`, `-- kill` | the server first flushes, or is killed and started again |
//!
//! In the end the tables of both databases must be equal. `HMHYBRID_SCRIPT` picks the scripts
//! whose names hold its value, and `skipif postgres` marks what is the server's own behaviour.

mod record;
mod target;

use std::{env, fs, path::Path, sync::Mutex, thread};

use hmhybrid_tests::Stack;
use sqllogictest::Runner;
use tokio::runtime;

use target::{Side, Target};

const SCRIPTS_AT_ONCE: usize = 4;

fn run(path: &Path) -> Result<(), String> {
    let runtime = runtime::Builder::new_current_thread().enable_all().build();
    let runtime = &runtime.expect("a runtime");
    // Lazy, so that a statement that should wait for pending writes cannot be right by luck.
    let setup = Stack::of("", &[]).reference().lazy_flush();
    let stack = &Mutex::new(runtime.block_on(setup.start()));
    for side in [Side::Postgres, Side::Server] {
        let mut runner = Runner::new(|| async move {
            Ok(Target {
                runtime,
                side,
                stack,
            })
        });
        runner.with_normalizer(String::clone);
        let outcome = runner.run_file(path);
        outcome.map_err(|error| format!("on {side:?}: {}", error.display(false)))?;
    }
    runtime.block_on(stack.lock().expect("no panic so far").assert_tables_match());
    Ok(())
}

#[test]
fn scripts_give_the_same_answers_on_both() {
    let wanted = env::var("HMHYBRID_SCRIPT").unwrap_or_default();
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("sql");
    let entries = fs::read_dir(folder).expect("the folder of scripts");
    let mut paths = Vec::from_iter(entries.map(|entry| entry.expect("a script").path()));
    paths.retain(|path| {
        path.file_name()
            .is_some_and(|name| name.to_string_lossy().contains(&wanted))
    });
    paths.sort();
    assert!(!paths.is_empty(), "no script's name holds {wanted:?}");

    let mut failures = Vec::new();
    for group in paths.chunks(SCRIPTS_AT_ONCE) {
        thread::scope(|scope| {
            let runs = Vec::from_iter(group.iter().map(|path| scope.spawn(|| run(path))));
            for (path, run) in group.iter().zip(runs) {
                if let Err(failure) = run.join().unwrap_or(Err("it panicked".into())) {
                    failures.push(format!("{}: {failure}", path.display()));
                }
            }
        });
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
