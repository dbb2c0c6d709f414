//! The file that `trace record` writes. docs/traces.md gives its layout.
//!
//! Crash: a file without its end record is read as far as it goes, with a warning.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;

use flate2::Compression;
use flate2::write::GzEncoder;
use hmhybrid_value::{Error, Result};

use crate::limits::{MAX_NAME_BYTES, MAX_OBJECTS};
use crate::trace::{Object, Reference, Trace, bad_file, unreadable};

pub(crate) const MAGIC: &[u8] = b"\x89HMTRACE";
const VERSION: u32 = 1;

const OBJECT: u8 = b'O';
const REFERENCE: u8 = b'R';
const DROPPED: u8 = b'D';
const END: u8 = b'E';
const EXCLUSIVE: u8 = 1;
const MODIFIED: u8 = 2;
const INSERTED: u8 = 4;

/// A reference as the server reports it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Access {
    pub client: u32,
    pub object: u32,
    pub key: u64,
    pub exclusive: bool,
    pub modified: bool,
    /// The row is new, so it needs no fetch.
    pub inserted: bool,
    pub bytes: u32,
}

enum Sink {
    Plain(File),
    Gzip(Box<GzEncoder<File>>),
}

impl Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Sink::Plain(file) => file.write(bytes),
            Sink::Gzip(file) => file.write(bytes),
        }
    }

    /// Ends the gzip stream, so it is for the end alone.
    fn flush(&mut self) -> io::Result<()> {
        match self {
            Sink::Plain(file) => file.flush(),
            Sink::Gzip(file) => file.try_finish(),
        }
    }
}

/// Writes a recording.
pub struct Recorder(BufWriter<Sink>);

impl Recorder {
    /// Compresses if the name ends in `.gz`.
    pub fn create(path: &Path) -> io::Result<Recorder> {
        let file = File::create(path)?;
        let sink = match path
            .extension()
            .is_some_and(|end| end.eq_ignore_ascii_case("gz"))
        {
            true => Sink::Gzip(GzEncoder::new(file, Compression::fast()).into()),
            false => Sink::Plain(file),
        };
        let mut recorder = Recorder(BufWriter::with_capacity(1 << 16, sink));
        recorder.write(&[MAGIC, &VERSION.to_le_bytes()])?;
        Ok(recorder)
    }

    /// Names an object before its first reference. `index` is empty for a table's rows.
    pub fn object(&mut self, id: u32, table: &str, index: &str, rows: u64) -> io::Result<()> {
        self.write(&[&[OBJECT], &id.to_le_bytes(), &rows.to_le_bytes()])?;
        [table, index].into_iter().try_for_each(|name| {
            let name = &name[..name.floor_char_boundary(MAX_NAME_BYTES)];
            self.write(&[&(name.len() as u16).to_le_bytes(), name.as_bytes()])
        })
    }

    pub fn reference(&mut self, access: Access) -> io::Result<()> {
        let flags = u8::from(access.exclusive) * EXCLUSIVE
            + u8::from(access.modified) * MODIFIED
            + u8::from(access.inserted) * INSERTED;
        self.write(&[
            &[REFERENCE, flags],
            &access.client.to_le_bytes(),
            &access.object.to_le_bytes(),
            &access.key.to_le_bytes(),
            &access.bytes.to_le_bytes(),
        ])
    }

    pub fn dropped(&mut self, references: u64) -> io::Result<()> {
        self.write(&[&[DROPPED], &references.to_le_bytes()])
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.write(&[&[END]])?;
        self.0.flush()
    }

    fn write(&mut self, fields: &[&[u8]]) -> io::Result<()> {
        fields.iter().try_for_each(|field| self.0.write_all(field))
    }
}

enum Stop {
    CutShort,
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Stop {
        Stop::Failed(error)
    }
}

impl From<io::Error> for Stop {
    fn from(cause: io::Error) -> Stop {
        match cause.kind() {
            io::ErrorKind::UnexpectedEof => Stop::CutShort,
            _ => Stop::Failed(unreadable(cause)),
        }
    }
}

struct Reader<R> {
    input: R,
    trace: Trace,
    objects: HashMap<u32, u16>,
    /// Each key's number, and whether it began with an insert.
    keys: HashMap<(u16, u64), (u32, bool)>,
}

pub(crate) fn read(input: impl Read) -> Result<Trace> {
    let mut reader = Reader {
        input,
        trace: Trace::default(),
        objects: HashMap::new(),
        keys: HashMap::new(),
    };
    match reader.records() {
        Ok(()) => {}
        Err(Stop::CutShort) => reader.trace.is_cut_short = true,
        Err(Stop::Failed(error)) => return Err(error),
    }
    Ok(reader.renumbered())
}

