//! How a request to the group can fail, and the one error that stops the group.

use crate::ids::MemberId;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Error {
    /// Too many requests are waiting already. Nothing was proposed.
    TooManyRequests,
    /// The entry has committed, but this member installs a snapshot instead of applying it.
    OutputUnknown,
    /// The proposal was for a leader of one term, which this member is not. It will never commit.
    NotLeader,
    /// The group has stopped. A proposal may have committed, or may yet.
    Stopped,
}

/// This member's log lacks entries that it has acknowledged, so its vote can no longer be trusted.
#[derive(Debug, thiserror::Error)]
#[error(
    "the leader holds this member's acknowledgement of entry {acknowledged}, but its log ends at \
     {last}: its data was lost or rolled back; replace it: run `chainfire member replace {id}`, \
     then start it on an empty data directory"
)]
pub struct LogLost {
    pub(super) id: MemberId,
    pub(super) acknowledged: u64,
    pub(super) last: u64,
}
