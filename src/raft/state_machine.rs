//! What the group needs from the application whose entries it replicates.

use std::sync::Arc;

use chainfire_proto::internal::{Entry, Position, SnapshotChunk};
use tokio::sync::oneshot;

use super::error::Result;
use crate::ids::{MemberId, Term};
use crate::storage;
use crate::store::Members;

/// Sends the output of an entry to whoever proposed it on this member.
pub type ResultSender<O> = oneshot::Sender<Result<O>>;

/// A committed entry, with a responder if its proposer waits on this member.
pub type CommittedEntry<O> = (Entry, Option<ResultSender<O>>);

/// The application, as the group sees it.
///
/// Every method is called on the driver's thread, and must not block. So [`Self::queue_apply`] and
/// [`Self::queue_snapshot`] only queue their work, which must then be done in the order of the calls.
pub trait StateMachine: Send + Sync + 'static {
    /// What applying an entry yields for its proposer.
    type Output: Send + 'static;
    type Snapshot: ReceivedSnapshot;

    /// If `proposer` proposed the entry, returns the id that it gave the request. Later requests
    /// have higher ids.
    fn request_id(entry: &Entry, proposer: MemberId) -> Option<u64>;

    /// Returns whether an entry that a follower has forwarded may enter the log.
    fn is_valid(entry: &Entry) -> bool;

    /// Returns the current state, if more has been applied or flushed since `seen`.
    fn applied_state_if_changed(&self, seen: &AppliedState) -> Option<AppliedState>;

    /// Queues the next committed entries. `leader_term` is set while this member is the leader.
    fn queue_apply(&self, entries: Vec<CommittedEntry<Self::Output>>, leader_term: Option<Term>);

    /// Queues the replacement of the whole state by a snapshot that the log has recorded.
    fn queue_snapshot(&self, snapshot: Self::Snapshot);
}

/// How far the state machine has come.
#[derive(Clone)]
pub struct AppliedState {
    /// The index of the last entry applied.
    pub index: u64,
    /// The members as of that entry. The pointer changes only when they may have changed.
    pub members: Arc<Members>,
    /// The latest state that is durable without the log.
    pub flushed: Arc<dyn SnapshotSource>,
    /// About how many bytes a snapshot has.
    pub snapshot_bytes: usize,
    /// The setting of the [leader lease](super::leader_lease), while that is on.
    pub leader_lease: Option<LeaderLeaseSetting>,
}

#[derive(Clone, Copy)]
pub struct LeaderLeaseSetting {
    /// Differs each time that the lease is turned on, and is the same on every member.
    pub version: i64,
    /// Whether the flushed state has this setting.
    pub is_flushed: bool,
}

/// A durable copy of the whole state, which can be sent to a follower as a snapshot.
pub trait SnapshotSource: Send + Sync {
    /// Returns the position of the last entry that this state includes.
    fn position(&self) -> Position;

    fn members(&self) -> &Arc<Members>;

    /// Passes the state to `send` in chunks, for as long as that returns true. It may block.
    fn read(&self, term: Term, send: &mut dyn FnMut(SnapshotChunk) -> bool) -> storage::Result<()>;
}

/// A snapshot that has arrived whole, and is on disk. Dropping it removes it, unless it was kept.
pub trait ReceivedSnapshot: Send + 'static {
    /// Returns the term of the leader that sent it.
    fn term(&self) -> Term;

    fn contents(&self) -> &dyn SnapshotSource;

    /// Leaves the snapshot on disk from now on, since recovery needs it once the log records it.
    fn keep(&mut self);
}
