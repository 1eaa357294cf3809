//! Linearizable reads: all who wait together share one ReadIndex round.
//!
//! A reader is only ever answered by a round that began after it arrived, and no context is
//! used twice: raft matches acknowledgements by context, so a repeat could confirm a deposed
//! leader. raft drops requests without a word, so an unanswered round is followed by a new one.

use std::collections::VecDeque;

use tokio::sync::oneshot;

/// Gets the index that must be applied before the read.
pub type Reader = oneshot::Sender<u64>;

pub struct Reads {
    me: u64,
    /// Starts at a random value, which keeps the contexts of different runs apart.
    counter: u128,
    retry_ticks: usize,
    waiting: Vec<Reader>,
    /// Oldest first.
    rounds: VecDeque<Round>,
}

struct Round {
    context: Vec<u8>,
    readers: Vec<Reader>,
    term: u64,
    age: usize,
}

impl Reads {
    pub fn new(me: u64, nonce: u64, retry_ticks: usize) -> Self {
        let counter = u128::from(nonce) << 64;
        Self { me, counter, retry_ticks, waiting: Vec::new(), rounds: VecDeque::new() }
    }

    pub fn add(&mut self, reader: Reader) {
        self.waiting.push(reader);
    }

    /// Begins a round if one is needed, and returns its context.
    pub fn begin_round(&mut self, term: u64) -> Option<Vec<u8>> {
        let is_needed = match self.rounds.back() {
            None => !self.waiting.is_empty(),
            Some(last) => last.term != term || last.age >= self.retry_ticks,
        };
        is_needed.then(|| {
            let context = self.stamp(&self.me.to_be_bytes());
            let readers = std::mem::take(&mut self.waiting);
            self.rounds.push_back(Round { context: context.clone(), readers, term, age: 0 });
            context
        })
    }

    /// Makes a context unique. A leader does so again to each follower's, since the request may
    /// be a repeat.
    pub fn stamp(&mut self, context: &[u8]) -> Vec<u8> {
        self.counter += 1;
        [context, &self.counter.to_be_bytes()].concat()
    }

    /// Takes the readers that the round with this context serves.
    pub fn confirmed(&mut self, context: &[u8]) -> impl Iterator<Item = Reader> {
        let served = self.rounds.iter().position(|round| context.starts_with(&round.context));
        self.rounds.drain(..served.map_or(0, |nth| nth + 1)).flat_map(|round| round.readers)
    }

    pub fn tick(&mut self) {
        self.waiting.retain(|reader| !reader.is_closed());
        for round in &mut self.rounds {
            round.age += 1;
            round.readers.retain(|reader| !reader.is_closed());
        }
        while self.rounds.front().is_some_and(|round| round.readers.is_empty()) {
            self.rounds.pop_front();
        }
    }
}
