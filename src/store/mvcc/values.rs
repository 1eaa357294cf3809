//! Where values are found: among the unflushed writes, in the cache, or in the backend.

use std::sync::Arc;

use bytes::Bytes;
use chainfire_proto::mvccpb::KeyValue;
use quick_cache::Weighter;

use super::index::{FullRevision, Version};
use crate::storage::backend::Table;
use crate::store::tree::Tree;
use crate::store::{Error, Result, View};

/// What a cached value costs beyond its bytes.
const ENTRY_OVERHEAD: u64 = 128;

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
}

#[derive(Clone)]
struct BySize;

impl Weighter<FullRevision, Bytes> for BySize {
    fn weight(&self, _: &FullRevision, value: &Bytes) -> u64 {
        ENTRY_OVERHEAD + value.len() as u64
    }
}

impl Values {
    pub fn new(cache_bytes: u64) -> Self {
        let expected_items = (cache_bytes / 1024).min(1 << 20) as usize;
        let cache = quick_cache::sync::Cache::with_weighter(expected_items, cache_bytes, BySize);
        Self { fresh: Tree::default(), flushing: Tree::default(), cache: Arc::new(cache) }
    }

    pub fn insert(&mut self, revision: FullRevision, value: Bytes) {
        self.fresh.push(&revision.encode(), value.clone());
        self.cache.insert(revision, value);
    }

    /// Takes the value out of the cache.
    pub fn supersede(&self, version: &Version) -> Option<Bytes> {
        self.cache.remove(&version.revision()).map(|(_, value)| value)
    }

    pub fn begin_flush(&mut self) {
        self.flushing = std::mem::take(&mut self.fresh);
    }

    pub fn end_flush(&mut self) {
        self.flushing = Tree::default();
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
    pub fn remember(&self, version: &Version, value: &Bytes) {
        self.cache.insert(version.revision(), value.clone());
    }
}

impl View {
    pub(in crate::store) fn value(&self, version: &Version, mode: ReadMode) -> Result<Bytes> {
        if let Some(value) = self.values.in_memory(version) {
            return Ok(value);
        }
        if mode == ReadMode::NonBlocking {
            return Err(Error::WouldBlock);
        }
        let reader = &self.flushed.reader;
        let missing = || format!("the value written at revision {} is missing", version.modified);
        let value = reader.get(Table::Values, &version.revision().encode())?;
        Ok(value.ok_or_else(|| reader.damaged(missing()))?)
    }

    pub(in crate::store) fn key_value(
        &self,
        key: Bytes,
        version: &Version,
        mode: ReadMode,
    ) -> Result<KeyValue> {
        Ok(version.key_value(key, self.value(version, mode)?))
    }
}
