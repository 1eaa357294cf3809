//! The whole state at one applied index, and the reads that clients can make of it.

use std::ops::Deref;
use std::sync::Arc;

use chainfire_proto::etcdserverpb::{
    AlarmMember, AlarmType, RangeRequest, RangeResponse, TxnRequest, TxnResponse,
};
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{Caller, LeaseRow, MixedState, Position, StateRow};
use crc32c::crc32c_append;
use prost::Message;

use super::alarms;
use super::auth::{Access, Auth};
use super::error::Result;
use super::key_range::KeyRange;
use super::lease::{LEASE_BYTES, LeaseTable};
use super::members::Members;
use super::mvcc::{
    Change, CompactionHash, CompactionHashes, FullRevision, HistorySlice, KvHash, Mvcc, RangeRead,
    ReadMode, Revision, SizeEstimate, SizeEstimator, entry_index, hash_history, read_txn,
};
use super::rows::{STORE_BYTES, load_state};
use crate::storage;
use crate::storage::backend::Reader;

/// The state as of one log entry.
///
/// A clone takes constant time and never changes. Every field reflects exactly the entries up to
/// `applied`, except `flushed`, which trails them.
///
/// A view dereferences to its [`Mvcc`], which has the revisions and the lookups of single keys.
///
/// A view pins a backend reader, so hold one for a request, not for the life of a stream.
#[derive(Clone)]
pub struct View {
    pub applied: Position,
    /// The size that the quota counts: a fixed base, every retained version and every lease.
    pub retained_bytes: u64,
    pub leases: LeaseTable,
    pub auth: Arc<Auth>,
    pub members: Arc<Members>,
    pub alarms: Arc<Vec<AlarmMember>>,
    /// Present while the cluster may have etcd members.
    pub mixed: Option<MixedState>,
    /// The id of the archive's timeline, or 0.
    pub timeline: u64,
    pub flushed: Arc<FlushedState>,
    pub(super) mvcc: Mvcc,
    pub(super) compaction_hashes: CompactionHashes,
}

/// The state that the backend holds durably. It is what a snapshot for a peer contains.
pub struct FlushedState {
    pub applied: Position,
    pub members: Arc<Members>,
    pub reader: Reader,
    pub revision: Revision,
}

impl Deref for View {
    type Target = Mvcc;

    fn deref(&self) -> &Mvcc {
        &self.mvcc
    }
}

impl View {
    /// Builds the view of a backend, at start-up or from a received snapshot. It reads no values.
    pub(super) fn load(reader: Reader, cache_bytes: u64) -> storage::Result<Self> {
        let state = load_state(&reader)?;
        let mut leases = LeaseTable::load(&reader)?;
        let (mvcc, mut retained_bytes) = Mvcc::load(&reader, &state, cache_bytes)?;
        retained_bytes += STORE_BYTES;
        leases.for_each(|_, _| retained_bytes += LEASE_BYTES);
        // Checksums detect a damaged row, and this sum detects a missing one.
        if retained_bytes != state.retained_bytes {
            let expected = state.retained_bytes;
            return Err(reader.damaged(format!("it holds {retained_bytes} bytes of {expected}")));
        }
        let (applied, revision) = (state.applied.unwrap_or_default(), mvcc.revision);
        if mvcc.last_change(KeyRange::ALL) > revision {
            return Err(reader.damaged(format!("it has changes past its revision, {revision}")));
        }
        mvcc.attach_keys(&mut leases);

        let members = Arc::new(Members::from(state.membership.unwrap_or_default()));
        Ok(Self {
            applied,
            retained_bytes,
            leases,
            auth: Arc::new(Auth::load(&reader, state.auth.unwrap_or_default())?),
            members: members.clone(),
            alarms: Arc::new(state.alarms),
            mixed: state.mixed,
            timeline: state.timeline,
            flushed: Arc::new(FlushedState { applied, members, reader, revision }),
            mvcc,
            compaction_hashes: CompactionHashes::default(),
        })
    }

    /// Returns the state row that describes this view.
    pub(super) fn state_row(&self) -> StateRow {
        StateRow {
            applied: Some(self.applied),
            revision: self.revision.0,
            compact_revision: self.compact_revision.0,
            retained_bytes: self.retained_bytes,
            membership: Some(self.members.membership().clone()),
            alarms: self.alarms.to_vec(),
            auth: Some(self.auth.state()),
            mixed: self.mixed,
            timeline: self.timeline,
        }
    }

    pub fn has_alarm(&self, kind: AlarmType) -> bool {
        alarms::is_raised(&self.alarms, kind)
    }

    /// Returns the permission checks for `caller` in this view.
    pub fn access<'a>(&'a self, caller: &'a Caller) -> Access<'a> {
        Access::new(&self.auth, &self.leases, caller)
    }

