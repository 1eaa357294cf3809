//! Timestamps and ids, allocated from a window of numbers that the leader has reserved through Raft.
//!
//! A key holds the end of the latest window. The member that wrote it last allocates from that
//! window in memory, and any other member begins at its end. A request is served only after a
//! linearizable view, taken after the request arrived, shows no later writer. The order of the
//! numbers therefore depends on no clock.

use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::internal::ServiceRequest;
use chainfire_proto::v1::{NumbersRequest, NumbersResponse, Reason};
use prost::Message;
use tonic::Status;

use super::batch::{RequestBatch, failure, success};
use super::error::{self, Error, Outcome, malformed, reject, require, stop_member};
use super::forwarder::{Forwarder, Topic};
use crate::etcd::KeyRewrite;
use crate::halt::Halt;
use crate::server::{self, Command, Server};
use crate::store::{ReadMode, Revision, View, ops};

/// The most numbers that one request can allocate.
const MAX_COUNT: u32 = 1 << 16;
/// A timestamp is the Unix time in milliseconds, followed by this many bits of a counter.
pub const LOGICAL_BITS: u32 = 16;
/// How far a window of timestamps reaches past the clock. A new leader jumps ahead by up to this.
const CLOCK_LEAD: Duration = Duration::from_secs(3);
/// How far any window reaches past the numbers that are requested. In timestamps it is 64 ms.
const SPARE: u64 = 1 << 22;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sequence {
    Timestamps,
    Ids,
}

impl Sequence {
    /// Returns the key that holds, in decimal, the first number that no window has reserved.
    pub const fn key(self) -> &'static str {
        match self {
            Self::Timestamps => "/_chainfire/tso/timestamps",
            Self::Ids => "/_chainfire/tso/ids",
        }
    }

    fn topic(self) -> Topic {
        match self {
            Self::Timestamps => Topic::Timestamps,
            Self::Ids => Topic::Ids,
        }
    }

    /// Returns the lowest number that may be allocated at this time.
    fn floor(self, unix_time: Duration) -> u64 {
        match self {
            Self::Timestamps => as_timestamp(unix_time),
            Self::Ids => 1,
        }
    }
}

fn as_timestamp(time: Duration) -> u64 {
    u64::try_from(time.as_millis() << LOGICAL_BITS).unwrap_or(u64::MAX)
}

fn parse(value: &[u8]) -> Option<u64> {
    str::from_utf8(value).ok()?.parse().ok()
}

/// The timestamp oracle of one member, which also allocates ids.
pub struct Tso {
    server: Arc<Server>,
    halt: Halt,
    timestamps: Forwarder,
    ids: Forwarder,
}

impl Tso {
    pub(super) fn new(server: Arc<Server>, halt: Halt) -> Self {
        let timestamps = Forwarder::new(server.clone(), Topic::Timestamps);
        let ids = Forwarder::new(server.clone(), Topic::Ids);
        Self { server, halt, timestamps, ids }
    }

    /// Allocates `count` consecutive numbers, or one if `count` is 0.
    pub async fn allocate(&self, sequence: Sequence, count: u32) -> Outcome<NumbersResponse> {
        require!(count <= MAX_COUNT, Invalid, "at most {MAX_COUNT} numbers come at once");
        let forwarder = match sequence {
            Sequence::Timestamps => &self.timestamps,
            Sequence::Ids => &self.ids,
        };
        forwarder.forward(None, NumbersRequest { count: count.max(1) }).await
    }

    /// Forwards and serves requests, and never returns. It uses no thread pool, so the simulation
    /// can run it.
    pub async fn run(&self, unix_time: impl Fn() -> Duration) {
        let allocator = |sequence| Allocator::new(&self.server, &self.halt, sequence);
        tokio::join!(
            biased;
            self.timestamps.run(),
            self.ids.run(),
            allocator(Sequence::Timestamps).run(&unix_time),
            allocator(Sequence::Ids).run(&unix_time),
        );
    }
}

/// Allocates the numbers of one sequence while this member is the leader.
struct Allocator<'a> {
    server: &'a Server,
    halt: &'a Halt,
    sequence: Sequence,
    /// The numbers from `next` up to `end` are what is left of this member's window.
    next: u64,
    end: u64,
    /// The revision at which `end` was put. The window is valid only while no later put exists.
    reserved_at: Option<Revision>,
}

/// The numbers for one batch of requests.
struct Allocation {
    first: u64,
    /// The revision for the responses' headers.
    revision: Revision,
}

impl<'a> Allocator<'a> {
    fn new(server: &'a Server, halt: &'a Halt, sequence: Sequence) -> Self {
        Self { server, halt, sequence, next: 0, end: 0, reserved_at: None }
    }

