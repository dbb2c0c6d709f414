//! Seeded faults on a leader, a standby and PostgreSQL, under clients whose histories are checked.
//!
//! | variable | effect |
//! |---|---|
//! | `HMHYBRID_FAULTS` | how many faults each rig gets; by default one of each kind |
//! | `HMHYBRID_RIGS` | how many rigs run side by side, on consecutive seeds |
//! | `HMHYBRID_SEED` | repeats the faults and the clients' choices, though not their timing |
//! | `HMHYBRID_BINARY` | another build of the server than the tests' own |

mod clients;
mod cluster;
mod containers;
mod history;
mod nemesis;
mod planted;
mod processes;

use std::{env, thread};

use containers::Containers;
use processes::Processes;

fn number(name: &str) -> Option<u64> {
    let text = env::var(name).ok().filter(|text| !text.is_empty())?;
    Some(
        text.parse()
            .unwrap_or_else(|_| panic!("{name} is a whole number")),
    )
}

fn block_on(work: impl Future<Output = ()>) {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    runtime.unwrap().block_on(work);
}

#[test]
fn processes() {
    let (first, faults) = (hmhybrid_tests::seed(), number("HMHYBRID_FAULTS"));
    thread::scope(|scope| {
        for rig in 0..number("HMHYBRID_RIGS").unwrap_or(1) {
            let seed = first.wrapping_add(rig);
            scope.spawn(move || {
                block_on(async { nemesis::run(Processes::start().await, seed, faults).await })
            });
        }
    });
}

#[test]
#[ignore = "scripts/compose-smoke runs it, with the images that it needs"]
fn containers() {
    let seed = hmhybrid_tests::seed();
    block_on(async {
        nemesis::run(Containers::start().await, seed, number("HMHYBRID_FAULTS")).await
    });
}
