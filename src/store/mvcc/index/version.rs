//! One version of a key.

use bytes::Bytes;
use chainfire_proto::mvccpb::KeyValue;

use crate::store::lease::LeaseId;
use crate::store::mvcc::revision::{FullRevision, Revision};

/// The metadata of a key after one change. A deletion leaves a tombstone, in which only
/// `mod_revision` and `sub` are set.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Version {
    pub mod_revision: Revision,
    /// The number of the change among those of its revision.
    pub sub: u32,
    pub value_length: u32,
    pub create_revision: Revision,
    /// This is 1 when the key is created, and 0 in a tombstone.
    pub version: i64,
    pub lease: LeaseId,
}

impl Version {
    /// The bytes that the quota charges for a version, beyond its key and value.
    const OVERHEAD: u64 = 64;

    pub fn full_revision(&self) -> FullRevision {
        FullRevision { main: self.mod_revision, sub: self.sub }
    }

    pub fn is_live(&self) -> bool {
        self.version != 0
    }

    /// Returns the bytes that the quota charges for this version of `key`.
    pub fn retained_bytes(&self, key: &[u8]) -> u64 {
        Self::OVERHEAD + key.len() as u64 + u64::from(self.value_length)
    }

    pub fn key_value(&self, key: Bytes, value: Bytes) -> KeyValue {
        KeyValue {
            key,
            create_revision: self.create_revision.0,
            mod_revision: self.mod_revision.0,
            version: self.version,
            value,
            lease: self.lease.0,
        }
    }
}
