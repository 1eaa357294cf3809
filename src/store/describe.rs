//! Names of commands for the metrics, and descriptions of requests for the log.
//!
//! A description names keys and leases. It never holds a value, a password or a token.

use bytes::Bytes;
use chainfire_proto::etcdserverpb::TxnRequest;
use chainfire_proto::etcdserverpb::request_op::Request;
use chainfire_proto::internal::Command;
use chainfire_proto::internal::auth_command::Change;
use chainfire_proto::internal::command::Kind;
use prost::Message;

use super::mixed::unwrap_command;

const MAX_KEY_BYTES: usize = 256;

/// Returns the name that etcd's metrics give to a command of this kind.
pub fn operation_name(kind: &Kind) -> &'static str {
    match kind {
        Kind::Put(_) => "Put",
        Kind::DeleteRange(_) => "DeleteRange",
        Kind::Txn(_) | Kind::FreeingTxn(_) => "Txn",
        Kind::Compact(_) => "Compaction",
        Kind::GrantLease(_) => "LeaseGrant",
        Kind::RevokeLease(_) => "LeaseRevoke",
        Kind::ReviewLeases(review) if review.expired.is_empty() => "LeaseCheckpoint",
        Kind::ReviewLeases(_) => "LeaseRevoke",
        Kind::Alarm(_) => "Alarm",
        Kind::AddMember(_) => "MemberAdd",
        Kind::RemoveMember(_) => "MemberRemove",
        Kind::PromoteMember(_) => "MemberPromote",
        Kind::UpdateMember(_) => "MemberUpdate",
        Kind::AnnounceMember(_) => "ClusterMemberAttrSet",
        Kind::Wrapped(_) | Kind::MigrationStep(_) => "Migration",
        Kind::StartTimeline(_) => "StartTimeline",
        Kind::Auth(command) => command.change.as_ref().map_or("Unknown", auth_operation_name),
        Kind::Confined(confined) => confined
            .command
            .as_ref()
            .and_then(|inner| inner.kind.as_ref())
            .map_or("Unknown", operation_name),
    }
}

fn auth_operation_name(change: &Change) -> &'static str {
    match change {
        Change::SetEnabled(true) => "AuthEnable",
        Change::SetEnabled(false) => "AuthDisable",
        Change::AddUser(_) => "AuthUserAdd",
        Change::DeleteUser(_) => "AuthUserDelete",
        Change::SetPassword(_) => "AuthUserChangePassword",
        Change::GrantRole(_) => "AuthUserGrantRole",
        Change::RevokeRole(_) => "AuthUserRevokeRole",
        Change::AddRole(_) => "AuthRoleAdd",
        Change::DeleteRole(_) => "AuthRoleDelete",
        Change::GrantPermission(_) => "AuthRoleGrantPermission",
        Change::RevokePermission(_) => "AuthRoleRevokePermission",
        Change::IssueToken(_) => "Authenticate",
    }
}

/// Describes the keys, lease or revision that an encoded command concerns, if there are any.
pub fn describe_command(encoded: Bytes) -> Option<String> {
    describe(unwrap_command(Command::decode(encoded).ok()?)?)
}

fn describe(command: Command) -> Option<String> {
    match command.kind? {
        Kind::Put(put) => Some(describe_keys(&put.key, &[])),
        Kind::DeleteRange(delete) => Some(describe_keys(&delete.key, &delete.range_end)),
        Kind::Txn(txn) | Kind::FreeingTxn(txn) => describe_txn(&txn),
        Kind::Compact(revision) => Some(format!("revision:{revision}")),
        Kind::GrantLease(grant) => Some(format!("lease:{:016x}", grant.id)),
        Kind::RevokeLease(id) => Some(format!("lease:{id:016x}")),
        Kind::ReviewLeases(review) => review.expired.first().map(|id| format!("lease:{id:016x}")),
        Kind::Confined(confined) => describe(*confined.command?),
        _ => None,
    }
}

/// Describes the first key or range that a transaction names.
pub fn describe_txn(txn: &TxnRequest) -> Option<String> {
    if let Some(compare) = txn.compare.first() {
        return Some(describe_keys(&compare.key, &compare.range_end));
    }
    match txn.success.first()?.request.as_ref()? {
        Request::RequestRange(range) => Some(describe_keys(&range.key, &range.range_end)),
        Request::RequestPut(put) => Some(describe_keys(&put.key, &[])),
        Request::RequestDeleteRange(delete) => Some(describe_keys(&delete.key, &delete.range_end)),
        Request::RequestTxn(nested) => describe_txn(nested),
    }
}

/// Describes a key or a range, escaped and cut to a length that suits a log line.
pub fn describe_keys(key: &[u8], range_end: &[u8]) -> String {
    let shown = |key: &[u8]| match key.get(..MAX_KEY_BYTES) {
        Some(start) if start != key => format!("\"{}\"...", start.escape_ascii()),
        _ => format!("\"{}\"", key.escape_ascii()),
    };
    match range_end {
        [] => format!("key:{}", shown(key)),
        _ => format!("key:{} range_end:{}", shown(key), shown(range_end)),
    }
}