impl<R: Read> Reader<R> {
    fn records(&mut self) -> Result<(), Stop> {
        self.bytes::<{ MAGIC.len() }>()?;
        let version = u32::from_le_bytes(self.bytes()?);
        if version != VERSION {
            let error = bad_file(format!("the recording has format version {version}"))
                .detail(format!("This release reads version {VERSION}."))
                .hint("Use the release that recorded it.");
            return Err(error.into());
        }
        loop {
            match self.bytes()? {
                [OBJECT] => self.object()?,
                [REFERENCE] => self.reference()?,
                [DROPPED] => {
                    let dropped = u64::from_le_bytes(self.bytes()?);
                    self.trace.dropped = self.trace.dropped.saturating_add(dropped);
                }
                // Reading on also makes gzip check its sum.
                [END] if self.input.read(&mut [0])? == 0 => return Ok(()),
                [END] => return Err(self.damaged("there is more after its end")),
                [tag] => return Err(self.damaged(&format!("no record has the tag 0x{tag:02X}"))),
            }
        }
    }

    fn object(&mut self) -> Result<(), Stop> {
        let id = u32::from_le_bytes(self.bytes()?);
        let rows = u64::from_le_bytes(self.bytes()?);
        let (table, index) = (self.name()?, self.name()?);
        if self.trace.objects.len() == MAX_OBJECTS {
            let message = format!("the recording has more than {MAX_OBJECTS} tables and indexes");
            return Err(bad_file(message).into());
        }
        self.objects.insert(id, self.trace.objects.len() as u16);
        self.trace.objects.push(Object {
            table,
            is_index: !index.is_empty(),
            rows,
            ..Object::default()
        });
        Ok(())
    }

    fn reference(&mut self) -> Result<(), Stop> {
        let [flags] = self.bytes()?;
        let client = u32::from_le_bytes(self.bytes()?);
        let id = u32::from_le_bytes(self.bytes()?);
        let hash = u64::from_le_bytes(self.bytes()?);
        let row_bytes = u32::from_le_bytes(self.bytes()?);
        let Some(&object) = self.objects.get(&id) else {
            return Err(self.damaged(&format!("object {id} was never named")));
        };
        let inserted = flags & INSERTED != 0;
        let key = match self.keys.get(&(object, hash)) {
            Some(&(key, _)) => key,
            None => {
                let key = self.trace.add_key(object, size_of_val(&hash), row_bytes)?;
                self.keys.insert((object, hash), (key, inserted));
                key
            }
        };
        Ok(self.trace.push(Reference {
            key,
            client,
            object,
            exclusive: flags & EXCLUSIVE != 0,
            modified: flags & MODIFIED != 0,
            inserted,
        })?)
    }

    fn name(&mut self) -> Result<String, Stop> {
        let len = usize::from(u16::from_le_bytes(self.bytes()?));
        if len > MAX_NAME_BYTES {
            return Err(self.damaged(&format!("a name is longer than {MAX_NAME_BYTES} bytes")));
        }
        let mut name = vec![0; len];
        self.input.read_exact(&mut name)?;
        String::from_utf8(name).map_err(|_| self.damaged("a name is not UTF-8"))
    }

    fn bytes<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.input.read_exact(&mut bytes)?;
        Ok(bytes)
    }

    fn damaged(&self, problem: &str) -> Stop {
        let error = bad_file(format!("the recording is damaged: {problem}"))
            .detail(format!(
                "The fault follows reference {}.",
                self.trace.references.len()
            ))
            .hint("Copy or record it again.");
        error.into()
    }

    /// Numbers keys as the server's row slots would be: loaded rows in no useful order, then new
    /// ones as they come. The order of first use would give the buffer too good a sample.
    fn renumbered(mut self) -> Trace {
        let order = |((object, hash), (key, is_new)): ((u16, u64), (u32, bool))| {
            (object, is_new, if is_new { key.into() } else { hash }, key)
        };
        let mut keys: Vec<_> = self.keys.into_iter().map(order).collect();
        keys.sort_unstable();
        let mut numbers = vec![Vec::new(); self.trace.objects.len()];
        for keys in keys.chunk_by(|a, b| a.0 == b.0) {
            let numbers = &mut numbers[usize::from(keys[0].0)];
            numbers.resize(keys.len(), 0);
            for (&(.., old), new) in keys.iter().zip(0..) {
                numbers[old as usize] = new;
            }
        }
        for reference in &mut self.trace.references {
            reference.key = numbers[usize::from(reference.object)][reference.key as usize];
        }
        self.trace
    }
}
