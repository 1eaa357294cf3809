//! Finding values: among the unflushed writes, in the cache, or in the backend.

use std::sync::Arc;

use bytes::Bytes;
use chainfire_proto::mvccpb::KeyValue;
use quick_cache::Weighter;

use super::index::Version;
use super::revision::FullRevision;
use crate::storage::backend::{Reader, Table};
use crate::store::error::{Error, Result};
use crate::store::tree::Tree;

/// The bytes that a cache entry is charged beyond those of its value.
const ENTRY_OVERHEAD: u64 = 128;
/// The most keys that a non-blocking read visits, and the most changes that it looks back over.
pub const NON_BLOCKING_STEPS: u64 = 1024;

/// Whether a read may block its thread.
#[derive(Clone, Copy, PartialEq)]
pub enum ReadMode {
    /// The read returns [`Error::WouldBlock`] rather than use the disk or take many steps. The
    /// caller then repeats it on a thread that may block.
    NonBlocking,
    Blocking,
}

/// The value of every version, by full revision.
///
/// A value that is not empty is always in `unflushed`, in `flushing` or in the backend, so the
/// cache may drop any entry at any time.
#[derive(Clone)]
pub struct Values {
    /// The values written since the last flush began.
    unflushed: Tree<Bytes>,
    /// The values in the flush that is under way.
    flushing: Tree<Bytes>,
    /// All views share the cache, since the value at a full revision never changes. A value is
    /// evicted when it is superseded, so the cache's memory goes to the newest versions.
    cache: Arc<quick_cache::sync::Cache<FullRevision, Bytes, BySize>>,
    /// The backend as of the last completed flush.
    reader: Reader,
}

#[derive(Clone)]
struct BySize;

impl Weighter<FullRevision, Bytes> for BySize {
    fn weight(&self, _: &FullRevision, value: &Bytes) -> u64 {
        ENTRY_OVERHEAD + value.len() as u64
    }
}

impl Values {
    pub fn new(reader: Reader, cache_bytes: u64) -> Self {
        let expected_items = (cache_bytes / 1024).min(1 << 20) as usize;
        let cache = quick_cache::sync::Cache::with_weighter(expected_items, cache_bytes, BySize);
        Self {
            unflushed: Tree::default(),
            flushing: Tree::default(),
            cache: Arc::new(cache),
            reader,
        }
    }

    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    pub fn insert(&mut self, revision: FullRevision, value: Bytes) {
        self.unflushed.push(&revision.encode(), value.clone());
        self.cache.insert(revision, value);
    }

    /// Removes a version's value from the cache, and returns it if it was there.
    pub fn evict(&self, version: &Version) -> Option<Bytes> {
        self.cache.remove(&version.full_revision()).map(|(_, value)| value)
    }

    pub fn begin_flush(&mut self) {
        self.flushing = std::mem::take(&mut self.unflushed);
    }

    pub fn end_flush(&mut self, reader: Reader) {
        self.flushing = Tree::default();
        self.reader = reader;
    }

    pub fn change_backend(&mut self, reader: Reader) {
        self.reader = reader;
    }

    pub fn in_memory(&self, version: &Version) -> Option<Bytes> {
        if version.value_length == 0 {
            return Some(Bytes::new());
        }
        self.cache.get(&version.full_revision()).or_else(|| {
            let key = version.full_revision().encode();
            self.unflushed.get(&key).or_else(|| self.flushing.get(&key)).cloned()
        })
    }

    /// Caches a value that was read by its key. Range requests do not call this, since one large
    /// range would evict everything else.
    pub fn cache(&self, version: &Version, value: &Bytes) {
        self.cache.insert(version.full_revision(), value.clone());
    }

    /// Returns a version's value from memory, or else from the backend.
    pub fn get(&self, version: &Version, mode: ReadMode) -> Result<Bytes> {
        if let Some(value) = self.in_memory(version) {
            return Ok(value);
        }
        if mode == ReadMode::NonBlocking {
            return Err(Error::WouldBlock);
        }
        let missing =
            || format!("the value written at revision {} is missing", version.mod_revision);
        let value = self.reader.get(Table::Values, &version.full_revision().encode())?;
        Ok(value.ok_or_else(|| self.reader.damaged(missing()))?)
    }

    /// Like [`Self::get`], but caches a value that had to be read from the backend.
    pub fn get_and_cache(&self, version: &Version, mode: ReadMode) -> Result<Bytes> {
        match self.in_memory(version) {
            Some(value) => Ok(value),
            None => self.get(version, mode).inspect(|value| self.cache(version, value)),
        }
    }

    pub fn key_value(&self, key: Bytes, version: &Version, mode: ReadMode) -> Result<KeyValue> {
        Ok(version.key_value(key, self.get(version, mode)?))
    }
}
