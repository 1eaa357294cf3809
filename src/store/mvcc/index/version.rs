//! Revisions, and the versions of keys that they write.

use bytes::Bytes;
use chainfire_proto::mvccpb::KeyValue;

use crate::store::lease::LeaseId;
use crate::store::mvcc::revision::{FullRevision, Revision};

/// What one change made of a key.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Version {
    pub modified: Revision,
    pub sub: u32,
    pub value_length: u32,
    pub created: Revision,
    /// Counts from 1 since the key was created; 0 marks its deletion.
    pub number: i64,
    pub lease: LeaseId,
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
