//! One Pipeline stream: runs requests as they arrive, and merges the replies that are due.
//!
//! A reply waits for the journal without holding up the requests behind it.
//! The stream is read only while its replies are being taken and its limits are not reached.

use std::{collections::VecDeque, time::Instant, vec};

use hmhybrid_proto::{self as pb, served::EncodedBatch};
use tokio::{sync::watch, task::yield_now, time::sleep_until};
use tonic::{Status, Streaming};

use super::{
    convert, encode,
    lanes::{Finished, Lanes},
};
use crate::{
    engine::{Ending, Outcome, Timing, panicked},
    limits::{
        DURABLE_WAIT, GOODBYE_WAIT, MAX_PIPELINED_BYTES, MAX_PIPELINED_REQUESTS, PART_BYTES,
        WAVE_BYTES,
    },
    store::CommitSeq,
};

/// A reply that waits for the journal.
struct Held {
    id: u64,
    reply: Vec<u8>,
    needs: CommitSeq,
    committed: bool,
    deadline: Instant,
    timing: Timing,
}

pub struct Pipeline {
    lanes: Lanes,
    /// `None` once it has ended.
    input: Option<Streaming<pb::RequestBatch>>,
    failure: Option<Status>,
    over: watch::Receiver<bool>,
    /// When the stream ends with or without its replies, once the server has stopped leading.
    cutoff: Option<Instant>,
    /// The server closed the input, so the client may have sent more.
    owes_last: bool,
    durable: watch::Receiver<CommitSeq>,
    durable_seq: CommitSeq,
    unread: vec::IntoIter<pb::Request>,
    arrived: Instant,
    held: VecDeque<Held>,
    held_bytes: usize,
    due: VecDeque<(Vec<u8>, Timing)>,
    due_bytes: usize,
    /// The last batch was a full wave, and should be sent before more requests run.
    cut_short: bool,
}

impl Pipeline {
    pub fn new(lanes: Lanes, input: Streaming<pb::RequestBatch>) -> Pipeline {
        Pipeline {
            durable: lanes.engine.journal.durable.subscribe(),
            over: lanes.engine.over.subscribe(),
            cutoff: None,
            owes_last: false,
            arrived: Instant::now(),
            durable_seq: CommitSeq::default(),
            lanes,
            input: Some(input),
            failure: None,
            unread: Vec::new().into_iter(),
            held: VecDeque::new(),
            held_bytes: 0,
            due: VecDeque::new(),
            due_bytes: 0,
            cut_short: false,
        }
    }

    /// The next batch of replies, or `None` once the input has ended and all are answered.
    pub async fn next(&mut self) -> Option<Result<EncodedBatch, Status>> {
        if self.cut_short {
            // The encoder gives up its buffer at the first, and the connection writes at the second.
            yield_now().await;
            yield_now().await;
        }
        loop {
            self.release();
            self.run_what_can_run();
            if !self.due.is_empty() {
                self.cut_short = self.due_bytes >= WAVE_BYTES;
                return Some(Ok(self.batch()));
            }
            let wants_input = self.unread.len() == 0 && self.has_room();
            let deadline = self.held.front().map(|held| held.deadline);
            if self.input.is_none() && self.unread.len() == 0 {
                self.lanes.abandon_idle();
                if deadline.is_none() && self.lanes.count == 0 {
                    return self.end();
                }
            }
            let waits_for_journal = deadline.is_some();
            let deadline = deadline.into_iter().chain(self.cutoff).min();
            tokio::select! {
                biased;
                _ = self.durable.changed(), if waits_for_journal => {}
                Some(returned) = self.lanes.returned() => match returned {
                    Ok(finished) => self.answer(finished),
                    Err(panic) => return Some(Err(convert::status(panicked(panic)))),
                },
                Some(message) = async { Some(self.input.as_mut()?.message().await) }, if wants_input => match message {
                    Ok(Some(batch)) => (self.unread, self.arrived) = (batch.requests.into_iter(), Instant::now()),
                    ended => (self.input, self.failure) = (None, ended.err()),
                },
                () = async { drop(self.over.wait_for(|over| *over).await) }, if self.cutoff.is_none() => {
                    self.owes_last = self.input.take().is_some();
                    self.cutoff = Some(Instant::now() + GOODBYE_WAIT / 2);
                    self.held.iter_mut().for_each(|held| held.deadline = self.arrived);
                }
                () = async { sleep_until(deadline.unwrap_or_else(Instant::now).into()).await }, if deadline.is_some() => {
                    self.give_up();
                    if self.due.is_empty() && deadline == self.cutoff {
                        return None;
                    }
                }
            }
        }
    }

