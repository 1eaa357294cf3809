//! Flow control for the proposals that a follower forwards.
//!
//! A proposal is never forwarded twice in the same term, so it must not be dropped because a queue
//! is full. The follower therefore keeps its proposals queued while too many bytes of earlier ones
//! have yet to commit. That keeps them within the link's queue, and within what the leader accepts.

use std::collections::VecDeque;

use crate::ids::Term;

/// The forwarded messages whose proposals have not been seen to commit.
pub struct ForwardWindow {
    max_bytes: usize,
    /// After this many ticks without a commit, one more message may go.
    probe_ticks: usize,
    /// The term of the leader to which the messages in flight were sent.
    term: Term,
    /// The highest request number in each message, and the message's size, oldest first.
    in_flight: VecDeque<(u64, usize)>,
    bytes: usize,
    idle_ticks: usize,
}

impl ForwardWindow {
    pub fn new(max_bytes: usize, probe_ticks: usize) -> Self {
        let in_flight = VecDeque::new();
        Self { max_bytes, probe_ticks, term: Term(0), in_flight, bytes: 0, idle_ticks: 0 }
    }

    /// Whether a message may go to the leader of `term`. The messages in flight may all have been
    /// lost with a connection, and only the commit of a later one can show that. So a full window
    /// still lets one message through now and then.
    pub fn is_open(&self, term: Term) -> bool {
        term != self.term || self.bytes < self.max_bytes || self.idle_ticks >= self.probe_ticks
    }

    pub fn is_empty(&self) -> bool {
        self.in_flight.is_empty()
    }

    pub fn sent(&mut self, term: Term, highest_request: u64, bytes: usize) {
        if std::mem::replace(&mut self.term, term) != term {
            self.clear();
        }
        self.in_flight.push_back((highest_request, bytes));
        self.bytes += bytes;
        self.idle_ticks = 0;
    }

    /// Records that a request has been committed. Request ids roughly follow the order of sending,
    /// so all messages with lower ids count as no longer in flight.
    pub fn committed(&mut self, request_id: u64) {
        while let Some(&(highest, bytes)) = self.in_flight.front()
            && highest <= request_id
        {
            self.in_flight.pop_front();
            self.bytes -= bytes;
        }
        self.idle_ticks = 0;
    }

    pub fn clear(&mut self) {
        self.in_flight.clear();
        self.bytes = 0;
    }

    pub fn tick(&mut self) {
        self.idle_ticks += 1;
    }
}
