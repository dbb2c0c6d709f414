//! The messages of a PostgreSQL client.

#![no_main]

use libfuzzer_sys::fuzz_target;

fuzz_target!(|bytes: &[u8]| hmhybrid_server::fuzz::door(bytes));
