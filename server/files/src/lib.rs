//! The text that users write: any text file, patterns files, and the names and strings of SQL.

mod lexer;
mod params;
mod patterns;
mod spell;
mod text;

pub use lexer::{Token, TokenKind, tokens};
pub use patterns::{Pattern, parse_patterns, read_patterns};
pub use spell::{literal, quote};
pub use text::{MAX_FILE_BYTES, read_text};
