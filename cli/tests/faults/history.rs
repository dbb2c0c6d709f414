//! What the clients were told, and the checks on it.
//!
//! Each write moves an amount from its writer's account to a shared one, counts itself in that
//! writer's `moves`, and adds a line to `entry`, which has no key that would hide a double.
//!
//! | fault | how it shows |
//! |---|---|
//! | stale read | `moves` is below what anyone had seen before the read began |
//! | torn transaction | balances do not add up to 0, or in PostgreSQL, `moves` not to the entries |
//! | lost write | an acknowledged one has no entry, or `moves` ends below what was seen |
//! | doubled write | two entries, or one for a write that was reported as failed |

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::Duration;

use hmhybrid_tests::Direct;
use tokio::time::sleep;

use crate::clients::Addresses;

#[derive(Clone, Copy, Debug)]
pub enum Way {
    Keyed,
    KeyedForwarded,
    Plain,
    Interactive,
    Door,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// With the writer's `moves` as the reply gave it.
    Acknowledged(i32),
    Failed,
    Unknown,
}

pub struct History {
    pub ways: Vec<Way>,
    pub outcomes: Vec<RefCell<Vec<Outcome>>>,
    /// For each writer, the most `moves` that any client has been shown.
    pub seen: Vec<Cell<i32>>,
    pub reads: Cell<u64>,
    pub in_memory: Cell<u64>,
    pub repeats: Cell<u64>,
    /// For each writer, the writes that were acknowledged.
    pub acknowledged: Vec<Cell<u64>>,
    pub enough: Cell<bool>,
}

impl History {
    pub fn new(addresses: &Addresses) -> History {
        let mut ways = vec![
            Way::Keyed,
            Way::Keyed,
            Way::Keyed,
            Way::KeyedForwarded,
            Way::Plain,
            Way::Plain,
            Way::Interactive,
        ];
        ways.extend(addresses.doors.first().map(|_| Way::Door));
        History {
            outcomes: ways.iter().map(|_| RefCell::default()).collect(),
            seen: vec![Cell::new(0); ways.len()],
            acknowledged: vec![Cell::new(0); ways.len()],
            ways,
            reads: Cell::new(0),
            in_memory: Cell::new(0),
            repeats: Cell::new(0),
            enough: Cell::new(false),
        }
    }

    /// Resolves once every writer has been answered again, and a read has come from memory.
    pub async fn progress(&self) {
        let counters = || self.acknowledged.iter().chain([&self.in_memory]);
        let before = Vec::from_iter(counters().map(Cell::get));
        while counters()
            .zip(&before)
            .any(|(now, before)| now.get() < before + 2)
        {
            sleep(Duration::from_millis(10)).await;
        }
    }

    pub fn latest(&self) -> String {
        let last = |outcomes: &RefCell<Vec<Outcome>>| {
            (outcomes.borrow().len(), outcomes.borrow().last().copied())
        };
        format!(
            "{:?}",
            Vec::from_iter(self.ways.iter().zip(self.outcomes.iter().map(last)))
        )
    }

    /// Holds the tables, once flushed, against all that the writers were told.
    pub async fn check(&self, direct: &Direct) -> String {
        let number = |cell: &Option<String>| cell.as_ref().unwrap().parse::<usize>().unwrap();
        let entries = direct
            .run("SELECT writer, op, count(*) FROM entry GROUP BY 1, 2")
            .await
            .rows;
        let mut copies = BTreeMap::from_iter(
            entries
                .iter()
                .map(|row| ((number(&row[0]), number(&row[1])), number(&row[2]))),
        );
        let [mut acknowledged, mut failed, mut unknown] = [0; 3];
        for (writer, outcomes) in self.outcomes.iter().enumerate() {
            let (way, mut applied) = (self.ways[writer], 0);
            for (op, outcome) in outcomes.borrow().iter().enumerate() {
                let found = copies.remove(&(writer, op)).unwrap_or(0);
                applied += found as i32;
                let (tally, allowed) = match outcome {
                    Outcome::Acknowledged(_) => (&mut acknowledged, 1..=1),
                    Outcome::Failed => (&mut failed, 0..=0),
                    Outcome::Unknown => (&mut unknown, 0..=1),
                };
                *tally += 1;
                assert!(
                    allowed.contains(&found),
                    "{way:?} write {op} was {outcome:?}, and applied {found} times"
                );
                // With no write of unknown outcome, their order is known too.
                if let (Way::Keyed | Way::KeyedForwarded, Outcome::Acknowledged(moves)) =
                    (way, outcome)
                {
                    assert_eq!(*moves, applied, "the answer to {way:?} write {op}");
                }
            }
            assert!(
                applied >= self.seen[writer].get(),
                "a reader saw a write of {way:?} that is lost"
            );
        }
        assert_eq!(copies, BTreeMap::new(), "writes that nobody made");
        let unexplained = "
            SELECT count(*) FROM account WHERE (moves, balance) <> (
                SELECT count(*) FILTER (WHERE writer = id), coalesce(sum(CASE id WHEN payee THEN amount ELSE -amount END), 0)
                FROM entry WHERE id IN (writer, payee))";
        assert_eq!(
            direct.value(unexplained).await,
            "0",
            "accounts that their entries do not explain"
        );
        format!(
            "{acknowledged} writes acknowledged ({} of them repeats), {failed} failed, {unknown} unknown; {} reads",
            self.repeats.get(),
            self.reads.get()
        )
    }
}
