//! Archive fragments: their format, their stores and the queries over them.
