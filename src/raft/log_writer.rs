//! Appending to the log. Whatever queues during one sync shares the next.

use std::sync::Arc;

use chainfire_proto::internal::LogRecord;
use prost::Message;

use crate::server::metrics::Metrics;
use crate::storage::Result;
use crate::storage::wal::Wal;

/// A group takes no more records once it is this large.
const GROUP_BYTES: usize = 16 << 20;

pub enum Job {
    /// A record, and the number to report when it is durable.
    Append(u64, LogRecord),
    /// The backend is synced up to this index, and no follower needs the entries through it.
    Release(u64),
}

pub struct LogWriter {
    pub(crate) wal: Wal,
    pub(crate) metrics: Arc<Metrics>,
}

impl LogWriter {
    /// Takes as many jobs as make a group. A failed write or sync must never be tried again.
    pub fn turn(
        &mut self,
        jobs: impl Iterator<Item = Job>,
        report_durable: impl FnOnce(u64),
    ) -> Result<()> {
        let (mut records, mut bytes, mut last, mut released) = (Vec::new(), 0, None, None);
        for job in jobs {
            match job {
                Job::Append(number, record) => {
                    bytes += record.encoded_len();
                    records.push(record);
                    last = Some(number);
                }
                Job::Release(index) => released = Some(index),
            }
            if bytes >= GROUP_BYTES {
                break;
            }
        }
        if let Some(number) = last {
            let appended = self.wal.append(records)?;
            report_durable(number);
            self.metrics.log_bytes.inc_by(appended.bytes);
            self.metrics.log_write.observe(appended.write_time.as_secs_f64());
            self.metrics.log_sync.observe(appended.sync_time.as_secs_f64());
        }
        released.map_or(Ok(()), |index| self.wal.release(index))
    }
}
