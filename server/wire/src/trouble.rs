//! Keeps a task that retries from filling the log.

use hmhybrid_value::{Error, Result};

use crate::limits::RETRY_PAUSE;

/// Logs a task's failures once for each cause, and its recovery.
pub struct Trouble {
    task: &'static str,
    last: Option<String>,
}

impl Trouble {
    pub fn new(task: &'static str) -> Trouble {
        Trouble { task, last: None }
    }

    pub fn note(&mut self, error: &Error) {
        if self.last.as_ref() != Some(&error.message) {
            tracing::warn!(cause = error.message, "could not {}; retrying", self.task);
            self.last = Some(error.message.clone());
        }
    }

    pub async fn pause(&mut self, error: &Error) {
        self.note(error);
        tokio::time::sleep(RETRY_PAUSE).await;
    }

    pub fn clear(&mut self) {
        if self.last.take().is_some() {
            tracing::info!("able to {} again", self.task);
        }
    }

    pub fn watch(&mut self, outcome: Result<()>) {
        match outcome {
            Ok(()) => self.clear(),
            Err(error) => self.note(&error),
        }
    }
}
