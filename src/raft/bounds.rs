//! The sizes at which replication splits its work, or makes it wait.

/// Each bound is in bytes, unless it says otherwise. A member runs with the defaults, and the
/// simulation shrinks them in order to reach them.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// The most that one message carries, unless a single entry is larger.
    pub message: usize,
    /// The most that one member sends to another without an acknowledgement, plus one message.
    /// It applies to a leader's entries, and to a follower's proposals.
    pub in_flight: usize,
    /// The most log that stays in memory for the sake of followers.
    pub log_cache: usize,
    /// The most log that stays on disk for a follower that is disconnected.
    pub spare_log: usize,
    /// The most log that stays on disk for a follower that is catching up, unless twice the size
    /// of a snapshot is more.
    pub held_log: usize,
    /// The backlog is the log that the state machine has yet to flush. At this size, the member
    /// accepts no more entries. At half of it, a follower delays its acknowledgements.
    pub backlog: usize,
    /// At this size of the backlog, a follower delays its acknowledgements of committed entries.
    pub committed_backlog: usize,
    /// A number of entries, which is etcd's. The member is overloaded while more than this many
    /// have waited a whole heartbeat interval to be applied.
    pub unapplied: u64,
}

impl Bounds {
    pub const DEFAULT: Self = Self {
        message: 1 << 20,
        in_flight: 32 << 20,
        log_cache: 32 << 20,
        spare_log: 256 << 20,
        held_log: 1 << 30,
        backlog: 512 << 20,
        committed_backlog: 64 << 20,
        unapplied: 5000,
    };
}
