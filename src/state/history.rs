//! Changes as watchers see them, and reading them back from history.

use std::ops::ControlFlow::{Break, Continue};

use bytes::Bytes;
use chainfire_proto::mvccpb::KeyValue;

use super::index::{Record, Version};
use super::{Effort, KeyRange, Refusal, Result, View};

/// A slice of history ends with the revision that takes it past this.
const SLICE_BYTES: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq)]
pub struct Change {
    /// For a deletion, only the key and the revision are set.
    pub kv: KeyValue,
    pub previous: Previous,
}

/// The key as it was one revision before a change.
#[derive(Clone, Debug, PartialEq)]
pub enum Previous {
    /// The change created it, or that revision is compacted.
    None,
    Known(KeyValue),
    /// There is one, but its value was not fetched.
    NotLoaded,
}

impl Change {
    pub fn is_deletion(&self) -> bool {
        self.kv.version == 0
    }

    /// About how much memory it holds.
    pub fn bytes(&self) -> usize {
        let previous = if let Previous::Known(kv) = &self.previous { kv.value.len() } else { 0 };
        size_of::<Self>() + self.kv.key.len() + self.kv.value.len() + previous
    }
}

impl View {
    /// Reads a bounded slice of the changes to `range`, in whole revisions from `from` on.
    /// Returns them with the first revision that it did not cover. It may read the disk.
    pub fn history(
        &self,
        range: KeyRange,
        from: i64,
        with_previous: bool,
    ) -> Result<(Vec<Change>, i64)> {
        if from < self.compact_revision {
            return Err(Refusal::Compacted.into());
        }
        let (mut last, mut next) = (0, from.max(self.revision + 1));
        let (mut found, mut bytes) = (Vec::new(), 0);
        let _ = self.index.for_each_change(range, from - 1, |change| {
            let Record { key, version, .. } = change;
            if version.modified > last && bytes >= SLICE_BYTES {
                next = version.modified;
                return Break(());
            }
            last = version.modified;
            let previous = self.index.before(change).filter(|_| last > self.compact_revision);
            let previous_bytes = previous.filter(|_| with_previous).map_or(0, |v| v.value_length);
            bytes += version.retained_bytes(key) as usize + previous_bytes as usize;
            found.push((Bytes::copy_from_slice(key), *version, previous));
            Continue(())
        });
        let changes = found.into_iter().map(|(key, version, previous)| {
            let previous = match previous {
                None => Previous::None,
                Some(_) if !with_previous => Previous::NotLoaded,
                Some(before) => {
                    Previous::Known(self.key_value(key.clone(), &before, Effort::Full)?)
                }
            };
            Ok(Change { kv: self.key_value(key, &version, Effort::Full)?, previous })
        });
        Ok((changes.collect::<Result<_>>()?, next))
    }

    pub(super) fn previous(&self, key: &[u8], version: &Version) -> Option<Version> {
        let is_creation = version.created == version.modified;
        let is_readable = version.modified > self.compact_revision;
        (!is_creation && is_readable).then(|| self.index.get(key, version.modified - 1))?
    }
}
