//! The hashes of recent compactions, each computed on demand from the one before it.

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;

use super::crc::Crc;
use super::full::{BUCKET, KvHash, hash_requested, read_row};
use super::live_rows::LiveRows;
use crate::store::error::Result;
use crate::store::mvcc::index::Version;
use crate::store::mvcc::revision::{FullRevision, Revision};
use crate::store::mvcc::state::Mvcc;

/// etcd keeps the hashes of this many compactions, and serves HashKV at their revisions from them.
const REMEMBERED_COMPACTIONS: usize = 10;

/// The hashes of this member's recent compactions, oldest first. They do not survive a restart.
#[derive(Clone, Default)]
pub struct CompactionHashes(Arc<Vec<Arc<CompactionHash>>>);

/// The hash of the history as it was just before one compaction.
///
/// It pins the state before the compaction, and so a backend reader, until it is computed.
pub struct CompactionHash {
    pub revision: Revision,
    /// The state before the compaction. It is `None` once `hash` is set.
    before: Mutex<Option<Mvcc>>,
    hash: OnceLock<KvHash>,
    /// All of a member's compactions share this.
    last_hashed: Arc<Mutex<Option<LastHashed>>>,
}

/// The rows that were live at the compaction whose hash was computed last.
struct LastHashed {
    revision: Revision,
    rows: LiveRows,
}

impl CompactionHashes {
    pub fn as_slice(&self) -> &[Arc<CompactionHash>] {
        &self.0
    }

    /// Records a compaction at `revision`, given the state before it. Nothing is hashed yet.
    pub fn record(&mut self, before: &Mvcc, revision: Revision) {
        let hashes = Arc::make_mut(&mut self.0);
        let last_hashed = hashes.last().map(|last| last.last_hashed.clone()).unwrap_or_default();
        let before = Mutex::new(Some(before.clone()));
        if hashes.len() == REMEMBERED_COMPACTIONS {
            hashes.remove(0);
        }
        hashes.push(Arc::new(CompactionHash {
            revision,
            before,
            hash: OnceLock::new(),
            last_hashed,
        }));
    }

    /// Returns the hash of a recent compaction at `revision`, or else hashes the history of `mvcc`.
    pub fn hash_kv(&self, mvcc: &Mvcc, revision: Revision) -> Result<KvHash> {
        // As in etcd, the hash of a compaction at 0 also serves a request for revision 0.
        let Some(slot) = self.0.iter().position(|known| known.revision == revision) else {
            return hash_requested(mvcc, revision);
        };
        self.0[..slot].iter().try_for_each(|earlier| earlier.get().map(drop))?;
        self.0[slot].get()
    }
}

impl CompactionHash {
    /// Returns the hash. The first call computes it, which is cheapest in compaction order.
    pub fn get(&self) -> Result<KvHash> {
        let mut before = self.before.lock();
        if let Some(mvcc) = &*before {
            let hash = hash_compaction(mvcc, self.revision, &mut self.last_hashed.lock())?;
            self.hash.get_or_init(|| hash);
            *before = None;
        }
        Ok(*self.hash.get().expect("the hash is set before the state is dropped"))
    }
}

/// Returns what `hash_history` would, and advances `last_hashed` to `revision`.
fn hash_compaction(
    mvcc: &Mvcc,
    revision: Revision,
    last_hashed: &mut Option<LastHashed>,
) -> Result<KvHash> {
    let compact_revision = mvcc.compact_revision;
    let mut rows = match last_hashed.take() {
        Some(last) if last.revision == compact_revision => last.rows,
        other => compacted_rows(mvcc, &other.map(|last| last.rows).unwrap_or_default())?,
    };
    let changes = || {
        let later = mvcc.index.changes_after(compact_revision);
        later.take_while(|change| change.version.mod_revision <= revision)
    };
    let first = changes().next().map_or(0, |change| change.position);
    let mut is_live = Vec::new();
    for change in changes() {
        is_live.push(change.version.is_live());
        match change.superseded {
            Some(old) if old.position >= first => is_live[(old.position - first) as usize] = false,
            Some(old) => rows.remove(old.version.full_revision()),
            None => {}
        }
    }

    let mut hash = Crc::of(&[BUCKET]).followed_by(rows.crc());
    for (change, is_live) in changes().zip(is_live) {
        let crc = row_crc(mvcc, Bytes::copy_from_slice(change.key), change.version)?;
        hash = hash.followed_by(crc);
        if is_live {
            rows.push(change.version.full_revision(), crc);
        }
    }
    *last_hashed = Some(LastHashed { revision, rows });
    Ok(KvHash { hash: hash.value(), revision, compact_revision })
}

/// Returns the rows that were live at the last compaction. It reads only the values not in `known`.
fn compacted_rows(mvcc: &Mvcc, known: &LiveRows) -> Result<LiveRows> {
    let (mut rows, end) = (LiveRows::default(), FullRevision::first_of(mvcc.compact_revision + 1));
    if mvcc.compact_revision <= 0 {
        return Ok(rows);
    }
    mvcc.for_each_unpruned(|key, version| {
        let at = version.full_revision();
        if at < end && mvcc.index.get(&key, mvcc.compact_revision) == Some(version) {
            rows.push(at, known.get(at).map_or_else(|| row_crc(mvcc, key, &version), Ok)?);
        }
        Result::Ok(())
    })?;
    Ok(rows)
}

fn row_crc(mvcc: &Mvcc, key: Bytes, version: &Version) -> Result<Crc> {
    let (key, value) = read_row(mvcc, key, version)?;
    Ok(Crc::of(&[&key, &value]))
}
