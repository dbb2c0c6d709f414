//! An archive fragment. Panics in the Parquet reader pass, since `decode` turns them into errors.

#![no_main]

use libfuzzer_sys::fuzz_target;

fuzz_target!(
    init: {
        let abort = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            if panic.location().is_none_or(|at| at.file().contains("archive/src")) {
                abort(panic);
            }
        }));
    },
    |bytes: &[u8]| {
        let _ = hmhybrid_archive::fragment::decode(bytes.to_vec().into());
    }
);
