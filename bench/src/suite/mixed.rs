//! Reads and updates by key, mixed and skewed, on a table of any width.

use std::cell::RefCell;

use fastrand::Rng;
use hmhybrid_client::Call;
use hmhybrid_files::Pattern;

use super::SEED;
use super::drive::Work;
use super::keyed::{FORCE_FORWARDING, Ledger, MAX_INCREMENT, first_row, pattern};
use super::link::{Door, Link};
use super::schema::Schema;
use crate::Result;

/// The six bigints that every row has.
pub const BASE_BYTES: u64 = 48;
/// The two of them that every update assigns.
pub const BASE_WRITTEN_BYTES: u64 = 16;
/// A prime above any number of rows. Multiplying by it scatters hot rows over the table's pages.
const SCATTER: u64 = 2_654_435_761;

/// The paper's six-column table, with text added to make up a width.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize)]
pub struct Shape {
    pub rows: u64,
    /// Text that no update changes.
    pub kept_bytes: u64,
    /// Text that each update replaces.
    pub written_bytes: u64,
    /// PostgreSQL's indexes on a column that each update changes.
    pub disk_indexes: usize,
}

impl Shape {
    fn texts(&self) -> impl Iterator<Item = (&'static str, u64)> {
        let texts = [("kept", self.kept_bytes), ("written", self.written_bytes)];
        texts.into_iter().filter(|(_, bytes)| *bytes > 0)
    }

    pub async fn create(&self, schema: &Schema, table: &str) -> Result<()> {
        let (mut columns, mut storage, mut values) = (String::new(), String::new(), String::new());
        for (name, bytes) in self.texts() {
            columns += &format!(", {name} text NOT NULL");
            // Or PostgreSQL would compress the repeats away.
            storage += &format!("ALTER TABLE {table} ALTER {name} SET STORAGE EXTERNAL;");
            let repeats = bytes.div_ceil(32);
            values += &format!(", substr(repeat(md5(n::text), {repeats}), 1, {bytes})");
        }
        let rows = self.rows;
        let indexes = format!("CREATE INDEX ON {table} (b);").repeat(self.disk_indexes);
        let script = format!(
            "CREATE TABLE {table} (id bigint NOT NULL, a bigint NOT NULL, b bigint NOT NULL,
                 c bigint NOT NULL, d bigint NOT NULL, e bigint NOT NULL{columns}); {storage}
             INSERT INTO {table} SELECT n, n, n, n * 7919, n % 1798, n % 1000{values}
             FROM (SELECT generate_series(0, {rows}::bigint - 1) AS n) AS numbers;
             ALTER TABLE {table} ADD PRIMARY KEY (id); {indexes}"
        );
        let mut postgres = schema.connect().await?;
        postgres.batch(&script).await?;
        postgres.batch(&format!("VACUUM ANALYZE {table}")).await?;
        Ok(())
    }

    /// The read and the update of `table`, and the names and keys to call them by.
    pub fn target(&self, table: &'static str, forwarded: bool) -> Target {
        Target {
            table,
            forwarded,
            shape: *self,
        }
    }
}

#[derive(Clone, Copy)]
pub struct Target {
    table: &'static str,
    forwarded: bool,
    shape: Shape,
}

impl Target {
    fn name(&self, verb: &str) -> String {
        [
            verb,
            self.table,
            if self.forwarded { "_forwarded" } else { "" },
        ]
        .concat()
    }

    pub fn patterns(&self) -> [Pattern; 2] {
        let Target { table, shape, .. } = self;
        let tail = if self.forwarded { FORCE_FORWARDING } else { "" };
        let texts: String = shape.texts().map(|(name, _)| format!(", {name}")).collect();
        let text = if shape.written_bytes > 0 {
            ", written = $4"
        } else {
            ""
        };
        let get = format!("SELECT id, a, b, c, d, e{texts} FROM {table} WHERE id = $1{tail}");
        let put = format!("UPDATE {table} SET a = a + $2, b = $3{text} WHERE id = $1{tail}");
        [
            pattern(self.name("get_"), get),
            pattern(self.name("put_"), put),
        ]
    }
}

