//! Aligned columns, printed as the rows arrive.
//!
//! Invariant: no cell is cut short, and none reaches the output with its control characters.

use std::io::{self, Write};
use std::mem;

use unicode_width::UnicodeWidthStr;

use crate::output::printable;

/// Widths are taken from the rows held back, up to these limits. A wider cell later on overhangs.
const MAX_HELD_ROWS: usize = 1000;
const MAX_HELD_BYTES: usize = 1 << 20;

/// One long cell pads the rest of its column no further than this.
const MAX_COLUMN_WIDTH: usize = 80;

#[derive(Clone, Copy)]
pub enum Align {
    Left,
    Right,
}

pub struct Table {
    aligns: Vec<Align>,
    widths: Vec<usize>,
    /// The heading and the first rows. Empty once they are printed.
    held: Vec<Vec<String>>,
    held_bytes: usize,
}

impl Table {
    pub fn new<'a>(columns: impl IntoIterator<Item = (&'a str, Align)>) -> Table {
        let (heading, aligns): (Vec<_>, Vec<_>) = columns
            .into_iter()
            .map(|(name, align)| (printable(name).into_owned(), align))
            .unzip();
        Table {
            widths: vec![0; aligns.len()],
            aligns,
            held: vec![heading],
            held_bytes: 0,
        }
    }

    pub fn row(
        &mut self,
        cells: impl IntoIterator<Item = impl AsRef<str>>,
        out: &mut impl Write,
    ) -> io::Result<()> {
        let safe = |cell: &str| printable(cell).into_owned();
        let row: Vec<_> = cells.into_iter().map(|cell| safe(cell.as_ref())).collect();
        if self.held.is_empty() {
            return self.print(&row, out);
        }
        self.held_bytes += row.iter().map(String::len).sum::<usize>();
        self.held.push(row);
        if self.held.len() > MAX_HELD_ROWS || self.held_bytes > MAX_HELD_BYTES {
            self.finish(out)?;
        }
        Ok(())
    }

    /// Prints whatever is held back.
    pub fn finish(&mut self, out: &mut impl Write) -> io::Result<()> {
        let held = mem::take(&mut self.held);
        let Some((heading, rows)) = held.split_first() else {
            return Ok(());
        };
        for row in &held {
            for (width, cell) in self.widths.iter_mut().zip(row) {
                *width = cell.width().clamp(*width, MAX_COLUMN_WIDTH);
            }
        }
        self.print(heading, out)?;
        let rule: Vec<_> = self.widths.iter().map(|&width| "-".repeat(width)).collect();
        writeln!(out, "{}", rule.join("-+-"))?;
        rows.iter().try_for_each(|row| self.print(row, out))
    }

    fn print(&self, row: &[String], out: &mut impl Write) -> io::Result<()> {
        let columns = row.iter().zip(&self.widths).zip(&self.aligns);
        for (index, ((cell, width), align)) in columns.enumerate() {
            let is_last = index + 1 == row.len();
            let separator = match index {
                0 => "",
                _ if is_last && cell.is_empty() => " |",
                _ => " | ",
            };
            let padding = width.saturating_sub(cell.width());
            match align {
                Align::Right => write!(out, "{separator}{:padding$}{cell}", "")?,
                Align::Left if is_last => write!(out, "{separator}{cell}")?,
                Align::Left => write!(out, "{separator}{cell}{:padding$}", "")?,
            }
        }
        writeln!(out)
    }
}
