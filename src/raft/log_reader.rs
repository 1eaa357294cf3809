//! Reading the log on disk, for followers that need entries that are no longer in memory.
//!
//! The reader has a thread of its own, so a slow read delays neither a heartbeat nor a sync.

use chainfire_proto::internal::{Entry, Position};

use crate::storage::{Result, wal};

/// The entries that a follower needs next: from `first` through `last`, all of one term.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Job {
    pub follower: u64,
    pub first: u64,
    pub last: Position,
}

pub struct LogReader {
    pub(super) reader: wal::Reader,
    /// About how many bytes are read for one job.
    pub(super) batch_bytes: usize,
}

impl LogReader {
    /// Reads the first of the job's entries, and some that follow it. A failure only means that the
    /// follower gets a snapshot, since this member has applied the entries and no longer needs them.
    pub fn read(&mut self, job: Job) -> Result<Vec<Entry>> {
        self.reader.read(job.first, job.last, self.batch_bytes)
    }
}
