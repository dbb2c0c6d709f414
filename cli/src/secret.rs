//! Keeps a database URL out of messages, even when it was typed in the wrong place.

use std::env;

const STAND_IN: &str = "<database URL>";

/// Whether `text` looks like a connection string, which may hold a password.
pub fn is_secret(text: &str) -> bool {
    let text = text.to_ascii_lowercase();
    let url = text.split_once("://");
    text.contains("password=")
        || url.is_some_and(|(scheme, rest)| scheme.contains("postgres") || rest.contains('@'))
}

/// `message`, less any connection string that it quotes from the command line.
pub fn hide_arguments(message: &str) -> String {
    let mut message = message.to_owned();
    for argument in env::args_os() {
        let argument = argument.to_string_lossy();
        let value = match argument.split_once('=') {
            Some((flag, value)) if flag.starts_with('-') => value,
            _ => &argument,
        };
        if is_secret(value) {
            message = message.replace(value, STAND_IN);
        }
    }
    message
}
