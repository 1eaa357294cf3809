//! The size limits of replication.

/// Each limit is in bytes, unless it says otherwise. A member runs with the defaults, and the
/// simulation shrinks them in order to reach them.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// The most that one message carries, unless a single entry is larger.
    pub max_size_per_msg: usize,
    /// The most that one member sends to another without an acknowledgement, plus one message.
    /// It applies to a leader's entries, and to a follower's proposals.
    pub max_inflight_bytes: usize,
    /// The most log that stays in memory for the sake of followers.
    pub max_log_cache_bytes: usize,
    /// The most log that stays on disk for a follower that is disconnected.
    pub max_log_bytes_for_inactive_follower: usize,
    /// The most log that stays on disk for a follower that is catching up, unless twice the size
    /// of a snapshot is more.
    pub max_log_bytes_for_lagging_follower: usize,
    /// When the log that the state machine has yet to flush reaches this size, the member accepts
    /// no more entries. At half of it, a follower delays its acknowledgements.
    pub max_unflushed_bytes: usize,
    /// With this much unflushed log, a follower delays its acknowledgements of committed entries.
    pub unflushed_bytes_to_delay_catch_up: usize,
    /// A number of entries, with the same default as etcd's `maxGapBetweenApplyAndCommitIndex`. The
    /// member is overloaded while more than this many have waited a whole heartbeat interval to be
    /// applied.
    pub max_unapplied_entries: u64,
}

impl Limits {
    pub const DEFAULT: Self = Self {
        max_size_per_msg: 1 << 20,
        max_inflight_bytes: 32 << 20,
        max_log_cache_bytes: 32 << 20,
        max_log_bytes_for_inactive_follower: 256 << 20,
        max_log_bytes_for_lagging_follower: 1 << 30,
        max_unflushed_bytes: 512 << 20,
        unflushed_bytes_to_delay_catch_up: 64 << 20,
        max_unapplied_entries: 5000,
    };
}
