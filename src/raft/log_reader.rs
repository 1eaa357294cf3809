//! Reading the log on disk for followers that are behind the entries in memory.
//!
//! It has a thread of its own, so a slow read delays neither a heartbeat nor a sync of the log.

use chainfire_proto::internal::Position;

use super::driver::Event;
use crate::storage::wal;

/// The entries that a follower needs next: from `first` through `last`, all of one term.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Job {
    pub follower: u64,
    pub first: u64,
    pub last: Position,
}

pub struct LogReader {
    pub(crate) reader: wal::Reader,
    /// About how much is read for one job.
    pub(crate) batch_bytes: usize,
}

impl LogReader {
    /// Returns the event for the driver. A failure costs the follower a snapshot, and nothing
    /// more, since this member has applied these entries and will not need them again.
    pub fn read(&mut self, job: Job) -> Event {
        Event::LogRead { job, entries: self.reader.read(job.first, job.last, self.batch_bytes) }
    }
}
