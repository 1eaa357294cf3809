//! The size limits of a member.

use crate::raft;

/// Each limit is in bytes. A member runs with the defaults, and the simulation shrinks them in
/// order to reach them.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub raft: raft::Limits,
    /// A flush begins early once this much waits for it.
    pub flush: usize,
    /// With this much waiting behind a flush that is under way, applying waits for the disk.
    pub unflushed: usize,
    /// How much of a defragmented copy is made between two commits.
    pub copy_slice: usize,
}

impl Limits {
    pub const DEFAULT: Self = Self {
        raft: raft::Limits::DEFAULT,
        flush: 16 << 20,
        unflushed: raft::Limits::DEFAULT.unflushed_bytes_to_delay_catch_up,
        copy_slice: 4 << 20,
    };

    /// Lowers the limits for a backend that should get at most about `bytes` in one commit.
    pub fn with_max_batch(self, bytes: usize) -> Self {
        let [flush, unflushed, copy_slice] =
            [self.flush, self.unflushed, self.copy_slice].map(|bound| bound.min(bytes.max(1)));
        let raft = raft::Limits { unflushed_bytes_to_delay_catch_up: unflushed, ..self.raft };
        Self { raft, flush, unflushed, copy_slice }
    }
}
