//! A cache of recently encoded slices of history, for watchers that read the same slice.
//!
//! After a restart or a lost connection, many watchers of a range resume from one revision. The
//! first reads each slice, and the others wait for it and share its encoding. A slice's content
//! changes only with a compaction, so the compact revision is part of its key.

use bytes::Bytes;
use quick_cache::sync::{Cache, GuardResult};
use quick_cache::{OptionsBuilder, Weighter};

use super::response::{EncodedEvents, WatchOptions, encoded_bytes};
use crate::store;
use crate::store::Revision;

const CACHE_BYTES: usize = 16 << 20;
/// A smaller slice is not worth keeping.
const MIN_SLICE_BYTES: usize = 16 << 10;

/// A request for the slice that starts at `min_revision` in the options.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct SliceRequest {
    pub key: Bytes,
    pub range_end: Bytes,
    pub options: WatchOptions,
}

#[derive(Clone)]
pub enum Slice {
    /// The slice's events, and the first revision after them.
    Read(Vec<EncodedEvents>, Revision),
    /// The slice was not read, because it holds a large revision and needs this many bytes.
    NeedsBytes(usize),
}

type Key = (SliceRequest, Revision);

pub struct SliceCache(Cache<Key, Slice, BySize>);

#[derive(Clone)]
struct BySize;

impl Weighter<Key, Slice> for BySize {
    fn weight(&self, (request, _): &Key, slice: &Slice) -> u64 {
        (request.key.len() + request.range_end.len() + slice.bytes()) as u64
    }
}

impl Slice {
    fn bytes(&self) -> usize {
        if let Self::Read(events, _) = self { encoded_bytes(events) } else { 0 }
    }
}

impl Default for SliceCache {
    fn default() -> Self {
        // With more shards, each would admit only a fraction of a large slice.
        let options = OptionsBuilder::new()
            .shards(1)
            .weight_capacity(CACHE_BYTES as u64)
            .estimated_items_capacity(CACHE_BYTES >> 18)
            .build()
            .expect("both capacities are given");
        Self(Cache::with_options(options, BySize, Default::default(), Default::default()))
    }
}

impl SliceCache {
    /// Returns the cached slice, or else calls `read`. It blocks while another thread reads that
    /// slice.
    pub fn get_or_read(
        &self,
        request: &SliceRequest,
        compact_revision: Revision,
        read: impl FnOnce() -> store::Result<Slice>,
    ) -> store::Result<Slice> {
        match self.0.get_value_or_guard(&(request.clone(), compact_revision), None) {
            GuardResult::Value(slice) => Ok(slice),
            GuardResult::Guard(guard) => read().inspect(|slice| {
                if slice.bytes() >= MIN_SLICE_BYTES {
                    let _ = guard.insert(slice.clone());
                }
            }),
            GuardResult::Timeout => read(),
        }
    }
}
