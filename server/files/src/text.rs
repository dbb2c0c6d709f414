//! The one place that turns a file's bytes into text.
//!
//! Reads UTF-8 and UTF-16, which can be recognised. A legacy code page cannot, so it is refused.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use hmhybrid_value::{Code, Error, Result};

pub const MAX_FILE_BYTES: u64 = 8 << 20;

const SAVE_AS_UTF8: &str = "Save the file as UTF-8.";

/// Reads a text file. The result has no byte-order mark, and its lines end in `\n`.
pub fn read_text(path: impl AsRef<Path>) -> Result<String> {
    let path = path.as_ref();
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| unreadable(path, &error))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        let message = format!("{}: the file is too large", path.display());
        return Err(Error::new(Code::BAD_FILE, message)
            .detail(format!("The limit is {} MiB.", MAX_FILE_BYTES >> 20))
            .hint("Check that this is the right file."));
    }
    decode(&bytes).map_err(|(before, problem)| {
        let line = unix_lines(&before).matches('\n').count() + 1;
        let message = format!("{}:{line}: {problem}", path.display());
        Error::new(Code::BAD_FILE, message).hint(SAVE_AS_UTF8)
    })
}

fn unreadable(path: &Path, error: &io::Error) -> Error {
    let hint = match error.kind() {
        io::ErrorKind::PermissionDenied => "Let this user read the file.",
        io::ErrorKind::IsADirectory => "Name a file, not a folder.",
        _ => "Check the path.",
    };
    let message = format!("could not read {}: {error}", path.display());
    Error::new(Code::IO_ERROR, message).hint(hint)
}

/// The text before a fault, and what the fault is.
type Fault = (String, String);

fn decode(bytes: &[u8]) -> Result<String, Fault> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] | [_, 0, 0, 0, ..] | [0, 0, 0, _, ..] => {
            return Err((String::new(), "the file is UTF-32, or not text".into()));
        }
        // Without a mark, UTF-16 shows in the zero half of the ASCII that our files start with.
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    if let Some((before, _)) = text.split_once('\0') {
        return Err((before.into(), "a NUL byte is not text".into()));
    }
    // DOS tools end a file with Ctrl-Z, and joining files leaves marks at the starts of lines.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
    Ok(unix_lines(text).replace("\n\u{feff}", "\n"))
}

fn utf8(bytes: &[u8]) -> Result<String, Fault> {
    let Some(chunk) = bytes.utf8_chunks().next() else {
        return Ok(String::new());
    };
    let text = chunk.valid().to_owned();
    match chunk.invalid().first() {
        None => Ok(text),
        Some(byte) => Err((text, format!("byte 0x{byte:02X} is not valid UTF-8"))),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Fault> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match character {
            Ok(character) => text.push(character),
            Err(_) => return Err((text, "the text is not valid UTF-16".into())),
        }
    }
    if !odd.is_empty() {
        return Err((text, "the file ends inside a UTF-16 character".into()));
    }
    Ok(text)
}

fn unix_lines(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}
