//! The plan from which a new member is created.

use chainfire_proto::internal::{Description, Identity, MixedState, Position};

use super::error::Error;
use crate::storage::wal::Log;
use crate::storage::{self, DataDir};
use crate::store::{self, Members};

/// The identity and the first state of a member that is about to be created.
pub struct Plan {
    pub(super) identity: Identity,
    pub(super) members: Members,
    /// The position at which the member starts.
    ///
    /// The initial members of a cluster all start after entry 1, which no log holds. A member that
    /// joins later, with an empty log, is therefore sent a snapshot, and never replays old
    /// membership changes. Only an etcd leader may send it the log from the start.
    pub(super) applied: Position,
    /// Present if the cluster may have etcd members.
    pub(super) mixed: Option<MixedState>,
}

impl Plan {
    pub fn joining(cluster: Description, member_id: u64) -> Result<Self, Error> {
        let members = Members::from(cluster.membership.unwrap_or_default());
        check_never_started(&members, member_id)?;
        let identity = Identity { member_id, cluster_id: cluster.cluster_id };
        let mixed = cluster.mixed.map(|state| MixedState { prepared_index: 0, ..state });
        Ok(Self { identity, members, applied: Position::default(), mixed })
    }

    pub fn create(self, directory: &mut DataDir) -> storage::Result<Identity> {
        let first = store::first_batch(&self.members, self.applied);
        directory.create(self.identity, Log::at(self.applied), |engine| {
            engine.commit(&first)?;
            self.mixed.map_or(Ok(()), |state| store::mixed::mark_as_mixed(engine, state))
        })?;
        Ok(self.identity)
    }
}

/// Refuses a member that has run before. Without its data, it has forgotten its votes and the
/// entries that it acknowledged.
pub fn check_never_started(members: &Members, id: u64) -> Result<(), Error> {
    match members.was_removed(id) || members.find(id).is_some_and(|member| member.protocol != 0) {
        true => Err(Error::AlreadyBootstrapped(id)),
        false => Ok(()),
    }
}