    /// Everything that was read has been answered.
    fn end(&mut self) -> Option<Result<EncodedBatch, Status>> {
        if std::mem::take(&mut self.owes_last) {
            return Some(Ok(EncodedBatch {
                replies: Vec::new(),
                last: true,
            }));
        }
        self.failure.take().map(Err)
    }

    fn has_room(&self) -> bool {
        self.held.len() + self.lanes.count < MAX_PIPELINED_REQUESTS
            && self.held_bytes + self.lanes.bytes < MAX_PIPELINED_BYTES
    }

    fn run_what_can_run(&mut self) {
        while self.due_bytes < WAVE_BYTES && self.held_bytes < MAX_PIPELINED_BYTES {
            if let Some(finished) = self.lanes.advance() {
                self.answer(finished);
            } else if self.has_room()
                && let Some(request) = self.unread.next()
            {
                self.lanes
                    .submit(request, self.arrived)
                    .into_iter()
                    .for_each(|finished| self.answer(finished));
            } else {
                return;
            }
        }
    }

    fn answer(
        &mut self,
        Finished {
            id,
            labelled,
            outcome,
            mut timing,
        }: Finished,
    ) {
        let Outcome {
            result,
            needs,
            committed,
        } = outcome;
        timing.ending = Ending::of(&result);
        let reply = encode::reply(id, result, &labelled);
        if needs <= self.durable_seq {
            self.make_due(reply, timing);
        } else {
            self.held_bytes += reply.len();
            self.held.push_back(Held {
                id,
                reply,
                needs,
                committed,
                deadline: Instant::now() + DURABLE_WAIT,
                timing,
            });
        }
    }

    fn make_due(&mut self, reply: Vec<u8>, timing: Timing) {
        self.due_bytes += reply.len();
        self.due.push_back((reply, timing));
    }

    /// Lets go of the replies that the journal has caught up with.
    fn release(&mut self) {
        let durable = *self.durable.borrow_and_update();
        if std::mem::replace(&mut self.durable_seq, durable) == durable {
            return;
        }
        for _ in 0..self.held.len() {
            let held = self.held.pop_front().expect("counted above");
            if held.needs <= durable {
                self.held_bytes -= held.reply.len();
                self.make_due(held.reply, held.timing);
            } else {
                self.held.push_back(held);
            }
        }
    }

    fn give_up(&mut self) {
        let now = Instant::now();
        while let Some(held) = self.held.pop_front_if(|held| held.deadline <= now) {
            self.held_bytes -= held.reply.len();
            let overdue = Err(Outcome::overdue(held.committed));
            let reply = encode::reply(held.id, overdue, &Vec::new());
            self.make_due(
                reply,
                Timing {
                    ending: Ending::Failed,
                    ..held.timing
                },
            );
        }
    }

    fn batch(&mut self) -> EncodedBatch {
        let now = Instant::now();
        let (mut replies, mut total) = (Vec::with_capacity(self.due.len()), 0);
        while total < PART_BYTES
            && let Some((reply, timing)) = self.due.pop_front()
        {
            self.lanes.engine.record(timing, now);
            total += reply.len();
            replies.push(reply);
        }
        self.due_bytes -= total;
        EncodedBatch {
            replies,
            last: false,
        }
    }
}
