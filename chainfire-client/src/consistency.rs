//! How fresh a read must be, and how widely a write must be stored.

use std::time::Duration;

/// How fresh a read of keys must be. etcd treats every level but [`Self::Local`] as linearizable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReadConsistency {
    /// The read reflects every write that was acknowledged before it began. It needs a quorum.
    #[default]
    Linearizable,
    /// The read is no older than any revision that this client
    /// [has seen](crate::Client::seen_revision).
    Sequential,
    /// The read reflects every write that was acknowledged at least this long before it began.
    Bounded(Duration),
    /// The read returns the member's current state, however stale that is.
    Local,
}

/// Which members must have a write of keys on disk before it is acknowledged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum WriteConsistency {
    /// A majority of the voters must have the write.
    #[default]
    Majority,
    /// Every voter must have the write. If one is down, or the server is etcd, the outcome is
    /// [unknown](crate::Error::UnknownOutcome).
    All,
}
