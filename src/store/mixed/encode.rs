//! Encoding commands as etcd's entries.
//!
//! An entry that makes etcd panic does so on every etcd member, and again at each restart. So this
//! is the only encoder, and it refuses whatever is not on its list.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use chainfire_proto::etcdserverpb::{self as pb, PutRequest};
use chainfire_proto::internal::auth_command::Change;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::etcd_request::announcement::Attributes;
use chainfire_proto::internal::etcd_request::{
    Announcement, Extension, Header, Kind as Etcd, Login,
};
use chainfire_proto::internal::{
    AddMember, AuthCommand, Caller, Command, Entry, EtcdEntry, EtcdMemberChange, EtcdRequest,
    EtcdSettings, Member,
};
use prost::Message;

use super::decode::{
    ADD_LEARNER_NODE, ADD_NODE, REMOVE_NODE, UPDATE_NODE, is_checked_when_applied,
};
use super::member_json::MemberJson;
use super::txn;
use super::wrapper::{ENTRY_CONF_CHANGE, ENTRY_NORMAL, wrap};
use crate::store::auth::ROOT;
use crate::store::command::any_put;
use crate::store::error::Refusal;
use crate::store::reserved::is_reserved;
use crate::store::view::View;

/// Encodes a command as a wrapped entry. The permissions that etcd does not check when it
/// applies an entry are checked here, in `view`.
pub fn encode(command: Command, view: &View, settings: EtcdSettings) -> Result<Entry, Refusal> {
    let Command { request: id, caller, internal, kind, provenance, .. } = command;
    let kind = kind.ok_or(Refusal::NotUntilFinalized)?;
    if let Some(caller) = caller.as_ref().filter(|_| !is_checked_when_applied(&kind)) {
        view.access(caller).check_command(&kind)?;
    }
    if puts_reserved_key(&kind) {
        return Err(if internal { Refusal::NotUntilFinalized } else { Refusal::ReservedKey });
    }
    // Chainfire would refuse this when it applies it, but an etcd learner would panic.
    if matches!(kind, Kind::RemoveMember(id) if view.members.ids_by_role().0 == [id]) {
        return Err(Refusal::NotEnoughStartedMembers);
    }
    let (kind, data) = match member_change(&kind)? {
        Some(change) => (ENTRY_CONF_CHANGE, EtcdMemberChange { id, ..change }.encode_to_vec()),
        None => {
            // etcd accepts an auth revision that is ahead of its own.
            let Caller { user, auth_revision } =
                caller.unwrap_or_else(|| Caller { user: ROOT.into(), auth_revision: u64::MAX });
            let header = Some(Header { id, user: user.into(), auth_revision });
            let (kind, extension) = request(kind, settings.minor)?;
            let extension = Some(Extension { provenance, ..extension });
            (ENTRY_NORMAL, EtcdRequest { header, extension, kind: Some(kind) }.encode_to_vec())
        }
    };
    let entry = EtcdEntry { kind, data: data.into(), ..EtcdEntry::default() };
    Ok(wrap(entry, settings).expect("both types of entry can be wrapped"))
}

fn puts_reserved_key(kind: &Kind) -> bool {
    let is_reserved = |put: &PutRequest| is_reserved(&put.key);
    match kind {
        Kind::Put(put) => is_reserved(put),
        Kind::Txn(txn) => any_put(txn, &is_reserved),
        _ => false,
    }
}

/// Returns `None` for a command that etcd logs as a normal entry.
fn member_change(kind: &Kind) -> Result<Option<EtcdMemberChange>, Refusal> {
    let describe = |member: &Member| match member.peer_urls.iter().all(|url| is_plain_url(url)) {
        true => Ok(MemberJson::from(member).to_vec()),
        false => Err(Refusal::InvalidPeerUrl),
    };
    let (kind, member_id, context) = match kind {
        Kind::AddMember(AddMember { member: Some(member), .. }) => {
            let kind = if member.learner { ADD_LEARNER_NODE } else { ADD_NODE };
            (kind, member.id, describe(member)?)
        }
        &Kind::PromoteMember(id) => {
            let mut promotion = MemberJson::from(&Member { id, ..Member::default() });
            promotion.is_promote = true;
            (ADD_NODE, id, promotion.to_vec())
        }
        &Kind::RemoveMember(id) => (REMOVE_NODE, id, Vec::new()),
        Kind::UpdateMember(member) => (UPDATE_NODE, member.id, describe(member)?),
        _ => return Ok(None),
    };
    Ok(Some(EtcdMemberChange { id: 0, kind, member_id, context: context.into() }))
}

