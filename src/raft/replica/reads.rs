//! ReadIndex rounds. All reads that wait together share one round.
//!
//! A read is only ever confirmed by a round that began after it arrived. No context is used twice:
//! raft-rs matches acknowledgements by context, so a repeated one could confirm a deposed leader.
//! raft-rs may drop a request silently, so a round that gets no response is followed by a new one.

use std::collections::VecDeque;

use bytes::Bytes;
use tokio::sync::oneshot;

use crate::ids::{LogIndex, Term};

/// Sends a reader the index that must be applied before it reads.
pub type ReadResponder = oneshot::Sender<LogIndex>;

pub struct Reads {
    member_id: u64,
    /// The counter starts at a random value, which keeps the contexts of different runs apart.
    counter: u128,
    retry_ticks: usize,
    /// The readers that wait for the next round.
    waiting: Vec<ReadResponder>,
    /// The rounds that have had no response, oldest first.
    rounds: VecDeque<Round>,
}

struct Round {
    context: Vec<u8>,
    readers: Vec<ReadResponder>,
    term: Term,
    ticks: usize,
}

impl Reads {
    pub fn new(member_id: u64, seed: u64, retry_ticks: usize) -> Self {
        let counter = u128::from(seed) << 64;
        Self { member_id, counter, retry_ticks, waiting: Vec::new(), rounds: VecDeque::new() }
    }

    pub fn add(&mut self, reader: ReadResponder) {
        self.waiting.push(reader);
    }

    /// Begins a round if one is needed, and returns its context.
    pub fn begin_round(&mut self, term: Term) -> Option<Vec<u8>> {
        let is_needed = match self.rounds.back() {
            None => !self.waiting.is_empty(),
            Some(last) => last.term != term || last.ticks >= self.retry_ticks,
        };
        is_needed.then(|| {
            let context = self.unique_context(&self.member_id.to_be_bytes());
            let readers = std::mem::take(&mut self.waiting);
            self.rounds.push_back(Round { context: context.clone(), readers, term, ticks: 0 });
            context
        })
    }

    /// Makes a context unique. A leader does that to each follower's context too, since the network
    /// may have duplicated the request.
    pub fn unique_context(&mut self, context: &[u8]) -> Vec<u8> {
        self.counter += 1;
        [context, &self.counter.to_be_bytes()].concat()
    }

    /// Takes the readers of the round with this context, and of all earlier rounds.
    pub fn confirm(&mut self, context: &[u8]) -> impl Iterator<Item = ReadResponder> {
        let served = self.rounds.iter().position(|round| context.starts_with(&round.context));
        self.rounds.drain(..served.map_or(0, |nth| nth + 1)).flat_map(|round| round.readers)
    }

    pub fn tick(&mut self) {
        self.waiting.retain(|reader| !reader.is_closed());
        for round in &mut self.rounds {
            round.ticks += 1;
            round.readers.retain(|reader| !reader.is_closed());
        }
        while self.rounds.front().is_some_and(|round| round.readers.is_empty()) {
            self.rounds.pop_front();
        }
    }
}

/// Undoes [`Reads::unique_context`]. etcd ignores a response whose context is not its own.
pub fn restore_context(context: &mut Bytes) {
    context.truncate(context.len().saturating_sub(size_of::<u128>()));
}
