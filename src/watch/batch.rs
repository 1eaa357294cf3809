//! The changes that one published view made to one range, shared by all watchers of that range.
//!
//! A batch is encoded once for each set of options that its watchers use. Work that needs the disk
//! or takes long is left to [`EventBatch::encode`], which a stream runs on a thread that may block.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use chainfire_proto::etcdserverpb::WatchResponse;
use parking_lot::Mutex;

use super::response::{
    EncodedEvents, Encoder, MAX_UNENCODED_BYTES, Response, WatchOptions, empty_response,
    encoded_bytes,
};
use crate::store;
use crate::store::{Change, Revision, View};

/// Up to this size, a batch with only one watcher gains nothing from being encoded in advance.
const UNSHARED_BYTES: usize = 64 << 10;
/// A larger batch is not encoded on a thread that serves clients.
const NON_BLOCKING_BYTES: usize = 4 << 20;

/// The total size of all batches that exist. A batch that many inboxes share counts once.
pub type TotalBatchBytes = Arc<AtomicUsize>;

type Encoding = Arc<[EncodedEvents]>;

pub struct EventBatch {
    /// The changes, in order. There is at least one.
    pub changes: Vec<Arc<Change>>,
    pub bytes: usize,
    /// The size of the previous values that are only on disk.
    pub unloaded_bytes: usize,
    is_shared: bool,
    encodings: Mutex<Vec<(WatchOptions, Encoding)>>,
    /// This is held during a slow encoding, so that other streams wait instead of repeating it.
    encoder: Mutex<()>,
    pub backlog: TotalBatchBytes,
}

impl EventBatch {
    pub fn new(changes: Vec<Arc<Change>>, watchers: usize, backlog: &TotalBatchBytes) -> Arc<Self> {
        let bytes = changes.iter().map(|change| change.bytes()).sum();
        backlog.fetch_add(bytes, Relaxed);
        Arc::new(Self {
            unloaded_bytes: changes.iter().map(|change| change.unloaded_bytes()).sum(),
            changes,
            bytes,
            is_shared: watchers > 1,
            encodings: Mutex::default(),
            encoder: Mutex::default(),
            backlog: backlog.clone(),
        })
    }

    pub fn first_revision(&self) -> Revision {
        self.changes[0].revision()
    }

    pub fn last_revision(&self) -> Revision {
        self.changes[self.changes.len() - 1].revision()
    }

    /// Returns an upper bound on the encoded size of the batch's events with these options.
    pub fn bytes_in(&self, options: WatchOptions) -> usize {
        self.bytes + if options.prev_kv { self.unloaded_bytes } else { 0 }
    }

    /// Whether [`Self::encode`] must run before [`Self::build_responses`].
    pub fn needs_encoding(&self, options: WatchOptions) -> bool {
        let is_slow =
            self.bytes > NON_BLOCKING_BYTES || (options.prev_kv && self.unloaded_bytes > 0);
        is_slow && self.encoding(options).is_none()
    }

    /// Encodes the batch with these options, unless that has been done. It may read the disk.
    pub fn encode(&self, options: WatchOptions, view: &View) -> store::Result<()> {
        let _encoder = self.encoder.lock();
        if self.encoding(options).is_none() {
            let changes = self.shown(options).map(|change| Ok(change.clone()));
            self.cache_encoding(options, Encoder::load_and_encode(changes, options, view)?);
        }
        Ok(())
    }

    /// Builds the responses for one watcher, and passes each to `send`.
    pub fn build_responses(
        &self,
        watch_id: i64,
        options: WatchOptions,
        mut send: impl FnMut(Response),
    ) {
        let small = if self.is_shared { MAX_UNENCODED_BYTES } else { UNSHARED_BYTES };
        let is_loaded = self.bytes_in(options) == self.bytes;
        if is_loaded && self.bytes < small.min(options.fragment_bytes) {
            if let Some(last) = self.shown(options).next_back() {
                let events = self.shown(options).map(|change| options.event(change)).collect();
                let head = empty_response(watch_id, last.revision());
                send(Response::Unencoded(WatchResponse { events, ..head }));
            }
            return;
        }
        let encoding = self.encoding(options).unwrap_or_else(|| {
            assert!(is_loaded, "a batch that needs the disk is encoded first");
            let mut encoder = Encoder::new(options);
            self.shown(options).for_each(|change| encoder.push(change));
            self.cache_encoding(options, encoder.finish())
        });
        encoding.iter().for_each(|events| send(Response::of_encoded(watch_id, events.clone())));
    }

    /// Returns the changes that pass the start revision and the filters in the options.
    fn shown(&self, options: WatchOptions) -> impl DoubleEndedIterator<Item = &Change> {
        self.changes.iter().map(Arc::as_ref).filter(move |change| options.matches(change))
    }

    fn encoding(&self, options: WatchOptions) -> Option<Encoding> {
        let (options, encodings) = (self.normalize(options), self.encodings.lock());
        encodings.iter().find(|(other, _)| *other == options).map(|(_, encoding)| encoding.clone())
    }

    fn cache_encoding(&self, options: WatchOptions, events: Vec<EncodedEvents>) -> Encoding {
        self.backlog.fetch_add(encoded_bytes(&events), Relaxed);
        let encoding = Encoding::from(events);
        self.encodings.lock().push((self.normalize(options), encoding.clone()));
        encoding
    }

    /// Clamps the start revision to this batch, so that options which select the same changes from
    /// it are equal.
    fn normalize(&self, mut options: WatchOptions) -> WatchOptions {
        options.min_revision =
            options.min_revision.clamp(self.first_revision(), self.last_revision() + 1);
        options
    }
}

impl Drop for EventBatch {
    fn drop(&mut self) {
        let encodings = self.encodings.get_mut().iter();
        let encoded: usize = encodings.map(|(_, events)| encoded_bytes(events)).sum();
        self.backlog.fetch_sub(self.bytes + encoded, Relaxed);
    }
}
