//! A trace in memory, and the opening of its file.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use flate2::bufread::MultiGzDecoder;
use hmhybrid_value::{Code, Error, Result};

use crate::limits::{MAX_KEY_BYTES, MAX_REFERENCES};
use crate::{keys, recording};

/// What a distinct key costs in a hash table, besides its text.
const LOOKUP_BYTES: usize = 48;
/// A list of keys gives no sizes. They matter only to how many keys the buffer samples.
const ASSUMED_ROW_BYTES: f64 = 512.0;

const ARCHIVES: [(&[u8], &str); 4] = [
    (b"\xfd7zXZ\0", "xz"),
    (b"\x28\xb5\x2f\xfd", "zstd"),
    (b"BZh91AY&", "bzip2"),
    (b"PK\x03\x04", "zip"),
];

#[derive(Clone, Copy)]
pub(crate) struct Reference {
    /// Dense within the object.
    pub key: u32,
    pub client: u32,
    pub object: u16,
    pub exclusive: bool,
    pub modified: bool,
    pub inserted: bool,
}

/// A table's rows, or one of its indexes.
#[derive(Default)]
pub(crate) struct Object {
    pub table: String,
    pub is_index: bool,
    /// The table's rows when it was first referenced; 0 if that is not known.
    pub rows: u64,
    /// Its distinct keys.
    pub keys: u32,
    /// The sum of their rows' sizes.
    pub bytes: u64,
    /// Added to its keys, makes them unique in the trace.
    pub first_key: u32,
}

impl Object {
    pub fn known_rows(&self) -> u64 {
        self.rows.max(self.keys.into())
    }
}

#[derive(Default)]
pub struct Trace {
    pub(crate) objects: Vec<Object>,
    pub(crate) references: Vec<Reference>,
    pub(crate) dropped: u64,
    pub(crate) is_cut_short: bool,
    key_bytes: usize,
}

impl Trace {
    /// Reads a recording or a list of keys, plain or gzip. The content decides, not the name.
    pub fn read(path: &Path) -> Result<Trace> {
        let file = File::open(path).map_err(unreadable);
        let trace = file.and_then(|file| Trace::from_reader(BufReader::new(file)));
        trace.map_err(|error| error.context(path.display()))
    }

    pub fn from_reader(input: impl BufRead) -> Result<Trace> {
        let (head, input) = peek(input)?;
        let mut trace = match head.starts_with(b"\x1f\x8b") {
            true => parse(BufReader::new(MultiGzDecoder::new(input))),
            false => parse(input),
        }?;
        if trace.row_references().next().is_none() {
            return Err(bad_file("the trace has no references to rows").hint(
                "Record while the server is answering from memory, or give one key a line.",
            ));
        }
        let mut first_key = 0;
        for object in &mut trace.objects {
            object.first_key = first_key;
            first_key += object.keys;
        }
        Ok(trace)
    }

    /// A tenth of the rows of the tables that it refers to.
    pub fn default_entries(&self) -> u64 {
        (self.rows() / 10).max(1)
    }

