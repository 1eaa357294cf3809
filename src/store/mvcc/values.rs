//! Where values are found: among the unflushed writes, in the cache, or in the backend.

use std::sync::Arc;

use bytes::Bytes;
use chainfire_proto::mvccpb::KeyValue;
use quick_cache::Weighter;

use super::index::Version;
use super::revision::FullRevision;
use crate::storage::backend::{Reader, Table};
use crate::store::error::{Error, Result};
use crate::store::tree::Tree;

/// What a cached value costs beyond its bytes.
const ENTRY_OVERHEAD: u64 = 128;
/// The most keys that a non-blocking read visits, and the most changes that it looks back over.
pub const NON_BLOCKING_STEPS: u64 = 1024;

/// How much a read may do on its caller's thread.
#[derive(Clone, Copy, PartialEq)]
pub enum ReadMode {
    /// No disk and no long walk: it gives [`Error::WouldBlock`] instead.
    NonBlocking,
    Blocking,
}

#[derive(Clone)]
pub struct Values {
    /// Values that the backend does not have yet: those not sent to it, and those on their way.
    fresh: Tree<Bytes>,
    flushing: Tree<Bytes>,
    /// Shared by all views, since a revision's value never changes. A value leaves when it is
    /// superseded, so the budget goes to the newest versions.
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
        Self { fresh: Tree::default(), flushing: Tree::default(), cache: Arc::new(cache), reader }
    }

    pub fn reader(&self) -> &Reader {
        &self.reader
    }

    pub fn insert(&mut self, revision: FullRevision, value: Bytes) {
        self.fresh.push(&revision.encode(), value.clone());
        self.cache.insert(revision, value);
    }

    /// Takes the value out of the cache.
    pub fn evict(&self, version: &Version) -> Option<Bytes> {
        self.cache.remove(&version.revision()).map(|(_, value)| value)
    }

    pub fn begin_flush(&mut self) {
        self.flushing = std::mem::take(&mut self.fresh);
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
        self.cache.get(&version.revision()).or_else(|| {
            let key = version.revision().encode();
            self.fresh.get(&key).or_else(|| self.flushing.get(&key)).cloned()
        })
    }

    /// Keeps a value that a client asked for by name. Ranges never do, lest they empty the cache.
    pub fn cache(&self, version: &Version, value: &Bytes) {
        self.cache.insert(version.revision(), value.clone());
    }

    /// Returns a version's value from memory, or else from the backend.
    pub fn get(&self, version: &Version, mode: ReadMode) -> Result<Bytes> {
        if let Some(value) = self.in_memory(version) {
            return Ok(value);
        }
        if mode == ReadMode::NonBlocking {
            return Err(Error::WouldBlock);
        }
        let missing = || format!("the value written at revision {} is missing", version.modified);
        let value = self.reader.get(Table::Values, &version.revision().encode())?;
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