    /// Serves one batch after another. It never returns.
    async fn run(mut self, unix_time: impl Fn() -> Duration) {
        let mut queue = self.server.service_calls.register(self.sequence.topic() as u32);
        while let Some(batch) = RequestBatch::next(&mut queue).await {
            let count = |ServiceRequest { request, .. }: &ServiceRequest| {
                NumbersRequest::decode(&**request).map_or(0, |request| request.count)
            };
            let counts = Vec::from_iter(batch.requests.iter().map(count));
            let total = counts.iter().copied().map(u64::from).sum();
            match self.allocate(total, &unix_time).await {
                Ok(Some(Allocation { first: mut next, revision })) => {
                    batch.respond(counts.into_iter().map(|count| {
                        let response = NumbersResponse { header: None, first: next, count };
                        next += u64::from(count);
                        success(revision, response.encode_to_vec())
                    }));
                }
                Ok(None) => batch.decline(),
                Err(error) => batch.respond(std::iter::repeat(failure(error))),
            }
        }
    }

    /// Allocates `count` consecutive numbers. Returns `None` if this member is not the leader.
    async fn allocate(
        &mut self,
        count: u64,
        unix_time: impl Fn() -> Duration,
    ) -> Result<Option<Allocation>, Status> {
        let (key, server) = (self.sequence.key(), self.server);
        let Ok(view) = server.reads.linearizable_view().await else { return Ok(None) };
        if !server.raft.is_leader() {
            return Ok(None);
        }
        let (written_at, revision) = (view.mod_revision(key.as_bytes()), view.revision);
        if written_at != self.reserved_at {
            let stored = Error::separate(self.stored_end(&view));
            self.end = stored.map_err(|error| stop_member(self.halt, error))??;
            (self.next, self.reserved_at) = (self.end, written_at);
        }
        drop(view);

        let now = unix_time();
        let first = self.next.max(self.sequence.floor(now));
        let min_end = first.checked_add(count + SPARE);
        let min_end =
            min_end.ok_or_else(|| reject(Reason::OverLimit, "the numbers have run out"))?;
        if first + count > self.end {
            let end = min_end.max(self.sequence.floor(now + CLOCK_LEAD));
            let reserve = ops::if_unchanged(key, written_at, vec![ops::put(key, end.to_string())]);
            match server.quota.propose(Command::txn(reserve).internal()).await {
                Ok(applied) if applied.output.succeeded => {
                    (self.end, self.reserved_at) = (end, Some(applied.revision));
                }
                Err(server::Error::Refused(refusal)) => return Err(refusal.into()),
                _ => return Ok(None),
            }
        }
        self.next = first + count;
        Ok(Some(Allocation { first, revision }))
    }

    /// Returns the end of the latest window. It may read the disk, but only once for each leader.
    fn stored_end(&self, view: &View) -> error::Result<u64> {
        let key = self.sequence.key().as_bytes();
        view.get(key, ReadMode::Blocking)?
            .map_or(Ok(0), |end| parse(&end).ok_or_else(|| malformed(key)))
    }
}

/// How far a restore advances the sequences, to get past the numbers that were allocated after the
/// backup. `None` means the default.
#[derive(Clone, Copy, Default)]
pub struct Margins {
    pub timestamps: Option<Duration>,
    pub ids: Option<u64>,
}

impl Margins {
    const DEFAULT_TIME: Duration = Duration::from_secs(2 * 60 * 60);
    const DEFAULT_IDS: u64 = 1 << 40;
}

impl KeyRewrite for Margins {
    fn keys(&self) -> &[&'static str] {
        const { &[Sequence::Timestamps.key(), Sequence::Ids.key()] }
    }

    /// Advances both sequences. A store that has used neither is left as it is, unless a margin was
    /// given.
    fn rewrite(&self, stored: &dyn Fn(&str) -> Option<Vec<u8>>) -> Vec<(&'static str, String)> {
        let moves = [
            (Sequence::Timestamps, as_timestamp(self.timestamps.unwrap_or(Self::DEFAULT_TIME))),
            (Sequence::Ids, self.ids.unwrap_or(Self::DEFAULT_IDS)),
        ];
        let is_named = self.timestamps.is_some() || self.ids.is_some();
        let is_used = moves.iter().any(|(sequence, _)| stored(sequence.key()).is_some());
        let moved = |(sequence, margin): (Sequence, u64)| {
            let end = stored(sequence.key()).map_or(Some(0), |end| parse(&end))?;
            (margin > 0).then(|| (sequence.key(), end.saturating_add(margin).to_string()))
        };
        moves.into_iter().filter(|_| is_named || is_used).filter_map(moved).collect()
    }
}
