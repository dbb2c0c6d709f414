//! The lexer, templates, and what is done to a statement before it is parsed.

#![no_main]

use libfuzzer_sys::fuzz_target;

fuzz_target!(|text: &str| {
    let mut end = 0;
    for token in hmhybrid_files::tokens(text) {
        assert!(token.offset >= end && token.text == &text[token.offset..token.end()]);
        end = token.end();
    }
    hmhybrid_server::fuzz::statement(text);
});
