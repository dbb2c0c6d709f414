//! The schema of the topics on a memory limit: wide rows, with an index of every form.

use hmhybrid_tests::{Setup, Stack, eventually};

pub const MIB: u64 = 1 << 20;

pub const PATTERNS: &[(&str, &str)] = &[
    ("get", "SELECT * FROM book WHERE id = $1"),
    ("on", "SELECT id, body FROM book WHERE shelf = $1"),
    (
        "count",
        "SELECT count(*), sum(pages), max(shelf) FROM book WHERE shelf = $1",
    ),
    (
        "thickest",
        "SELECT id, pages FROM book ORDER BY pages DESC, id LIMIT $1",
    ),
    (
        "add",
        "INSERT INTO book VALUES ($1, $2, $1, repeat('x', 1000))",
    ),
    ("shelve", "UPDATE book SET shelf = $2 WHERE id = $1"),
    (
        "extend",
        "UPDATE book SET pages = pages + $2 WHERE id = $1 RETURNING pages",
    ),
    ("remove", "DELETE FROM book WHERE id = $1"),
    (
        "restock",
        "INSERT INTO book VALUES ($1, 0, 1, '') ON CONFLICT (id) DO UPDATE SET pages = book.pages + 1 RETURNING *",
    ),
];

/// Books of 1,000 bytes, 20 on each shelf.
pub fn library(books: u32, more_schema: &str) -> Setup {
    let schema = format!(
        "CREATE TABLE book (id int PRIMARY KEY, shelf int, pages int NOT NULL, body text);
         INSERT INTO book SELECT n, (n - 1) / 20, n, repeat(to_char(n, 'FM00000'), 200)
         FROM generate_series(1, {books}) n;
         {more_schema}"
    );
    Stack::of(&schema, PATTERNS)
}

/// 100 books, none of which stays in memory for long.
pub fn starved() -> Setup {
    library(100, "").memory(16 * MIB).starve("book")
}

pub async fn wait_for_rows(stack: &Stack, table: &str, rows: u64) {
    let what = format!("{rows} rows of {table} in memory");
    eventually(&what, async || {
        stack.table(table).await.rows_in_memory == rows
    })
    .await;
}