    /// Serves a Range request.
    pub fn range(&self, request: &RangeRequest, mode: ReadMode) -> Result<RangeResponse> {
        RangeRead::new(self, request, mode).response()
    }

    /// Returns only the `count` of a Range response, which ignores the limit and the filters.
    pub fn count(&self, request: &RangeRequest, mode: ReadMode) -> Result<i64> {
        RangeRead::new(self, request, mode).count()
    }

    /// Returns the `kvs` and `more` of a Range response. A read in key order stops, as it would at
    /// a limit, once its keys and values exceed `max_bytes`.
    pub fn page(
        &self,
        request: &RangeRequest,
        max_bytes: usize,
        mode: ReadMode,
    ) -> Result<RangeResponse> {
        RangeRead::new(self, request, mode).page(max_bytes)
    }

    /// Names the feature, if any, that keeps a Range request from being served in pages.
    pub fn obstacle_to_streaming(request: &RangeRequest) -> Option<&'static str> {
        RangeRead::obstacle_to_streaming(request)
    }

    /// Serves a transaction. It panics on a write, so check [`is_read_only`](super::is_read_only).
    pub fn read_txn(&self, txn: &TxnRequest, mode: ReadMode) -> Result<TxnResponse> {
        read_txn(self, &self.leases, txn, mode)
    }

    /// Estimates the size of a Range response, without reading a value.
    pub fn estimate_range(&self, request: &RangeRequest, mode: ReadMode) -> Result<SizeEstimate> {
        SizeEstimator { mvcc: self, mode }.range(request)
    }

    /// Estimates the bytes of keys and values in the response to a transaction.
    pub fn estimate_txn_size(&self, txn: &TxnRequest, mode: ReadMode) -> Result<usize> {
        SizeEstimator { mvcc: self, mode }.txn(txn)
    }

    /// Estimates the bytes of keys and values in a command's response, if it were applied next.
    pub fn estimate_command_size(&self, command: &Kind, mode: ReadMode) -> Result<usize> {
        SizeEstimator { mvcc: self, mode }.command(command)
    }

    /// Finds the changes to `range` from revision `from` on, up to a bounded size. With
    /// `with_previous`, the previous values count towards that size.
    pub fn history_slice(
        &self,
        range: KeyRange,
        from: Revision,
        with_previous: bool,
    ) -> Result<HistorySlice<'_>> {
        HistorySlice::find(self, range, from, with_previous)
    }

    /// Loads a change's previous value, which may read the disk. It is refused if a compaction has
    /// passed the change itself.
    pub fn load_previous(&self, change: Change) -> Result<Change> {
        change.with_previous(self)
    }

    /// Returns the index of the log entry that made a revision. It is known only once the revision
    /// has been flushed, and only for revisions since the last compaction.
    pub fn entry_of_revision(&self, revision: Revision) -> Result<Option<u64>> {
        Ok(entry_index(&self.flushed.reader, FullRevision::first_of(revision))?)
    }

    /// Like [`Self::entry_of_revision`], for the version that a key had at the last compaction.
    pub fn entry_of_survivor(&self, key: &[u8]) -> Result<Option<u64>> {
        let Some(version) = self.mvcc.version_at(key, self.compact_revision) else {
            return Ok(None);
        };
        Ok(entry_index(&self.flushed.reader, version.full_revision())?)
    }

    /// Serves HashKV, which may read the whole history up to `revision`. 0 means the latest.
    pub fn hash_kv(&self, revision: Revision) -> Result<KvHash> {
        self.compaction_hashes.hash_kv(self, revision)
    }

    /// Returns the hashes of recent compactions, oldest first.
    pub fn compaction_hashes(&self) -> &[Arc<CompactionHash>] {
        self.compaction_hashes.as_slice()
    }

    /// Hashes all replicated state. Members at the same applied index get the same hash.
    pub fn hash_all(&self) -> Result<u32> {
        let mut hash = hash_history(self, self.revision)?.hash;
        self.leases.for_each(|id, lease| {
            // `granted_at` differs between members that adopted etcd's data at different indexes.
            let lease = LeaseRow { granted_at: 0, ..lease.clone() };
            hash = crc32c_append(crc32c_append(hash, &id.to_be_bytes()), &lease.encode_to_vec());
        });
        self.auth.for_each_row(|row| hash = crc32c_append(hash, row));
        // Such members may also list alarms and removed members in different orders.
        let mut rest = Vec::from_iter(self.alarms.iter().map(Message::encode_to_vec));
        rest.extend(self.members.iter().map(Message::encode_to_vec));
        rest.extend(self.members.membership().removed.iter().map(|id| id.to_be_bytes().into()));
        rest.sort();
        Ok(rest.iter().fold(hash, |hash, bytes| crc32c_append(hash, bytes)))
    }
}