/// Whether a peer URL has the form `scheme://host:port`, which every release of etcd can parse.
fn is_plain_url(url: &str) -> bool {
    let address = url.split_once("://").and_then(|(_, address)| address.rsplit_once(':'));
    address.is_some_and(|(host, port)| {
        let is_name =
            host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
        let in_brackets = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        let is_ipv6 = in_brackets.is_some_and(|ip| ip.parse::<std::net::Ipv6Addr>().is_ok());
        (is_name || is_ipv6) && port.bytes().all(|byte| byte.is_ascii_digit())
    })
}

fn request(kind: Kind, minor: u32) -> Result<(Etcd, Extension), Refusal> {
    let mut extension = Extension::default();
    let request = match kind {
        Kind::Put(put) => Etcd::Put(put),
        Kind::DeleteRange(delete) => Etcd::DeleteRange(delete),
        Kind::Txn(request) if txn::may_put_deleted_key(&request) => {
            return Err(Refusal::DuplicateKey);
        }
        Kind::Txn(mut request) => {
            extension.has_range_guards =
                txn::skips_ranges(minor) && txn::add_range_guards(&mut request);
            Etcd::Txn(encoded(request))
        }
        Kind::Compact(revision) => {
            Etcd::Compact(pb::CompactionRequest { revision, physical: false })
        }
        Kind::GrantLease(grant) if grant.owner.is_empty() => {
            Etcd::GrantLease(pb::LeaseGrantRequest { id: grant.id, ttl: grant.ttl_seconds })
        }
        Kind::RevokeLease(id) => Etcd::RevokeLease(pb::LeaseRevokeRequest { id }),
        // etcd panics on an unknown action, which Chainfire takes for GET.
        Kind::Alarm(alarm) => {
            Etcd::Alarm(pb::AlarmRequest { action: alarm.action().into(), ..alarm })
        }
        Kind::AnnounceMember(Member { id, name, client_urls, protocol, .. }) => {
            extension.protocol = protocol;
            let attributes = Some(Attributes { name: name.into(), client_urls });
            Etcd::AnnounceMember(Announcement { member_id: id, attributes })
        }
        Kind::Auth(AuthCommand { change: Some(change) }) => auth_request(change)?,
        Kind::MigrationStep(step) => {
            extension.step = Some(step);
            Etcd::Range(encoded(pb::RangeRequest { key: "chainfire".into(), ..Default::default() }))
        }
        _ => return Err(Refusal::NotUntilFinalized),
    };
    Ok((request, extension))
}

fn auth_request(change: Change) -> Result<Etcd, Refusal> {
    Ok(match change {
        Change::SetEnabled(true) => Etcd::EnableAuth(Bytes::new()),
        Change::SetEnabled(false) => Etcd::DisableAuth(Bytes::new()),
        Change::AddUser(add) => Etcd::AddUser(encoded(pb::AuthUserAddRequest {
            name: add.name,
            password: String::new(),
            options: add.options,
            hashed_password: BASE64_STANDARD.encode(add.password_hash),
        })),
        Change::SetPassword(set) => {
            Etcd::ChangePassword(encoded(pb::AuthUserChangePasswordRequest {
                name: set.user,
                password: String::new(),
                hashed_password: BASE64_STANDARD.encode(set.hash),
            }))
        }
        Change::DeleteUser(name) => Etcd::DeleteUser(encoded(pb::AuthUserDeleteRequest { name })),
        Change::GrantRole(grant) => Etcd::GrantRole(encoded(grant)),
        Change::RevokeRole(revoke) => Etcd::RevokeRole(encoded(revoke)),
        Change::AddRole(name) => Etcd::AddRole(encoded(pb::AuthRoleAddRequest { name })),
        Change::DeleteRole(role) => Etcd::DeleteRole(encoded(pb::AuthRoleDeleteRequest { role })),
        Change::GrantPermission(grant) if grant.perm.is_none() => {
            return Err(Refusal::PermissionNotGiven);
        }
        Change::GrantPermission(grant) => Etcd::GrantPermission(encoded(grant)),
        Change::RevokePermission(revoke) => Etcd::RevokePermission(encoded(revoke)),
        Change::IssueToken(issue) => {
            let user = issue.token.unwrap_or_default().user;
            Etcd::Authenticate(encoded(Login { user, secret: issue.secret }))
        }
    })
}

fn encoded(message: impl Message) -> Bytes {
    message.encode_to_vec().into()
}
