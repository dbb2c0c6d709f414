//! Puts a user's text into SQL as text.

pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}

/// For a session with `standard_conforming_strings` on, as all of the server's own are.
pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}
