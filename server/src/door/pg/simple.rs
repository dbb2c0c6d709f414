//! The simple query protocol.

use std::sync::Arc;

use hmhybrid_files::tokens;
use pgwire::messages::response::EmptyQueryResponse;

use super::{
    message::framed,
    prepared::{self, Bound, Origin, Portal, Role},
    reply,
    session::{Handled, Session},
};
use crate::{sql, template};

/// Where the statement that follows the first COMMIT or ROLLBACK starts, if one does.
fn after_first_ending(sql: &str) -> Option<usize> {
    let texts = template::statements(sql);
    let ends = |text: &str| {
        sql::words(text)
            .next()
            .is_some_and(|first| ["commit", "end", "rollback", "abort"].contains(&first.as_str()))
    };
    let next = texts.windows(2).find(|pair| ends(pair[0]))?[1];
    let start = next.as_ptr().addr() - sql.as_ptr().addr();
    // The body of a BEGIN ATOMIC function has an END of its own.
    tokens(&sql[..start])
        .all(|token| !token.text.eq_ignore_ascii_case("atomic"))
        .then_some(start)
}

impl Session<'_> {
    /// A query that leaves a transaction block goes in parts. What the door has set up in
    /// PostgreSQL for a write ends with the block or the savepoint, and has to be set up again.
    pub async fn query(&mut self, mut bytes: &[u8]) -> Handled {
        self.catch_up().await?;
        self.statements.remove(&b""[..]);
        self.portals.remove(&b""[..]);
        while self.tx.explicit
            && let Some(start) = str::from_utf8(bytes).ok().and_then(after_first_ending)
        {
            self.query_part(&bytes[..start]).await?;
            bytes = &bytes[start..];
        }
        self.query_part(bytes).await
    }

    /// It runs in memory if all its statements can.
    async fn query_part(&mut self, bytes: &[u8]) -> Handled {
        let sql = String::from_utf8_lossy(bytes);
        let texts = template::statements(&sql);
        if texts.is_empty() {
            reply::put(&mut self.outlet.client.out, EmptyQueryResponse::new());
            return Ok(());
        }
        let mut steps = Vec::new();
        for text in texts.iter().take_while(|_| str::from_utf8(bytes).is_ok()) {
            steps.push(match Role::of(self.engine, text, &[]).await {
                Role::Control { control, has_modes }
                    if self.takes_control(control, has_modes).await? =>
                {
                    Portal::Control(control)
                }
                Role::Matched(found) => {
                    let environment = self.memory_environment().await?;
                    let Some(call) = environment
                        .and_then(|environment| prepared::call(&found, None, &environment))
                    else {
                        break;
                    };
                    Portal::Ready(
                        Arc::new(Bound {
                            found,
                            formats: Default::default(),
                            origin: Origin::Query((*text).into()),
                        }),
                        call,
                    )
                }
                _ => break,
            });
        }
        if steps.len() < texts.len() {
            self.approach(&texts, &[], true).await?;
            self.backend.queue(&framed(b'Q', &[bytes, b"\0"]), true);
            return self.finish_forwarded(&texts).await;
        }
        for step in steps {
            match step {
                Portal::Control(control) => self.control(control).await?,
                Portal::Ready(bound, call) => self.enqueue(bound, call)?,
                _ => unreachable!("only these two were collected"),
            }
        }
        Ok(())
    }
}
