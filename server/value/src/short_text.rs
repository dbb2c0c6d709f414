//! Formatting without the heap.

use std::fmt::{self, Write};
use std::ops::Deref;

/// Room for an `i128`, its sign and an exponent.
const CAPACITY_BYTES: usize = 48;

/// One formatted number, on the stack.
pub(crate) struct ShortText {
    bytes: [u8; CAPACITY_BYTES],
    len: usize,
}

impl ShortText {
    pub(crate) fn new(number: fmt::Arguments<'_>) -> ShortText {
        let mut text = ShortText {
            bytes: [0; CAPACITY_BYTES],
            len: 0,
        };
        text.write_fmt(number).expect("a number fits");
        text
    }
}

impl Write for ShortText {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let end = self.len + text.len();
        let room = self.bytes.get_mut(self.len..end).ok_or(fmt::Error)?;
        room.copy_from_slice(text.as_bytes());
        self.len = end;
        Ok(())
    }
}

impl Deref for ShortText {
    type Target = str;

    fn deref(&self) -> &str {
        str::from_utf8(&self.bytes[..self.len]).expect("only whole strings are written")
    }
}
