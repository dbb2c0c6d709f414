use std::fs;

use hmhybrid_files::{MAX_FILE_BYTES, read_text};
use hmhybrid_value::{Code, Result};

const TEXT: &str = "-- name: q\nSELECT 'Zoë 🦀';\n";

fn read(bytes: &[u8]) -> Result<String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("q.sql");
    fs::write(&path, bytes).unwrap();
    read_text(path)
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

#[test]
fn marks_encodings_and_line_ends_read_alike() {
    for mark in ["", "\u{feff}"] {
        for line_end in ["\n", "\r\n", "\r"] {
            let text = format!("{mark}{}", TEXT.replace('\n', line_end));
            assert_eq!(read(text.as_bytes()).unwrap(), TEXT);
            assert_eq!(read(&utf16(&text, u16::to_le_bytes)).unwrap(), TEXT);
            assert_eq!(read(&utf16(&text, u16::to_be_bytes)).unwrap(), TEXT);
        }
    }
    assert_eq!(read(b"").unwrap(), "");
}

#[test]
fn joined_files_lose_every_mark() {
    let joined = format!("\u{feff}{TEXT}\u{feff}{TEXT}\x1a");
    assert_eq!(read(joined.as_bytes()).unwrap(), TEXT.repeat(2));
}

#[test]
fn other_encodings_are_refused_by_line() {
    let faults: [(&[u8], &str); 5] = [
        (b"--\r\n--\r'Zo\xeb'", ":3: byte 0xEB is not valid UTF-8"),
        (b"--\n\0", ":2: a NUL byte"),
        (b"\xff\xfe\0\0-\0\0\0", ":1: the file is UTF-32"),
        (b"\xff\xfe\n\0-", ":2: the file ends inside"),
        (b"\xff\xfe\x00\xd8-\0", ":1: the text is not valid UTF-16"),
    ];
    for (bytes, message) in faults {
        let error = read(bytes).unwrap_err();
        assert!(error.message.contains(message), "{error}");
        assert_eq!(error.hint, "Save the file as UTF-8.");
    }
}

#[test]
fn size_is_limited() {
    let mut bytes = vec![b' '; MAX_FILE_BYTES as usize];
    assert!(read(&bytes).is_ok());
    bytes.push(b' ');
    assert_eq!(read(&bytes).unwrap_err().code, Code::BAD_FILE);
}

#[test]
fn a_missing_file_is_named() {
    let error = read_text("absent.sql").unwrap_err();
    assert_eq!(error.code, Code::IO_ERROR);
    assert!(error.message.contains("absent.sql"));
}
