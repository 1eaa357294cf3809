//! Appending to the write-ahead log. Records that arrive during one sync are written together, and
//! share the next sync (group commit).

use std::sync::Arc;

use chainfire_proto::internal::LogRecord;
use prost::Message;

use super::metrics::Metrics;
use crate::ids::LogIndex;
use crate::storage::Result;
use crate::storage::wal::Wal;

/// A batch takes no more records once it is this large.
const BATCH_BYTES: usize = 16 << 20;

pub enum Job {
    /// Appends a record, and reports the number of its `Ready` when it is durable.
    Append { ready_number: u64, record: LogRecord },
    /// Allows the entries through this index to be removed. The state machine has flushed them,
    /// and no follower needs them.
    Purge(LogIndex),
}

pub struct LogWriter {
    pub(super) wal: Wal,
    pub(super) metrics: Arc<Metrics>,
}

impl LogWriter {
    /// Does one batch of jobs, with one write and one sync. After an error the writer must not be
    /// used again, since a failed sync cannot be retried safely.
    pub fn write_batch(
        &mut self,
        jobs: impl Iterator<Item = Job>,
        report_durable: impl FnOnce(u64),
    ) -> Result<()> {
        let (mut records, mut bytes, mut last, mut released) = (Vec::new(), 0, None, None);
        for job in jobs {
            match job {
                Job::Append { ready_number, record } => {
                    bytes += record.encoded_len();
                    records.push(record);
                    last = Some(ready_number);
                }
                Job::Purge(index) => released = Some(index),
            }
            if bytes >= BATCH_BYTES {
                break;
            }
        }
        if let Some(ready_number) = last {
            let appended = self.wal.append(records)?;
            report_durable(ready_number);
            self.metrics.log_bytes.inc_by(appended.bytes);
            self.metrics.log_write.observe(appended.write_time.as_secs_f64());
            self.metrics.log_sync.observe(appended.sync_time.as_secs_f64());
        }
        released.map_or(Ok(()), |index| self.wal.purge(index.0))
    }
}
