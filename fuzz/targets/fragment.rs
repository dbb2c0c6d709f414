//! An archive fragment.

#![no_main]

use libfuzzer_sys::fuzz_target;

fuzz_target!(|bytes: &[u8]| {
    let _ = hmhybrid_archive::fragment::decode(bytes.to_vec().into());
});
