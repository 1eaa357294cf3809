//! The part of a stream's work that may read the disk or take long.
//!
//! A read pins no view, so it may wait long to be run. It says beforehand how much memory it needs,
//! and takes no more than that.

use std::sync::Arc;

use bytes::Bytes;

use super::batch::Batch;
use super::hub::Hub;
use super::inbox::Serial;
use super::response::{EncodedEvents, Encoder, Format};
use crate::state::{self, KeyRange, Refusal, View};

pub struct Read {
    pub(super) hub: Arc<Hub>,
    pub(super) serial: Serial,
    pub(super) source: Source,
    /// The most that its encoded events can take.
    pub bytes: usize,
}

pub enum Source {
    /// The next slice of history, from the format's first revision on.
    History { key: Bytes, range_end: Bytes, format: Format },
    /// Batches to encode. The first is the watcher's, and the others wait behind it in the inbox.
    Batches(Vec<(Arc<Batch>, Format)>),
}

pub struct ReadResult {
    pub(super) serial: Serial,
    pub(super) outcome: Outcome,
}

pub enum Outcome {
    /// A slice of history, and the revision after it.
    History(Vec<EncodedEvents>, i64),
    /// The slice holds a revision so large that it needs this many bytes.
    NeedsBytes(usize),
    /// The batches hold their encodings.
    Encoded,
    /// The compaction at this revision took what was to be read.
    Compacted(i64),
}

impl Read {
    pub fn run(self) -> state::Result<ReadResult> {
        let view = self.hub.view();
        let outcome = match self.read_from(&view) {
            Err(state::Error::Refused(Refusal::Compacted)) => {
                Outcome::Compacted(view.compact_revision)
            }
            outcome => outcome?,
        };
        Ok(ReadResult { serial: self.serial, outcome })
    }

    fn read_from(&self, view: &View) -> state::Result<Outcome> {
        match &self.source {
            Source::History { key, range_end, format } => {
                let range = KeyRange::new(key, range_end);
                let slice = view.history_slice(range, format.from, format.prev_kv)?;
                if slice.bytes > self.bytes {
                    return Ok(Outcome::NeedsBytes(slice.bytes));
                }
                let events = Encoder::load_and_encode(slice.changes(), *format, view)?;
                Ok(Outcome::History(events, slice.next))
            }
            Source::Batches(batches) => {
                for (n, (batch, format)) in batches.iter().enumerate() {
                    match batch.encode(*format, view) {
                        // That is another watcher's refusal, which it meets in its own turn.
                        Err(state::Error::Refused(_)) if n > 0 => {}
                        encoded => encoded?,
                    }
                }
                Ok(Outcome::Encoded)
            }
        }
    }
}
