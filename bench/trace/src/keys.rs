//! Reads a list of keys, one a line.
//!
//! Keys are only compared, so UTF-8 and any code page are read as bytes. UTF-16 is decoded first,
//! to find its line ends.

use std::collections::HashMap;
use std::io::BufRead;

use hmhybrid_value::{Error, Result};

use crate::limits::MAX_LINE_BYTES;
use crate::trace::{Object, Reference, Trace, bad_file, unreadable};

const HINT: &str = "Give a file from `trace record`, or UTF-8 text with one key a line.";

#[derive(Default)]
struct Lines {
    trace: Trace,
    numbers: HashMap<Box<[u8]>, u32>,
    line: Vec<u8>,
    lines_ended: u64,
    last_byte: u8,
}

/// `head` is a copy of the input's first bytes.
pub fn read(head: &[u8], input: impl BufRead) -> Result<Trace> {
    let mut lines = Lines::default();
    lines.trace.objects.push(Object {
        table: "keys".into(),
        ..Object::default()
    });
    match head {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => {
            return Err(bad_file("the file is UTF-32, or not text").hint(HINT));
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => lines.read_utf16(input, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => lines.read_utf16(input, u16::from_be_bytes)?,
        _ => input
            .bytes()
            .try_for_each(|byte| lines.push(byte.map_err(unreadable)?))?,
    }
    lines.end_line()?;
    Ok(lines.trace)
}

impl Lines {
    fn read_utf16(&mut self, input: impl BufRead, unit: fn([u8; 2]) -> u16) -> Result<()> {
        let mut bytes = input.bytes();
        let mut fault = None;
        let units = std::iter::from_fn(|| {
            match (bytes.next()?, bytes.next()) {
                (Ok(first), Some(Ok(second))) => return Some(unit([first, second])),
                (Err(cause), _) | (_, Some(Err(cause))) => fault = Some(unreadable(cause)),
                _ => fault = Some(bad_file("the file ends inside a UTF-16 character").hint(HINT)),
            }
            None
        });
        for character in char::decode_utf16(units) {
            let character = character.map_err(|_| self.fault("is not valid UTF-16"))?;
            character
                .encode_utf8(&mut [0; 4])
                .bytes()
                .try_for_each(|byte| self.push(byte))?;
        }
        fault.map_or(Ok(()), Err)
    }

    fn push(&mut self, byte: u8) -> Result<()> {
        match (std::mem::replace(&mut self.last_byte, byte), byte) {
            (b'\r', b'\n') => {}
            (_, b'\r' | b'\n') => self.end_line()?,
            (_, 0) => return Err(self.fault("has a NUL byte, so the file is not text")),
            _ if self.line.len() == MAX_LINE_BYTES => {
                return Err(self.fault(&format!("is longer than {MAX_LINE_BYTES} bytes")));
            }
            _ => self.line.push(byte),
        }
        Ok(())
    }

    fn end_line(&mut self) -> Result<()> {
        let text = trim(&self.line);
        if !text.is_empty() {
            let key = match self.numbers.get(text) {
                Some(&key) => key,
                None => {
                    let key = self.trace.add_key(0, text.len(), 0)?;
                    self.numbers.insert(text.into(), key);
                    key
                }
            };
            self.trace.push(Reference {
                key,
                client: 0,
                object: 0,
                exclusive: false,
                modified: false,
                inserted: false,
            })?;
        }
        self.line.clear();
        self.lines_ended += 1;
        Ok(())
    }

    fn fault(&self, problem: &str) -> Error {
        bad_file(format!("line {} {problem}", self.lines_ended + 1)).hint(HINT)
    }
}

/// Joining files leaves byte-order marks at the starts of lines, and DOS ends one with Ctrl-Z.
fn trim(line: &[u8]) -> &[u8] {
    let is_padding = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\x1a');
    match str::from_utf8(line) {
        Ok(text) => text.trim_matches(is_padding).as_bytes(),
        Err(_) => line.trim_ascii(),
    }
}
