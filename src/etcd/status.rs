//! Checking a snapshot, and describing it with the figures that `etcdutl snapshot status` gives.

use std::collections::HashSet;
use std::path::Path;

use crc32c::crc32c_append;
use serde::Serialize;

use super::key_row::EtcdRow;
use super::{Source, schema};
use crate::progress;
use crate::storage::Result;
use crate::store::RESERVED_PREFIX;

#[derive(Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    /// The CRC-32C of every bucket's name, keys and values.
    pub hash: u32,
    /// The revision of the last row in the `key` bucket.
    pub revision: i64,
    pub total_key: usize,
    pub total_size: u64,
    /// The storage version, which etcd has recorded since 3.6.
    pub version: String,
    /// The number of keys under the reserved prefix. etcdutl has no such figure.
    #[serde(skip)]
    pub reserved_keys: usize,
}

/// Reads a whole snapshot, and checks its SHA-256 if it has one.
pub fn status(path: &Path) -> Result<Status> {
    let source = Source::open(path)?;
    source.check_trailer(false)?;
    let database = &source.database;
    let (mut hash, mut revision, mut keys) = (0, 0, HashSet::new());
    let progress = progress::bytes("Reading its keys", database.bytes());
    for bucket in database.bucket_names() {
        hash = crc32c_append(hash, bucket);
        database.for_each(bucket, |key, value| {
            progress.inc((key.len() + value.len()) as u64);
            hash = crc32c_append(crc32c_append(hash, key), value);
            if bucket == schema::KEYS.as_bytes() {
                let row = EtcdRow::decode(key, value).map_err(|reason| database.damaged(reason))?;
                revision = row.kv.mod_revision;
                if row.kv.version == 0 {
                    keys.remove(&row.kv.key)
                } else {
                    keys.insert(row.kv.key)
                };
            }
            Ok(())
        })?;
    }
    let version = database.get(schema::META, schema::STORAGE_VERSION)?.unwrap_or_default();
    let version = version.escape_ascii().to_string();
    let reserved_keys =
        keys.iter().filter(|key| key.starts_with(RESERVED_PREFIX.as_bytes())).count();
    let (total_key, total_size) = (keys.len(), database.bytes());
    Ok(Status { hash, revision, total_key, total_size, version, reserved_keys })
}
