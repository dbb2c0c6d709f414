//! Waiting without assuming that the machine is fast.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

/// Only a failing test waits this long.
pub const DEADLINE: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// A slow machine can make this miss a fault, but never report a false one.
const WATCH: Duration = Duration::from_millis(200);

/// Polls until `holds` is true.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + DEADLINE;
    while !in_time(what, holds()).await {
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        sleep(POLL_INTERVAL).await;
    }
}

/// Awaits `work`, and fails the test rather than hang.
pub async fn in_time<T>(what: &str, work: impl Future<Output = T>) -> T {
    let done = timeout(DEADLINE, work).await;
    done.unwrap_or_else(|_| panic!("gave up waiting for {what}"))
}

/// Drives `work` for a moment, in which it must not end.
pub async fn stays_pending(what: &str, work: &mut (impl Future + Unpin)) {
    assert!(timeout(WATCH, work).await.is_err(), "{what} did not wait");
}
