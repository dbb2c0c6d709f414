//! Keeps our own tables small: expires receipts, and vacuums what passes through.

use std::time::Instant;

use hmhybrid_value::{Error, Result};

use super::Engine;
use crate::{
    limits::{EXPIRE_ROWS, FLUSH_WAIT, UPKEEP_INTERVAL, VACUUM_BYTES, VACUUM_ROWS},
    postgres::{Link, Trouble, at, receipts, run, within},
};

const VACUUM_JOURNAL: &str = "VACUUM (SKIP_LOCKED, INDEX_CLEANUP on, TRUNCATE off) hmhybrid.journal, hmhybrid.mark, hmhybrid.lease";
const VACUUM_RECEIPTS: &str = "VACUUM (SKIP_LOCKED, INDEX_CLEANUP on) hmhybrid.receipt";

/// How far things had come at the last vacuum.
#[derive(Default)]
struct Swept {
    bytes: u64,
    commits: u64,
    expired_since: u64,
    /// A key has been used, or found at the start.
    any_receipts: bool,
}

impl Engine {
    /// Never returns.
    pub async fn keep_up_forever(&self, mut link: Link) -> Error {
        let mut trouble = Trouble::new("tidy the journal and the receipts");
        let mut swept = Swept {
            commits: self.journal.flushed.borrow().0,
            ..Swept::default()
        };
        loop {
            tokio::time::sleep(UPKEEP_INTERVAL).await;
            let kept_up = within(FLUSH_WAIT * 10, self.keep_up(&mut link, &mut swept)).await;
            trouble.watch(link.settle(kept_up));
        }
    }

    async fn keep_up(&self, link: &mut Link, swept: &mut Swept) -> Result<()> {
        let (home, window) = (self.epoch.home, self.settings.idempotency_window);
        swept.any_receipts |= self.keys.len() > 0;
        self.keys.age(window, Instant::now());
        if swept.any_receipts {
            let mut expired = EXPIRE_ROWS;
            while expired == EXPIRE_ROWS {
                expired = receipts::expire(link.get().await?, home, window).await?;
                swept.expired_since += expired;
            }
        }
        if swept.expired_since >= VACUUM_ROWS {
            run(link.get().await?, at(home, VACUUM_RECEIPTS)).await?;
            swept.expired_since = 0;
        }
        let (bytes, commits) = (
            self.journal.backlog().flushed_bytes,
            self.journal.flushed.borrow().0,
        );
        if bytes - swept.bytes >= VACUUM_BYTES || commits - swept.commits >= VACUUM_ROWS {
            run(link.get().await?, at(home, VACUUM_JOURNAL)).await?;
            (swept.bytes, swept.commits) = (bytes, commits);
        }
        Ok(())
    }
}
