//! The sizes at which replication cuts work into pieces, or makes it wait.

/// In bytes, unless said otherwise. A member runs with the defaults; a simulation shrinks them, to reach them.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// The most that one message carries, unless a single entry is larger.
    pub message: usize,
    /// The most that one member sends to another before it is acknowledged, plus one message: a
    /// leader's entries, or a follower's proposals.
    pub in_flight: usize,
    /// The most log that stays in memory for the sake of followers.
    pub window: usize,
    /// The most log that stays on disk for a follower that is away.
    pub spare_log: usize,
    /// The most log that stays on disk for a follower that is catching up, unless twice the
    /// store's size is more.
    pub held_log: usize,
    /// With this much log that the backend has yet to take, the member accepts no more. With half
    /// of it, a follower delays its acknowledgements.
    pub backlog: usize,
    /// In entries. Writes are refused while more than this many have waited a whole heartbeat
    /// interval for the applier. The number is etcd's.
    pub unapplied: u64,
    /// A flush begins early once this much waits for it.
    pub flush: usize,
    /// With this much waiting behind a flush under way, applying waits for the disk. With this
    /// much of a backlog, a follower delays its acknowledgements of committed entries.
    pub unflushed: usize,
    /// How much of a defragmented copy is made between two commits.
    pub copy_slice: usize,
}

impl Bounds {
    pub const DEFAULT: Self = Self {
        message: 1 << 20,
        in_flight: 32 << 20,
        window: 32 << 20,
        spare_log: 256 << 20,
        held_log: 1 << 30,
        backlog: 512 << 20,
        unapplied: 5000,
        flush: 16 << 20,
        unflushed: 64 << 20,
        copy_slice: 4 << 20,
    };

    /// For a backend that should be given about this much in one commit at most.
    pub fn with_max_batch(self, bytes: usize) -> Self {
        let [flush, unflushed, copy_slice] =
            [self.flush, self.unflushed, self.copy_slice].map(|bound| bound.min(bytes.max(1)));
        Self { flush, unflushed, copy_slice, ..self }
    }
}

impl Default for Bounds {
    fn default() -> Self {
        Self::DEFAULT
    }
}
