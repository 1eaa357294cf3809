//! Reads of the latest revision, for the server's own use of keys.

use std::ops::ControlFlow::{self, Break};

use bytes::Bytes;

use super::index::{RangeStats, Version};
use super::range::NON_BLOCKING_STEPS;
use crate::store::{Error, KeyRange, ReadMode, Result, View};

impl View {
    /// All but the value of a key, if it exists.
    pub fn version(&self, key: &[u8]) -> Option<Version> {
        self.index.get(key, self.revision)
    }

    /// When a key was last set, if it exists.
    pub fn mod_revision(&self, key: &[u8]) -> Option<i64> {
        self.version(key).map(|version| version.modified)
    }

    /// The revision of the last retained change within `range`, or 0.
    pub fn last_change(&self, range: KeyRange) -> i64 {
        self.index.last_change(range)
    }

    /// Takes logarithmic time.
    pub fn stats(&self, range: KeyRange) -> RangeStats {
        self.index.stats(range)
    }

    pub fn first_key(&self, range: KeyRange) -> Option<Vec<u8>> {
        let mut first = None;
        self.index.for_each(range, self.revision, |key, _| {
            first = Some(key.to_vec());
            Break(())
        });
        first
    }

    pub fn get(&self, key: &[u8], mode: ReadMode) -> Result<Option<Bytes>> {
        self.version(key).map(|version| self.kept_value(&version, mode)).transpose()
    }

    /// Visits the keys in order, with their values.
    pub fn scan(
        &self,
        range: KeyRange,
        mode: ReadMode,
        mut visit: impl FnMut(&[u8], Bytes) -> ControlFlow<()>,
    ) -> Result<()> {
        let (mut outcome, mut steps) = (Ok(()), 0);
        self.index.for_each(range, self.revision, |key, version| {
            steps += 1;
            let value = match mode {
                ReadMode::NonBlocking if steps > NON_BLOCKING_STEPS => Err(Error::WouldBlock),
                _ => self.kept_value(&version, mode),
            };
            value.map(|value| visit(key, value)).unwrap_or_else(|error| {
                outcome = Err(error);
                Break(())
            })
        });
        outcome
    }

    fn kept_value(&self, version: &Version, mode: ReadMode) -> Result<Bytes> {
        match self.values.in_memory(version) {
            Some(value) => Ok(value),
            None => self.value(version, mode).inspect(|it| self.values.remember(version, it)),
        }
    }
}
