//! The part of a stream's work that may read the disk or take long.
//!
//! A read pins no view until it runs, so it may wait for a long time. It states in advance how much
//! memory it needs, and takes no more than that.

use std::sync::Arc;

use super::batch::EventBatch;
use super::hub::Hub;
use super::inbox::WatcherKey;
use super::response::{Encoder, WatchOptions};
use super::slices::{Slice, SliceRequest};
use crate::store;
use crate::store::{KeyRange, Refusal, Revision, View};

/// A read that a stream needs before it can go on.
pub struct BlockingJob {
    pub(super) hub: Arc<Hub>,
    pub(super) watcher_key: WatcherKey,
    pub(super) source: Source,
    /// An upper bound on the size of the events that the read encodes.
    pub bytes: usize,
}

pub enum Source {
    History(SliceRequest),
    /// Batches to encode. The first is the watcher's own, and the others follow it in the inbox.
    Batches(Vec<(Arc<EventBatch>, WatchOptions)>),
}

pub struct ReadResult {
    pub(super) watcher_key: WatcherKey,
    pub(super) outcome: Outcome,
}

pub enum Outcome {
    History(Slice),
    /// The batches have been encoded, and hold their encodings.
    Encoded,
    /// The compaction at this revision has removed what was to be read.
    Compacted(Revision),
}

impl BlockingJob {
    /// Runs the read against the current view. It may block.
    pub fn run(self) -> store::Result<ReadResult> {
        let view = self.hub.store.view();
        let outcome = match self.read_from(&view) {
            Err(store::Error::Refused(Refusal::Compacted)) => {
                Outcome::Compacted(view.compact_revision)
            }
            outcome => outcome?,
        };
        Ok(ReadResult { watcher_key: self.watcher_key, outcome })
    }

    fn read_from(&self, view: &View) -> store::Result<Outcome> {
        match &self.source {
            Source::History(request) => {
                let read = || self.read_slice(request, view);
                self.hub
                    .slices
                    .get_or_read(request, view.compact_revision, read)
                    .map(Outcome::History)
            }
            Source::Batches(batches) => {
                for (n, (batch, options)) in batches.iter().enumerate() {
                    match batch.encode(*options, view) {
                        // This batch was only read ahead. Its own watcher gets the same error when
                        // it reaches the batch.
                        Err(store::Error::Refused(_)) if n > 0 => {}
                        encoded => encoded?,
                    }
                }
                Ok(Outcome::Encoded)
            }
        }
    }

    fn read_slice(&self, request: &SliceRequest, view: &View) -> store::Result<Slice> {
        let (range, options) = (KeyRange::new(&request.key, &request.range_end), request.options);
        let slice = view.history_slice(range, options.min_revision, options.prev_kv)?;
        if slice.bytes > self.bytes {
            return Ok(Slice::NeedsBytes(slice.bytes));
        }
        Ok(Slice::Read(Encoder::load_and_encode(slice.changes(), options, view)?, slice.next))
    }
}
