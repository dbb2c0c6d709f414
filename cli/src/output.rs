//! Standard output: text for people, or one JSON object.

use std::borrow::Cow;
use std::io::{self, BufWriter, Stdout, Write};

use serde_json::Value;

pub struct Output {
    stdout: BufWriter<Stdout>,
    json: bool,
    untouched: bool,
}

impl Output {
    pub fn new(json: bool) -> Output {
        Output {
            stdout: BufWriter::new(io::stdout()),
            json,
            untouched: true,
        }
    }

    pub fn is_json(&self) -> bool {
        self.json
    }

    pub fn is_untouched(&self) -> bool {
        self.untouched
    }

    pub fn object(&mut self, object: &Value) -> io::Result<()> {
        writeln!(self, "{object}")
    }

    /// Prints one line of text that may quote a user's.
    pub fn line(&mut self, text: &str) -> io::Result<()> {
        writeln!(self, "{}", printable(text))
    }

    /// Prints `label  text` with the texts of successive calls aligned.
    pub fn field(&mut self, label: &str, text: &str) -> io::Result<()> {
        self.line(&format!("{label:<14}{text}"))
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.untouched = false;
        self.stdout.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.stdout.flush()
    }
}

/// `text` with escapes for whatever could steer a terminal or reorder a line.
pub fn printable(text: &str) -> Cow<'_, str> {
    let steers =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(steers) {
        return text.into();
    }
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if steers(c) {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe.into()
}

/// "1 row", "2 rows".
pub fn count(number: u64, noun: &str) -> String {
    let ending = if number == 1 { "" } else { "s" };
    format!("{number} {noun}{ending}")
}
