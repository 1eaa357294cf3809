//! Commands, each with the type of its result.

use std::sync::Arc;

use chainfire_proto::etcdserverpb::response_op::Response;
use chainfire_proto::etcdserverpb::{
    AlarmMember, AlarmRequest, DeleteRangeRequest, DeleteRangeResponse, PutRequest, PutResponse,
    TxnRequest, TxnResponse,
};
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{
    AddMember, AuthCommand, Caller, GrantLease, Member, MigrationStep, Provenance, ReviewLeases,
    auth_command, migration_step,
};

use crate::ids::{LogIndex, MemberId};
use crate::store::{LeaseId, Members, Output, Revision};

/// A command to [propose](super::Proposer::propose), which yields a `T` when it is applied.
///
/// It runs with the server's own rights unless it names a [caller](Self::with_caller). It may not
/// change reserved keys unless it is [internal](Self::internal).
pub struct Command<T> {
    pub(super) kind: Kind,
    pub(super) caller: Option<Caller>,
    pub(super) is_internal: bool,
    /// The proposer adds the time.
    pub(super) provenance: Provenance,
    /// Returns `None` for the output of another kind of command.
    pub(super) extract_result: fn(Output) -> Option<T>,
}

/// Makes a command whose result is the value that a pattern binds in its output.
macro_rules! command {
    ($kind:expr, $output:pat => $result:expr) => {
        Command::new($kind, |output| if let $output = output { Some($result) } else { None })
    };
}

impl<T> Command<T> {
    fn new(kind: Kind, result: fn(Output) -> Option<T>) -> Self {
        Self {
            kind,
            caller: None,
            is_internal: false,
            provenance: Provenance::default(),
            extract_result: result,
        }
    }

    pub fn kind(&self) -> &Kind {
        &self.kind
    }

    /// Names the client whose rights are checked when the command is applied.
    pub fn with_caller(self, caller: Caller) -> Self {
        Self { caller: Some(caller), ..self }
    }

    /// Records where the command comes from, which affects nothing but the history.
    pub fn with_provenance(self, provenance: Provenance) -> Self {
        Self { provenance, ..self }
    }

    /// Allows the command to change the server's own keys, under the reserved prefix.
    pub fn internal(self) -> Self {
        Self { is_internal: true, ..self }
    }

    /// Wraps the command in a `Confined` one, or leaves it as it is. Its result is the same.
    pub fn confine(self, confine: impl FnOnce(Kind) -> Kind) -> Self {
        Self { kind: confine(self.kind), ..self }
    }
}

impl Command<PutResponse> {
    pub fn put(request: PutRequest) -> Self {
        command!(Kind::Put(request), Output::Kv(Response::ResponsePut(response)) => response)
    }
}

impl Command<DeleteRangeResponse> {
    pub fn delete_range(request: DeleteRangeRequest) -> Self {
        let kind = Kind::DeleteRange(request);
        command!(kind, Output::Kv(Response::ResponseDeleteRange(response)) => response)
    }
}

impl Command<TxnResponse> {
    pub fn txn(request: TxnRequest) -> Self {
        command!(Kind::Txn(request), Output::Kv(Response::ResponseTxn(response)) => response)
    }

    /// Makes a transaction that deletes more than it writes, so that the quota does not stop it.
    pub fn freeing_txn(request: TxnRequest) -> Self {
        command!(Kind::FreeingTxn(request), Output::Kv(Response::ResponseTxn(response)) => response)
    }
}

impl Command<()> {
    pub fn compact(revision: Revision) -> Self {
        command!(Kind::Compact(revision.0), Output::Done => ())
    }

    pub fn grant_lease(grant: GrantLease) -> Self {
        command!(Kind::GrantLease(grant), Output::Done => ())
    }

    pub fn revoke_lease(id: LeaseId) -> Self {
        command!(Kind::RevokeLease(id.0), Output::Done => ())
    }

    pub fn start_timeline(id: u64) -> Self {
        command!(Kind::StartTimeline(id), Output::Done => ())
    }

    pub(super) fn review_leases(review: ReviewLeases) -> Self {
        command!(Kind::ReviewLeases(review), Output::Done => ())
    }
}

/// The result is the alarm that is now raised, or that has just been cleared, if any.
impl Command<Vec<AlarmMember>> {
    pub fn alarm(request: AlarmRequest) -> Self {
        command!(Kind::Alarm(request), Output::Alarms(alarms) => alarms)
    }
}

/// The result is the index of the command's own entry, or the index that names a new token.
impl Command<LogIndex> {
    pub fn migration_step(step: migration_step::Kind) -> Self {
        let kind = Kind::MigrationStep(MigrationStep { kind: Some(step) });
        command!(kind, Output::Index(index) => LogIndex(index))
    }

    pub fn auth(change: auth_command::Change) -> Self {
        let kind = Kind::Auth(AuthCommand { change: Some(change) });
        command!(kind, Output::Index(index) => LogIndex(index))
    }
}

/// The result is the members after the change.
impl Command<Arc<Members>> {
    pub(super) fn add_member(add: AddMember) -> Self {
        Self::change_members(Kind::AddMember(add))
    }

    pub(super) fn remove_member(id: MemberId) -> Self {
        Self::change_members(Kind::RemoveMember(id.0))
    }

    pub(super) fn promote_member(id: MemberId) -> Self {
        Self::change_members(Kind::PromoteMember(id.0))
    }

    pub(super) fn update_member(member: Member) -> Self {
        Self::change_members(Kind::UpdateMember(member))
    }

    pub(super) fn publish_member(member: Member) -> Self {
        Self::change_members(Kind::AnnounceMember(member))
    }

    fn change_members(kind: Kind) -> Self {
        command!(kind, Output::Members(members) => members)
    }
}

#[cfg(test)]
impl Command<Output> {
    /// Makes a command of any kind, whose result is the store's own output.
    pub fn untyped(kind: Kind) -> Self {
        Self::new(kind, Some)
    }
}