/// The share `references` of all references goes to the share `rows` of the rows. Within each of
/// the two classes they are uniform.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
pub struct Skew {
    pub references: f64,
    pub rows: f64,
}

impl Skew {
    pub const NONE: Skew = Skew {
        references: 1.0,
        rows: 1.0,
    };

    fn key(&self, rows: u64, random: &mut Rng) -> i64 {
        let hot = ((rows as f64 * self.rows) as u64).clamp(1, rows);
        let is_hot = hot == rows || random.f64() < self.references;
        let rank = random.u64(if is_hot { 0..hot } else { hot..rows });
        (rank * SCATTER % rows) as i64
    }
}

/// A request is one transaction of `batch` reads, or of `batch` updates.
#[derive(Clone)]
pub struct Mix {
    /// Each call picks one of these.
    pub reads: Vec<Target>,
    pub writes: Vec<Target>,
    /// Of all requests.
    pub write_share: f64,
    pub batch: usize,
    pub skew: Skew,
}

impl Mix {
    pub fn of(target: Target, write_share: f64, batch: usize, skew: Skew) -> Mix {
        Mix {
            reads: vec![target],
            writes: vec![target],
            write_share,
            batch,
            skew,
        }
    }

    /// Runs with the same `seed` ask for the same rows.
    pub fn through(self, door: Door, ledger: &Ledger, seed: u64) -> Mixed {
        Mixed {
            mix: self,
            door,
            ledger: ledger.clone(),
            random: RefCell::new(Rng::with_seed(SEED + seed)),
        }
    }
}

pub struct Mixed {
    mix: Mix,
    door: Door,
    ledger: Ledger,
    random: RefCell<Rng>,
}

impl Mixed {
    /// The calls of the next request, and their keys if they are reads.
    fn draw(&self) -> (Vec<Call>, Vec<i64>) {
        let (mix, random) = (&self.mix, &mut *self.random.borrow_mut());
        let writes = random.f64() < mix.write_share;
        let targets = if writes { &mix.writes } else { &mix.reads };
        let pick = |_| {
            let target = &targets[random.usize(..targets.len())];
            (target, mix.skew.key(target.shape.rows, random))
        };
        let mut picks: Vec<_> = (0..mix.batch).map(pick).collect();
        if !writes {
            let get =
                |(target, key): (&Target, _)| (Call::named(target.name("get_")).bind(key), key);
            return picks.into_iter().map(get).unzip();
        }
        // Locks are taken in order, so that nothing deadlocks.
        picks.sort_unstable_by_key(|(target, key)| (target.table, *key));
        let put = |(target, key): (&Target, i64)| {
            let (increment, value) = (random.i64(1..=MAX_INCREMENT), i64::from(random.u32(..)));
            self.ledger.add(increment);
            let call = Call::named(target.name("put_")).bind(key);
            let call = call.bind(increment).bind(value);
            match target.shape.written_bytes as usize {
                0 => call,
                bytes => call.bind(random.alphabetic().to_string().repeat(bytes)),
            }
        };
        (picks.into_iter().map(put).collect(), Vec::new())
    }
}

impl Work for Mixed {
    type Link = Link;

    async fn connect(&self) -> Result<Link> {
        self.door.open().await
    }

    async fn request(&self, link: &mut Link, _: usize) -> Result<()> {
        let (calls, keys_read) = self.draw();
        let results = link.whole(calls).await?;
        for (&key, rows) in keys_read.iter().zip(&results) {
            if rows.first().map(|row| row.get(3)).transpose()? != Some(first_row(key)[3]) {
                return Err(format!("key {key} gave the wrong row").into());
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hot_rows_get_their_share_and_every_row_gets_some() {
        let (references, rows) = (0.9, 0.05);
        let (mut counts, mut random) = ([0; 200], Rng::with_seed(SEED));
        for _ in 0..100_000 {
            counts[Skew { references, rows }.key(200, &mut random) as usize] += 1;
        }
        counts.sort_unstable();
        assert!(counts[0] > 0);
        assert!((89_000..91_000).contains(&counts[190..].iter().sum::<i32>()));
    }
}
