//! Revisions, which order the changes to keys.

use std::cmp::Ordering;
use std::fmt;
use std::ops::{Add, Sub};

/// A value of the store's revision counter, which rises by one with each command that changes keys.
///
/// Protobuf messages carry a revision as a plain `i64`. A revision compares with those, but cannot
/// be passed for a lease id, a watch id, a log index or a count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Revision(pub i64);

impl Revision {
    /// The compact revision of a store that has never been compacted.
    pub const NOT_COMPACTED: Self = Self(-1);
}

impl Add<i64> for Revision {
    type Output = Self;

    fn add(self, count: i64) -> Self {
        Self(self.0 + count)
    }
}

impl Sub<i64> for Revision {
    type Output = Self;

    fn sub(self, count: i64) -> Self {
        Self(self.0 - count)
    }
}

impl PartialEq<i64> for Revision {
    fn eq(&self, other: &i64) -> bool {
        self.0 == *other
    }
}

impl PartialOrd<i64> for Revision {
    fn partial_cmp(&self, other: &i64) -> Option<Ordering> {
        self.0.partial_cmp(other)
    }
}

impl fmt::Display for Revision {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A change's place in history: its revision, and its number among that revision's changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FullRevision {
    pub main: Revision,
    pub sub: u32,
}

impl FullRevision {
    const BYTES: usize = 12;

    pub fn first_of(main: Revision) -> Self {
        Self { main, sub: 0 }
    }

    /// Encodes the full revision as bytes that sort in the same order.
    pub fn encode(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..8].copy_from_slice(&self.main.0.to_be_bytes());
        bytes[8..].copy_from_slice(&self.sub.to_be_bytes());
        bytes
    }

    /// Decodes a full revision from the front of `bytes`, and returns the remaining bytes too.
    pub fn decode(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (main, rest) = bytes.split_first_chunk()?;
        let (sub, rest) = rest.split_first_chunk()?;
        Some((
            Self { main: Revision(i64::from_be_bytes(*main)), sub: u32::from_be_bytes(*sub) },
            rest,
        ))
    }
}
