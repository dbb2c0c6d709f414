//! What users save: text in any encoding, patterns, device profiles, traces and database URLs.

#![no_main]

use libfuzzer_sys::fuzz_target;

fuzz_target!(|bytes: &[u8]| {
    let file = std::env::temp_dir().join(format!("hmhybrid-fuzz-{}", std::process::id()));
    std::fs::write(&file, bytes).unwrap();
    let _ = hmhybrid_trace::Trace::read(&file);
    if let Ok(text) = hmhybrid_files::read_text(&file) {
        let _ = hmhybrid_files::parse_patterns(&text, "fuzz");
        let _ = hmhybrid_scheduler::Device::parse("fuzz", &text);
        // These parameters would have it read whichever files they name.
        if !text.contains("ssl") && !text.contains('%') {
            let _ = hmhybrid_wire::Config::parse_all(&text);
        }
    }
    std::fs::remove_file(file).unwrap();
});
