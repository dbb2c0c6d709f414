//! Reads the files that users write: any text file, and patterns files in particular.

mod lexer;
mod params;
mod patterns;
mod text;

pub use lexer::{Token, TokenKind, tokens};
pub use patterns::{Pattern, parse_patterns, read_patterns};
pub use text::{MAX_FILE_BYTES, read_text};
