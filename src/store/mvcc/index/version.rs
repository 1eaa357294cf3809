//! Revisions, and the versions of keys that they write.

use bytes::Bytes;
use chainfire_proto::mvccpb::KeyValue;

/// A change's place in history: the store's revision, and its number within that revision.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FullRevision {
    pub main: i64,
    pub sub: u32,
}

impl FullRevision {
    const BYTES: usize = 12;

    pub fn first_of(main: i64) -> Self {
        Self { main, sub: 0 }
    }

    /// Sorts as the revision does.
    pub fn encode(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..8].copy_from_slice(&self.main.to_be_bytes());
        bytes[8..].copy_from_slice(&self.sub.to_be_bytes());
        bytes
    }

    /// Reads a revision off the front of `bytes`, and returns the rest too.
    pub fn decode(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (main, rest) = bytes.split_first_chunk()?;
        let (sub, rest) = rest.split_first_chunk()?;
        Some((Self { main: i64::from_be_bytes(*main), sub: u32::from_be_bytes(*sub) }, rest))
    }
}

/// What one change made of a key.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Version {
    pub modified: i64,
    pub sub: u32,
    pub value_length: u32,
    pub created: i64,
    /// Counts from 1 since the key was created; 0 marks its deletion.
    pub number: i64,
    pub lease: i64,
}

impl Version {
    /// What the quota charges for a version, beyond its key and value.
    const OVERHEAD: u64 = 64;

    pub fn revision(&self) -> FullRevision {
        FullRevision { main: self.modified, sub: self.sub }
    }

    pub fn is_live(&self) -> bool {
        self.number != 0
    }

    pub fn retained_bytes(&self, key: &[u8]) -> u64 {
        Self::OVERHEAD + key.len() as u64 + u64::from(self.value_length)
    }

    pub fn key_value(&self, key: Bytes, value: Bytes) -> KeyValue {
        KeyValue {
            key,
            create_revision: self.created,
            mod_revision: self.modified,
            version: self.number,
            value,
            lease: self.lease,
        }
    }
}
