//! Hashing the history by reading all of it.

use bytes::Bytes;
use crc32c::crc32c_append;

use super::etcd_row::etcd_row;
use crate::store::error::Result;
use crate::store::key_range::KeyRange;
use crate::store::mvcc::index::Version;
use crate::store::mvcc::revision::Revision;
use crate::store::mvcc::state::Mvcc;
use crate::store::mvcc::values::ReadMode;

/// The name of etcd's bucket, with which its hash begins.
pub const BUCKET: &[u8] = b"key";

/// The hash of the history from `compact_revision` to `revision`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct KvHash {
    pub hash: u32,
    pub revision: Revision,
    pub compact_revision: Revision,
}

/// Which versions a hash covers. They do not depend on how far pruning has come.
struct Coverage {
    /// Later versions are left out.
    up_to: Revision,
    /// Of the compacted versions, only those that are live at this revision count.
    live_at: Revision,
}

/// Hashes the history up to `revision`, as a compaction at that revision does.
pub fn hash_history(mvcc: &Mvcc, revision: Revision) -> Result<KvHash> {
    hash(mvcc, Coverage { up_to: revision, live_at: revision })
}

/// Hashes the history up to the revision in a HashKV request, where 0 means the latest.
pub fn hash_requested(mvcc: &Mvcc, requested: Revision) -> Result<KvHash> {
    let revision = if requested < 0 { requested } else { mvcc.check_read_revision(requested)? };
    // When no key is live, etcd hashes whatever the last compaction left.
    let any_live = revision > 0 && mvcc.index.count(KeyRange::ALL, revision) > 0;
    let live_at = if any_live { revision } else { mvcc.compact_revision };
    hash(mvcc, Coverage { up_to: revision, live_at })
}

/// Reads a version's value, and returns the key and the value of its row.
pub fn read_row(mvcc: &Mvcc, key: Bytes, version: &Version) -> Result<(Vec<u8>, Vec<u8>)> {
    Ok(etcd_row(key, version, mvcc.value(version, ReadMode::Blocking)?))
}

fn hash(mvcc: &Mvcc, Coverage { up_to, live_at }: Coverage) -> Result<KvHash> {
    let mut hash = crc32c::crc32c(BUCKET);
    mvcc.for_each_unpruned(|key, version| {
        let is_covered = version.mod_revision <= up_to
            && (version.mod_revision > mvcc.compact_revision
                || mvcc.index.get(&key, live_at) == Some(version));
        if is_covered {
            let (key, value) = read_row(mvcc, key, &version)?;
            hash = crc32c_append(crc32c_append(hash, &key), &value);
        }
        Result::Ok(())
    })?;
    Ok(KvHash { hash, revision: up_to, compact_revision: mvcc.compact_revision })
}
