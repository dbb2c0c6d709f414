//! A client's messages. They are read in place, because most are passed on as they came.

use bytes::Bytes;
use hmhybrid_value::{Code, Error, Result};
use smallvec::SmallVec;

use crate::limits::{MAX_MESSAGE_BYTES, MAX_SMALL_MESSAGE_BYTES};

/// The tag and the length.
pub const HEADER_BYTES: usize = 5;

pub fn violation(what: impl Into<String>) -> Error {
    Error::new(Code::PROTOCOL_VIOLATION, what)
}

/// The length of the message that `input` starts with, once its header has arrived.
pub fn frame_length(input: &[u8]) -> Result<Option<usize>> {
    let Some(&[tag, a, b, c, d]) = input.first_chunk() else {
        return Ok(None);
    };
    let limit = match tag {
        b'Q' | b'P' | b'B' | b'd' | b'F' => MAX_MESSAGE_BYTES,
        b'D' | b'E' | b'C' | b'H' | b'S' | b'X' | b'c' | b'f' | b'p' => MAX_SMALL_MESSAGE_BYTES,
        _ => return Err(violation(format!("invalid frontend message type {tag}"))),
    };
    match u32::from_be_bytes([a, b, c, d]) as usize {
        length if (4..=limit).contains(&length) => Ok(Some(length + 1)),
        length => Err(violation("invalid message length")
            .detail(format!("It says {length} bytes; the limit is {limit}."))),
    }
}

pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8]> {
        self.0
            .split_off(..count)
            .ok_or_else(|| violation("insufficient data left in message"))
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.bytes(N)?.try_into().expect("it has N bytes"))
    }

    pub fn u16(&mut self) -> Result<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn i32(&mut self) -> Result<i32> {
        self.array().map(i32::from_be_bytes)
    }

    /// Without its terminator.
    pub fn string(&mut self) -> Result<&'a [u8]> {
        let end = self
            .0
            .iter()
            .position(|&byte| byte == 0)
            .ok_or_else(|| violation("invalid string in message"))?;
        Ok(&self.bytes(end + 1)?[..end])
    }

    /// `None` is NULL.
    pub fn value(&mut self) -> Result<Option<&'a [u8]>> {
        match self.i32()? {
            -1 => Ok(None),
            length => self.bytes(length as u32 as usize).map(Some),
        }
    }

    fn list<T>(&mut self, item: impl Fn(&mut Reader<'a>) -> Result<T>) -> Result<SmallVec<[T; 8]>> {
        (0..self.u16()?).map(|_| item(self)).collect()
    }
}

/// Format codes: none means all text, and one stands for all.
#[derive(Clone, Default)]
pub struct Formats(SmallVec<[u16; 8]>);

impl Formats {
    pub fn is_binary(&self, at: usize) -> bool {
        self.0.get(if self.0.len() == 1 { 0 } else { at }) == Some(&1)
    }

    pub fn fit(&self, count: usize) -> bool {
        (self.0.len() <= 1 || self.0.len() == count) && self.0.iter().all(|&code| code <= 1)
    }
}

pub struct Bind<'a> {
    pub portal: &'a [u8],
    pub statement: &'a [u8],
    pub formats: Formats,
    pub values: SmallVec<[Option<&'a [u8]>; 8]>,
    pub result_formats: Formats,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Object {
    Statement,
    Portal,
}

pub enum Message<'a> {
    Query(&'a [u8]),
    Parse {
        name: &'a [u8],
        sql: &'a [u8],
        types: Vec<u32>,
    },
    Bind(Bind<'a>),
    Describe(Object, &'a [u8]),
    Execute {
        portal: &'a [u8],
        max_rows: i32,
    },
    Close(Object, &'a [u8]),
    FunctionCall,
    Flush,
    Sync,
    Terminate,
    /// What is left of a COPY that has failed.
    Stray,
}

impl<'a> Message<'a> {
    pub fn decode(frame: &'a Bytes) -> Result<Message<'a>> {
        let mut body = Reader(&frame[HEADER_BYTES..]);
        let object = |body: &mut Reader<'_>| match body.array()? {
            [b'S'] => Ok(Object::Statement),
            [b'P'] => Ok(Object::Portal),
            [other] => Err(violation(format!("invalid message subtype {other}"))),
        };
        let message = match frame[0] {
            b'Q' => Message::Query(body.string()?),
            b'P' => Message::Parse {
                name: body.string()?,
                sql: body.string()?,
                types: body
                    .list(|body| body.i32().map(|oid| oid as u32))?
                    .into_vec(),
            },
            b'B' => Message::Bind(Bind {
                portal: body.string()?,
                statement: body.string()?,
                formats: Formats(body.list(Reader::u16)?),
                values: body.list(Reader::value)?,
                result_formats: Formats(body.list(Reader::u16)?),
            }),
            b'D' => Message::Describe(object(&mut body)?, body.string()?),
            b'E' => Message::Execute {
                portal: body.string()?,
                max_rows: body.i32()?,
            },
            b'C' => Message::Close(object(&mut body)?, body.string()?),
            b'H' => Message::Flush,
            b'S' => Message::Sync,
            b'X' => Message::Terminate,
            b'F' => return Ok(Message::FunctionCall),
            b'd' | b'c' | b'f' => return Ok(Message::Stray),
            tag => return Err(violation(format!("invalid frontend message type {tag}"))),
        };
        if body.0.is_empty() {
            Ok(message)
        } else {
            Err(violation("invalid message format"))
        }
    }
}

/// A message of our own, for PostgreSQL.
pub fn framed(tag: u8, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    let length = (body.len() + size_of::<u32>()) as u32;
    [&[tag], &length.to_be_bytes()[..], &body].concat()
}