    /// What a reader of any figures from this trace should know.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.is_cut_short {
            warnings.push("The recording is cut short; its whole references are used.".into());
        }
        if self.dropped > 0 {
            let dropped = self.dropped;
            warnings.push(format!(
                "The server dropped {dropped} references, so figures are rough."
            ));
        }
        if self.objects.iter().map(|o| o.keys as usize).sum::<usize>() == self.references.len() {
            warnings.push("No key occurs twice. In a list, the whole line is the key.".into());
        }
        warnings
    }

    pub(crate) fn rows(&self) -> u64 {
        self.tables()
            .map(|(_, table)| table.known_rows())
            .fold(0, u64::saturating_add)
    }

    /// The objects that are rows and were referenced, with their numbers.
    pub(crate) fn tables(&self) -> impl Iterator<Item = (usize, &Object)> {
        let objects = self.objects.iter().enumerate();
        objects.filter(|(_, object)| !object.is_index && object.keys > 0)
    }

    pub(crate) fn object(&self, reference: &Reference) -> &Object {
        &self.objects[usize::from(reference.object)]
    }

    pub(crate) fn unique_key(&self, reference: &Reference) -> u32 {
        self.object(reference).first_key + reference.key
    }

    pub(crate) fn row_references(&self) -> impl DoubleEndedIterator<Item = &Reference> {
        self.references.iter().filter(|r| !self.object(r).is_index)
    }

    pub(crate) fn mean_row_bytes(&self) -> f64 {
        let sum = |of: fn(&Object) -> u64| self.tables().map(|(_, t)| of(t) as f64).sum::<f64>();
        let mean = sum(|table| table.bytes) / sum(|table| table.keys.into());
        if mean >= 1.0 {
            mean.round()
        } else {
            ASSUMED_ROW_BYTES
        }
    }

    pub(crate) fn push(&mut self, reference: Reference) -> Result<()> {
        if self.references.len() as u64 == MAX_REFERENCES {
            return Err(too_large(format!("{MAX_REFERENCES} references")));
        }
        self.references.push(reference);
        Ok(())
    }

    /// Numbers a key that the object has not had before.
    pub(crate) fn add_key(&mut self, object: u16, key_bytes: usize, row_bytes: u32) -> Result<u32> {
        self.key_bytes += key_bytes + LOOKUP_BYTES;
        if self.key_bytes > MAX_KEY_BYTES {
            return Err(too_large(format!(
                "{} GiB of distinct keys",
                MAX_KEY_BYTES >> 30
            )));
        }
        let object = &mut self.objects[usize::from(object)];
        object.bytes += u64::from(row_bytes);
        object.keys += 1;
        Ok(object.keys - 1)
    }
}

fn parse(input: impl BufRead) -> Result<Trace> {
    let (head, input) = peek(input)?;
    if let Some((_, name)) = ARCHIVES.iter().find(|(magic, _)| head.starts_with(magic)) {
        return Err(bad_file(format!("the file is compressed with {name}"))
            .hint("Unpack it, or compress it with gzip."));
    }
    match head == recording::MAGIC {
        true => recording::read(input),
        false => keys::read(&head, input),
    }
}

/// The first bytes, and a reader that still has them. A pipe cannot be rewound.
fn peek(mut input: impl BufRead) -> Result<(Vec<u8>, impl BufRead)> {
    let mut head = Vec::new();
    let mut start = input.by_ref().take(recording::MAGIC.len() as u64);
    start.read_to_end(&mut head).map_err(unreadable)?;
    Ok((head.clone(), Cursor::new(head).chain(input)))
}

pub(crate) fn bad_file(message: impl Into<String>) -> Error {
    Error::new(Code::BAD_FILE, message)
}

pub(crate) fn unreadable(cause: io::Error) -> Error {
    use io::ErrorKind::*;
    let hint = match cause.kind() {
        UnexpectedEof | InvalidInput | InvalidData => {
            return bad_file(format!("the gzip data is damaged or cut short: {cause}"))
                .hint("Copy or compress the file again.");
        }
        PermissionDenied => "Let this user read the file.",
        IsADirectory => "Name a file, not a folder.",
        _ => "Check the path.",
    };
    Error::new(Code::IO_ERROR, format!("could not read the trace: {cause}")).hint(hint)
}

fn too_large(limit: String) -> Error {
    Error::new(Code::LIMIT_EXCEEDED, "the trace is too large")
        .detail(format!("The limit is {limit}."))
        .hint("Use a part of it.")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distinct_keys_have_a_limit() {
        let mut trace = Trace::from_reader(&b"a\n"[..]).unwrap();
        assert_eq!(trace.add_key(0, MAX_KEY_BYTES / 2, 0), Ok(1));
        let error = trace.add_key(0, MAX_KEY_BYTES / 2, 0).unwrap_err();
        assert_eq!(error.code, Code::LIMIT_EXCEEDED);
    }
}
