//! Requests at even intervals. A thread keeps the time, as tokio's timers round to milliseconds.

use std::cell::Cell;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use hdrhistogram::Histogram;
use tokio::sync::Semaphore;

/// The pacer starts requests in bunches rather than wake more often than this.
const MIN_PACER_SLEEP: Duration = Duration::from_micros(50);
const MAX_PACER_SLEEP: Duration = Duration::from_millis(100);

pub struct Schedule {
    per_second: f64,
    total: u64,
    taken: Cell<u64>,
    released: Arc<Semaphore>,
}

impl Schedule {
    pub fn start(began: Instant, per_second: f64, length: Duration) -> Schedule {
        let total = ((length.as_secs_f64() * per_second).ceil() as u64).max(1);
        let released = Arc::new(Semaphore::new(0));
        let pacer = released.clone();
        thread::spawn(move || {
            let mut count = 0;
            while count < total && !pacer.is_closed() {
                let due = ((began.elapsed().as_secs_f64() * per_second) as u64 + 1).min(total);
                pacer.add_permits((due - count) as usize);
                count = due;
                let next = Duration::from_secs_f64(count as f64 / per_second);
                let wait = next.saturating_sub(began.elapsed());
                thread::sleep(wait.clamp(MIN_PACER_SLEEP, MAX_PACER_SLEEP));
            }
        });
        Schedule {
            per_second,
            total,
            taken: Cell::new(0),
            released,
        }
    }

    pub fn end(&self) -> Duration {
        self.due(self.total)
    }

    fn due(&self, request: u64) -> Duration {
        Duration::from_secs_f64(request as f64 / self.per_second)
    }

    /// Waits for the next request, and says when it was due.
    pub async fn next(&self) -> Option<Duration> {
        self.released.acquire().await.ok()?.forget();
        let request = self.taken.replace(self.taken.get() + 1);
        if request + 1 == self.total {
            self.released.close();
        }
        Some(self.due(request))
    }

    pub fn record_missed(&self, now: Duration, latency_ns: &mut Histogram<u64>) {
        for request in self.taken.get()..self.total {
            latency_ns.saturating_record(now.saturating_sub(self.due(request)).as_nanos() as u64);
        }
    }
}

impl Drop for Schedule {
    fn drop(&mut self) {
        self.released.close();
    }
}
