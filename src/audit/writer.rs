//! The queue of records, and the thread that writes them.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::thread::{self, JoinHandle};

use chainfire_proto::internal::Entry;
use crossbeam_channel::{Receiver, Sender, unbounded};
use serde_json::{Value, json};
use tracing::warn;

use super::line::{Applied, Attempt};
use crate::clock;
use crate::config::Config;
use crate::history::format_time;
use crate::log_file::RotatingFile;
use crate::store::{Change, Refusal};

/// The bound on the records that wait to be written.
const MAX_QUEUED_BYTES: usize = 64 << 20;
/// What a record is taken to cost, beyond its command and its keys.
const RECORD_BYTES: usize = 256;
/// Lines are written together, up to about this size.
const WRITE_BYTES: usize = 64 << 10;

/// Dropping it waits until every record has been written.
pub struct AuditLog {
    records: Sender<Option<(Record, usize)>>,
    counts: Arc<Counts>,
    thread: Option<JoinHandle<()>>,
}

enum Record {
    Applied(Applied),
    Attempt(Attempt, u64),
}

#[derive(Default)]
struct Counts {
    queued_bytes: AtomicUsize,
    /// The lines that have been lost since the last one that was written.
    dropped: AtomicU64,
}

impl AuditLog {
    /// Returns `None` without `--audit-log`.
    pub fn open(config: &Config) -> io::Result<Option<Arc<Self>>> {
        let (Some(path), Some(rotation)) = (&config.audit_log, config.audit_log_rotation) else {
            return Ok(None);
        };
        let file = RotatingFile::open(path, rotation).map_err(|error| {
            io::Error::other(format!("cannot open --audit-log {path:?}: {error}"))
        })?;
        let ((records, queue), counts) = (unbounded(), Arc::<Counts>::default());
        let shared = counts.clone();
        let thread = thread::Builder::new().name("audit".into());
        let thread = Some(thread.spawn(move || write_all(file, &queue, &shared))?);
        Ok(Some(Arc::new(Self { records, counts, thread })))
    }

    /// Records an entry that has been applied, with the changes that it has made.
    pub fn record_applied(&self, entry: &Entry, refusal: Option<Refusal>, changes: &[Change]) {
        let applied = Applied::new(entry, refusal, changes);
        let bytes = applied.bytes();
        self.send(Record::Applied(applied), bytes);
    }

    pub fn record_attempt(&self, attempt: Attempt) {
        let bytes = attempt.bytes();
        self.send(Record::Attempt(attempt, clock::unix_millis()), bytes);
    }

    fn send(&self, record: Record, bytes: usize) {
        if self.counts.queued_bytes.load(Ordering::Relaxed) > MAX_QUEUED_BYTES {
            self.counts.dropped.fetch_add(1, Ordering::Relaxed);
        } else {
            self.counts.queued_bytes.fetch_add(bytes + RECORD_BYTES, Ordering::Relaxed);
            let _ = self.records.send(Some((record, bytes + RECORD_BYTES)));
        }
    }
}

impl Drop for AuditLog {
    fn drop(&mut self) {
        let _ = self.records.send(None);
        self.thread.take().map(JoinHandle::join);
    }
}

fn write_all(mut file: RotatingFile, queue: &Receiver<Option<(Record, usize)>>, counts: &Counts) {
    let (mut text, mut lines, mut is_failing) = (String::new(), 0, false);
    loop {
        let next = queue.recv().ok().flatten();
        let is_last = next.is_none();
        if let Some((record, bytes)) = next {
            counts.queued_bytes.fetch_sub(bytes, Ordering::Relaxed);
            let line = match record {
                Record::Applied(applied) => applied.into_line(),
                Record::Attempt(attempt, time) => Some(attempt.into_line(time)),
            };
            lines += u64::from(line.is_some());
            text.extend(line.as_ref().map(|line: &Value| format!("{line}\n")));
        }
        if is_last || queue.is_empty() || text.len() >= WRITE_BYTES {
            let dropped = counts.dropped.swap(0, Ordering::Relaxed);
            if dropped > 0 {
                let time = format_time(clock::unix_millis());
                text +=
                    &format!("{}\n", json!({ "time": time, "event": "dropped", "lines": dropped }));
            }
            let written = file.write(text.as_bytes(), jiff::Timestamp::now());
            if let Err(error) = &written {
                counts.dropped.fetch_add(dropped + lines, Ordering::Relaxed);
                if !is_failing {
                    warn!(%error, "cannot write the audit log");
                }
            }
            (lines, is_failing) = (0, written.is_err());
            text.clear();
        }
        if is_last {
            return;
        }
    }
}
