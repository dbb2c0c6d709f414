//! Keeps the two databases' sequences in step. This is the one difference that is tolerated.
//!
//! The server reserves a transaction's values before it knows that they will be used. It leaves a
//! gap if the transaction then fails or is forwarded, and in no other case at these rates.

use hmhybrid_tests::{Stack, sql};

use super::{answer::Session, tally::Tally};

/// The last value, and whether it has been given out.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Position(i64, bool);

impl Position {
    /// Every sequence here steps by one, up or down.
    fn draws_since(self, earlier: Position) -> usize {
        self.0.abs_diff(earlier.0) as usize + usize::from(self.1 != earlier.1)
    }
}

pub struct Sequence {
    pub table: usize,
    name: String,
    /// Where both sides stood after the last transaction that drew from it.
    position: Position,
}

impl Sequence {
    /// `lookup` is a query for its name.
    pub async fn find(table: usize, lookup: &str, reference: &mut Session) -> Sequence {
        let mut found = reference.0.query(lookup, &[]).await.expect("a sequence");
        let name = found.rows[0][0].take().expect("its name");
        let position = read(&name, reference).await;
        Sequence {
            table,
            name,
            position,
        }
    }

    /// Between the server's run of a transaction and the reference's. If the server has taken more
    /// than the transaction can use, it drew in memory and PostgreSQL drew again.
    pub async fn skip_wasted(
        &self,
        draws: usize,
        own: &mut Session,
        reference: &mut Session,
        tally: &mut Tally,
    ) {
        if read(&self.name, own).await.draws_since(self.position) > draws {
            let skip = format!("SELECT nextval($1) FROM generate_series(1, {draws})");
            reference
                .0
                .query(&skip, &[Some(&self.name)])
                .await
                .expect("values");
            tally.gaps_by_forwarding += 1;
        }
    }

    /// After both have run it. Takes back what a failed transaction reserved and never drew.
    pub async fn realign(
        &mut self,
        failed: bool,
        stack: &Stack,
        own: &mut Session,
        reference: &mut Session,
        tally: &mut Tally,
    ) -> Result<(), String> {
        let (ours, theirs) = (
            read(&self.name, own).await,
            read(&self.name, reference).await,
        );
        let ahead = ours.draws_since(self.position) > theirs.draws_since(self.position);
        self.position = theirs;
        if ours == theirs {
            return Ok(());
        }
        if !(failed && ahead) {
            return Err(format!(
                "{} is at {ours:?}, and not at {theirs:?}",
                self.name
            ));
        }
        // Through the server, which then drops the values that it holds.
        stack
            .run(sql!(
                "SELECT setval($1, $2, $3)",
                &self.name,
                theirs.0,
                theirs.1
            ))
            .await;
        tally.gaps_by_failure += 1;
        Ok(())
    }
}

async fn read(name: &str, session: &mut Session) -> Position {
    let sql = format!("SELECT last_value, is_called FROM {name}");
    let row = session
        .0
        .query(&sql, &[])
        .await
        .expect("a sequence")
        .rows
        .remove(0);
    let cell = |at: usize| row[at].as_deref().expect("not NULL");
    Position(cell(0).parse().expect("a number"), cell(1) == "t")
}
