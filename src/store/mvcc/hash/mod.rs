//! Hashes for comparing members. The one over keys equals etcd's for the same history.
//!
//! That hash is a CRC of rows in revision order. A compaction's is joined from the CRCs of the rows
//! that the compaction before it left, and the changes since, so it reads only the changed values.
//! The first after a start reads every live value. So does any hash at another revision, which is
//! what lets an operator check the disk with it.

mod crc;
mod live_rows;
#[cfg(test)]
mod tests;

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use chainfire_proto::internal::LeaseRow;
use crc32c::crc32c_append;
use parking_lot::Mutex;
use prost::Message;

use self::crc::Crc;
use self::live_rows::LiveRows;
use super::index::{FullRevision, Version};
use crate::store::{KeyRange, Result, View};

/// etcd answers for this many past compactions with the hash that it took while compacting.
const REMEMBERED_COMPACTIONS: usize = 10;
/// The name of etcd's bucket, which its hash begins with.
const BUCKET: &[u8] = b"key";

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct KvHash {
    pub hash: u32,
    pub revision: i64,
    pub compact_revision: i64,
}

/// The hash of the history that a compaction is about to cut.
pub struct CompactionHash {
    pub revision: i64,
    /// The state before the compaction, held until someone has computed the hash.
    before: Mutex<Option<View>>,
    hash: OnceLock<KvHash>,
    /// Shared by all of a member's compactions.
    hashed: Arc<Mutex<Option<Hashed>>>,
}

/// The rows that were live at the compaction that was last hashed.
struct Hashed {
    revision: i64,
    rows: LiveRows,
}

impl CompactionHash {
    /// The first call computes it, which is cheapest in the order of the compactions.
    pub fn get(&self) -> Result<KvHash> {
        let mut before = self.before.lock();
        if let Some(view) = &*before {
            let hash = view.hash_compaction(self.revision, &mut self.hashed.lock())?;
            self.hash.get_or_init(|| hash);
            *before = None;
        }
        Ok(*self.hash.get().expect("it is set before the view is dropped"))
    }
}

impl View {
    /// Reads the whole history up to `revision`, where 0 is the latest.
    pub fn hash_kv(&self, revision: i64) -> Result<KvHash> {
        // As in etcd, after a compaction at 0 its hash answers for 0 too.
        let hashes = &self.compaction_hashes;
        if let Some(slot) = hashes.iter().position(|known| known.revision == revision) {
            hashes[..slot].iter().try_for_each(|earlier| earlier.get().map(drop))?;
            return hashes[slot].get();
        }
        let revision = if revision < 0 { revision } else { self.readable(revision)? };
        // When no key is live, etcd hashes whatever the last compaction left.
        let any_live = revision > 0 && self.index.count(KeyRange::ALL, revision) > 0;
        self.hash_history(revision, if any_live { revision } else { self.compact_revision })
    }

    /// A hash of all replicated state, comparable between members at one applied index.
    pub fn hash_all(&self) -> Result<u32> {
        let mut hash = self.hash_history(self.revision, self.revision)?.hash;
        self.leases.for_each(|id, lease| {
            // Members that took over from etcd at different indexes differ in this.
            let lease = LeaseRow { granted_at: 0, ..lease.clone() };
            hash = crc32c_append(crc32c_append(hash, &id.to_be_bytes()), &lease.encode_to_vec());
        });
        self.auth.for_each_row(|row| hash = crc32c_append(hash, row));
        // They may differ in the order of these too.
        let mut rest = Vec::from_iter(self.alarms.iter().map(Message::encode_to_vec));
        rest.extend(self.members.iter().map(Message::encode_to_vec));
        rest.extend(self.members.membership().removed.iter().map(|id| id.to_be_bytes().into()));
        rest.sort();
        Ok(rest.iter().fold(hash, |hash, bytes| crc32c_append(hash, bytes)))
    }

    /// The hashes of recent compactions, oldest first. Each pins old state until it is computed.
    pub fn compaction_hashes(&self) -> &[Arc<CompactionHash>] {
        &self.compaction_hashes
    }

    pub(in crate::store) fn record_compaction_hash(&mut self, revision: i64) {
        let before = View { compaction_hashes: Arc::default(), ..self.clone() };
        let hashes = Arc::make_mut(&mut self.compaction_hashes);
        let hashed = hashes.last().map(|last| last.hashed.clone()).unwrap_or_default();
        let hash =
            CompactionHash { revision, before: Some(before).into(), hash: OnceLock::new(), hashed };
        if hashes.len() == REMEMBERED_COMPACTIONS {
            hashes.remove(0);
        }
        hashes.push(Arc::new(hash));
    }

    /// Equals `hash_history(revision, revision)`, and brings `hashed` up to that revision.
    fn hash_compaction(&self, revision: i64, hashed: &mut Option<Hashed>) -> Result<KvHash> {
        let compact_revision = self.compact_revision;
        let mut rows = match hashed.take() {
            Some(last) if last.revision == compact_revision => last.rows,
            other => self.compacted_rows(&other.map(|it| it.rows).unwrap_or_default())?,
        };
        let changes = || {
            let later = self.index.changes_after(compact_revision);
            later.take_while(|change| change.version.modified <= revision)
        };
        let first = changes().next().map_or(0, |change| change.position);
        let mut is_live = Vec::new();
        for change in changes() {
            is_live.push(change.version.is_live());
            match change.superseded {
                Some(old) if old.position >= first => {
                    is_live[(old.position - first) as usize] = false
                }
                Some(old) => rows.remove(old.version.revision()),
                None => {}
            }
        }

        let mut hash = Crc::of(&[BUCKET]).followed_by(rows.crc());
        for (change, is_live) in changes().zip(is_live) {
            let crc = self.row_crc(Bytes::copy_from_slice(change.key), change.version)?;
            hash = hash.followed_by(crc);
            if is_live {
                rows.push(change.version.revision(), crc);
            }
        }
        *hashed = Some(Hashed { revision, rows });
        Ok(KvHash { hash: hash.value(), revision, compact_revision })
    }

    /// The rows that were live at the last compaction. It reads the values of those not `known`.
    fn compacted_rows(&self, known: &LiveRows) -> Result<LiveRows> {
        let (mut rows, end) =
            (LiveRows::default(), FullRevision::first_of(self.compact_revision + 1));
        if self.compact_revision <= 0 {
            return Ok(rows);
        }
        self.for_each_retained(|key, version| {
            let at = version.revision();
            if at < end && self.index.get(&key, self.compact_revision) == Some(version) {
                rows.push(at, known.get(at).map_or_else(|| self.row_crc(key, &version), Ok)?);
            }
            Result::Ok(())
        })?;
        Ok(rows)
    }

    fn row_crc(&self, key: Bytes, version: &Version) -> Result<Crc> {
        let (key, value) = self.etcd_row(key, version, true)?;
        Ok(Crc::of(&[&key, &value]))
    }

    /// Of the compacted history only the versions live at `live_at` count, so the result does
    /// not depend on how far pruning has come.
    fn hash_history(&self, revision: i64, live_at: i64) -> Result<KvHash> {
        let mut hash = crc32c::crc32c(BUCKET);
        let counts = |key: &[u8], version: Version| {
            version.modified <= revision
                && (version.modified > self.compact_revision
                    || self.index.get(key, live_at) == Some(version))
        };
        self.etcd_rows(counts, true, |key, value| {
            hash = crc32c_append(crc32c_append(hash, key), &value);
            Result::Ok(())
        })?;
        Ok(KvHash { hash, revision, compact_revision: self.compact_revision })
    }
}
