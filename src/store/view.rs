//! The whole state at one applied index.

use std::sync::Arc;

use chainfire_proto::etcdserverpb::{AlarmMember, AlarmType};
use chainfire_proto::internal::Position;

use super::auth::Auth;
use super::lease::table::LeaseTable;
use super::members::Members;
use super::mvcc::index::Index;
use super::mvcc::values::Values;
use super::{CompactionHash, Refusal};
use crate::storage::backend::Reader;

/// The state as of one log entry. Cheap to clone, and a clone never changes.
///
/// It pins a backend reader, so hold one for a request, not for the life of a stream.
#[derive(Clone)]
pub struct View {
    pub applied: Position,
    pub revision: i64,
    /// Reads before this revision are refused; -1 before the first compaction.
    pub compact_revision: i64,
    /// The last compaction whose garbage this member has finished dropping.
    pub pruned_revision: i64,
    /// What the quota counts: the store itself, every retained version, and every lease.
    pub retained_bytes: u64,
    pub leases: LeaseTable,
    pub auth: Arc<Auth>,
    pub members: Arc<Members>,
    pub alarms: Arc<Vec<AlarmMember>>,
    pub flushed: Arc<FlushedState>,
    pub(super) index: Index,
    pub(super) values: Values,
    pub(super) compaction_hashes: Arc<Vec<Arc<CompactionHash>>>,
}

/// What the backend holds durably, which trails the view.
pub struct FlushedState {
    pub applied: Position,
    pub members: Arc<Members>,
    pub reader: Reader,
    pub revision: i64,
}

impl View {
    pub fn has_alarm(&self, kind: AlarmType) -> bool {
        self.alarms.iter().any(|raised| raised.alarm == kind as i32)
    }

    /// The revision to read at, given the one that a request names.
    pub(super) fn readable(&self, revision: i64) -> Result<i64, Refusal> {
        match revision {
            ..=0 => Ok(self.revision),
            _ if revision > self.revision => Err(Refusal::FutureRevision),
            _ if revision < self.compact_revision => Err(Refusal::Compacted),
            _ => Ok(revision),
        }
    }
}
