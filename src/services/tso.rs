//! Timestamps and ids, from a window that the leader has reserved through Raft.
//!
//! A key holds the end of the latest window. Whoever wrote it last hands out that window from
//! memory, and anyone else begins at its end. A request is served only once a linearizable view,
//! taken after it came, shows no later writer. So no clock matters to the order.

use std::time::Duration;

use chainfire_proto::internal::ServiceRequest;
use chainfire_proto::v1::{NumbersRequest, NumbersResponse, Reason};
use prost::Message;
use tonic::Status;

use super::error::{malformed, require};
use super::forwarder::{RequestBatch, Topic, failure, success};
use super::{Error, Outcome, Services, reject};
use crate::etcd::KeyRewrite;
use crate::server;
use crate::server::Command;
use crate::store::{ReadMode, View, ops};

const MAX_COUNT: u32 = 1 << 16;
pub const LOGICAL_BITS: u32 = 16;
/// How far a window of timestamps reaches past the clock. A new leader jumps up to this far.
const CLOCK_LEAD: Duration = Duration::from_secs(3);
/// How far any window reaches past what is being asked for. In timestamps it is 64 ms.
const SPARE: u64 = 1 << 22;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sequence {
    Timestamps,
    Ids,
}

impl Sequence {
    /// Its value is the first number that nobody has reserved, in decimal.
    pub const fn key(self) -> &'static str {
        match self {
            Self::Timestamps => "/_chainfire/tso/timestamps",
            Self::Ids => "/_chainfire/tso/ids",
        }
    }

    /// The least number that suits the time.
    fn floor(self, since_1970: Duration) -> u64 {
        match self {
            Self::Timestamps => as_timestamp(since_1970),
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

impl Services {
    pub async fn numbers(&self, sequence: Sequence, count: u32) -> Outcome<NumbersResponse> {
        require!(count <= MAX_COUNT, Invalid, "at most {MAX_COUNT} numbers come at once");
        let forwarder = match sequence {
            Sequence::Timestamps => &self.timestamps,
            Sequence::Ids => &self.ids,
        };
        self.call(forwarder, None, NumbersRequest { count: count.max(1) }).await
    }
}

pub(super) struct Counter {
    sequence: Sequence,
    /// What is left of this member's window.
    next: u64,
    end: u64,
    /// The revision that reserved it.
    reserved_at: Option<i64>,
}

impl Counter {
    pub fn new(sequence: Sequence) -> Self {
        Self { sequence, next: 0, end: 0, reserved_at: None }
    }

    /// Never returns.
    pub async fn serve(mut self, member: &Services, since_1970: impl Fn() -> Duration) {
        let topic = match self.sequence {
            Sequence::Timestamps => Topic::Timestamps,
            Sequence::Ids => Topic::Ids,
        };
        let mut desk = member.server.service_calls.register(topic as u32);
        while let Some(batch) = RequestBatch::next(&mut desk).await {
            let count = |call: &ServiceRequest| {
                NumbersRequest::decode(&*call.request).map_or(0, |it| it.count)
            };
            let counts = Vec::from_iter(batch.requests.iter().map(count));
            let total = counts.iter().copied().map(u64::from).sum();
            match self.take(member, total, &since_1970).await {
                Ok(Some((revision, mut next))) => batch.answer(counts.into_iter().map(|count| {
                    let first = next;
                    next += u64::from(count);
                    success(
                        revision,
                        NumbersResponse { header: None, first, count }.encode_to_vec(),
                    )
                })),
                Ok(None) => batch.decline(),
                Err(error) => batch.answer(std::iter::repeat(failure(error))),
            }
        }
    }

    /// A revision, and the first of `count` numbers. `None` if they are another leader's to give.
    async fn take(
        &mut self,
        member: &Services,
        count: u64,
        since_1970: impl Fn() -> Duration,
    ) -> Result<Option<(i64, u64)>, Status> {
        let (key, server) = (self.sequence.key(), &member.server);
        let Ok(view) = server.reads.linearizable_view().await else { return Ok(None) };
        if !server.raft.is_leader() {
            return Ok(None);
        }
        let (written_at, revision) = (view.mod_revision(key.as_bytes()), view.revision);
        if written_at != self.reserved_at {
            self.end =
                Error::separate(self.stored_end(&view)).map_err(|error| member.fail(error))??;
            (self.next, self.reserved_at) = (self.end, written_at);
        }
        drop(view);

        let now = since_1970();
        let first = self.next.max(self.sequence.floor(now));
        let roomy = first.checked_add(count + SPARE);
        let roomy = roomy.ok_or_else(|| reject(Reason::OverLimit, "the numbers have run out"))?;
        if first + count > self.end {
            let end = roomy.max(self.sequence.floor(now + CLOCK_LEAD));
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
        Ok(Some((revision, first)))
    }

    /// It may read the disk, but only once in a leader's time.
    fn stored_end(&self, view: &View) -> super::Result<u64> {
        let key = self.sequence.key().as_bytes();
        view.get(key, ReadMode::Blocking)?
            .map_or(Ok(0), |end| parse(&end).ok_or_else(|| malformed(key)))
    }
}

/// How far a restore moves the windows on, past numbers that were given out after the backup.
#[derive(Clone, Copy, Default)]
pub struct Margins {
    pub timestamps: Option<Duration>,
    pub ids: Option<u64>,
}

impl Margins {
    const USUAL_TIME: Duration = Duration::from_secs(2 * 60 * 60);
    const USUAL_IDS: u64 = 1 << 40;
}

impl KeyRewrite for Margins {
    fn keys(&self) -> &[&'static str] {
        const { &[Sequence::Timestamps.key(), Sequence::Ids.key()] }
    }

    /// The keys to write, given a snapshot's value for each sequence. A store that has used
    /// neither is left as it is, unless a margin was named.
    fn rewrite(&self, stored: &dyn Fn(&str) -> Option<Vec<u8>>) -> Vec<(&'static str, String)> {
        let moves = [
            (Sequence::Timestamps, as_timestamp(self.timestamps.unwrap_or(Self::USUAL_TIME))),
            (Sequence::Ids, self.ids.unwrap_or(Self::USUAL_IDS)),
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
