//! A version as a row of etcd's `key` bucket. HashKV is defined as a checksum of these rows.

use bytes::Bytes;
use chainfire_proto::mvccpb::KeyValue;
use prost::Message;

use crate::store::mvcc::index::Version;
use crate::store::mvcc::revision::Revision;

/// Encodes a revision and sub-revision as etcd does in the key of a row.
pub fn etcd_revision(main: Revision, sub: u32) -> Vec<u8> {
    [&main.0.to_be_bytes()[..], b"_", &u64::from(sub).to_be_bytes()].concat()
}

/// Returns the key and the value of a version's row. The key of a tombstone ends with `t`.
pub fn etcd_row(key: Bytes, version: &Version, value: Bytes) -> (Vec<u8>, Vec<u8>) {
    let mut revision = etcd_revision(version.mod_revision, version.sub);
    let kv = if version.is_live() {
        version.key_value(key, value)
    } else {
        revision.push(b't');
        KeyValue { key, ..Default::default() }
    };
    (revision, kv.encode_to_vec())
}
