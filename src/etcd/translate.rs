//! Translating etcd's log entries into Chainfire's.
//!
//! One member may find in its database what another replays from its log, so each command must have
//! exactly the effect that it had in etcd.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use chainfire_proto::internal::auth_command::Change;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::etcd_request::{Announcement, Kind as Etcd};
use chainfire_proto::internal::{
    AddMember, AddUser, Caller, Command, Entry, EtcdEntry, EtcdMemberChange, EtcdRequest,
    EtcdV2Probe, EtcdV2Request, GrantLease, Member, Password,
};
use prost::Message;

use super::schema::MemberJson;
use crate::config::Config;
use crate::store::is_conf_change;
use crate::store::ops::auth;
use crate::version;

// The values of raftpb's `EntryType`.
const ENTRY_NORMAL: i32 = 0;
const ENTRY_CONF_CHANGE: i32 = 1;

// The values of raftpb's `ConfChangeType`.
const ADD_NODE: i32 = 0;
const REMOVE_NODE: i32 = 1;
const UPDATE_NODE: i32 = 2;
const ADD_LEARNER_NODE: i32 = 3;

/// Translates one entry, and keeps its index and term. Fails if its kind is unknown.
pub fn translate(
    EtcdEntry { kind, term, index, data }: EtcdEntry,
    config: &Config,
) -> Result<Entry, String> {
    let command = match kind {
        ENTRY_NORMAL => request(data, config),
        ENTRY_CONF_CHANGE => member_change(data, config)
            .map(|kind| Command { kind: Some(kind), ..Default::default() }),
        _ => None,
    };
    let command = command.ok_or_else(|| {
        format!("entry {index} of etcd's log is of a kind that is not known here")
    })?;
    let changes_members = command.kind.as_ref().is_some_and(is_conf_change);
    let command =
        if command.kind.is_some() { command.encode_to_vec().into() } else { Bytes::new() };
    Ok(Entry { index, term, changes_members, command })
}

/// Returns an entry's command, if it changes the membership or a member's attributes.
pub fn membership_change(entry: &EtcdEntry, config: &Config) -> Option<Kind> {
    if entry.kind == ENTRY_CONF_CHANGE {
        return member_change(entry.data.clone(), config);
    }
    v2_publish_command(&entry.data).or_else(|| {
        match EtcdRequest::decode(entry.data.clone()).ok()?.kind? {
            Etcd::AnnounceMember(published) => Some(publish_command(published)),
            _ => None,
        }
    })
}

fn member_change(data: Bytes, config: &Config) -> Option<Kind> {
    let EtcdMemberChange { kind, member_id, context } = EtcdMemberChange::decode(data).ok()?;
    let member = || MemberJson::parse(&context);
    Some(match kind {
        ADD_NODE | ADD_LEARNER_NODE if member()?.is_promote => Kind::PromoteMember(member_id),
        ADD_NODE | ADD_LEARNER_NODE => Kind::AddMember(AddMember {
            member: Some(member()?.into()),
            max_learners: config.max_learners,
        }),
        REMOVE_NODE => Kind::RemoveMember(member_id),
        UPDATE_NODE => Kind::UpdateMember(member()?.into()),
        _ => return None,
    })
}

/// Translates an `InternalRaftRequest`. An entry that changes nothing here gives a command with no
/// kind.
fn request(data: Bytes, config: &Config) -> Option<Command> {
    if data.is_empty() || EtcdV2Probe::decode(&data[..]).ok()?.v2.is_some() {
        return Some(Command { kind: v2_publish_command(&data), ..Default::default() });
    }
    let EtcdRequest { header, kind } = EtcdRequest::decode(data).ok()?;
    let kind = match kind? {
        Etcd::Put(put) => Kind::Put(put),
        Etcd::DeleteRange(delete) => Kind::DeleteRange(delete),
        Etcd::Txn(txn) => Kind::Txn(txn),
        Etcd::Compact(compact) => Kind::Compact(compact.revision),
        Etcd::GrantLease(grant) => {
            let ttl_seconds = grant.ttl.max(config.min_lease_ttl());
            Kind::GrantLease(GrantLease { id: grant.id, ttl_seconds, owner: String::new() })
        }
        Etcd::RevokeLease(revoke) => Kind::RevokeLease(revoke.id),
        Etcd::Alarm(alarm) => Kind::Alarm(alarm),
        Etcd::AnnounceMember(published) => publish_command(published),
        Etcd::EnableAuth(_) => auth(Change::SetEnabled(true)),
        Etcd::DisableAuth(_) => auth(Change::SetEnabled(false)),
        Etcd::AddUser(add) => {
            let has_no_password = add.options.is_some_and(|options| options.no_password);
            let password_hash = if has_no_password {
                Bytes::new()
            } else {
                hash(&add.password, &add.hashed_password, config)?
            };
            auth(Change::AddUser(AddUser { name: add.name, password_hash, options: add.options }))
        }
        Etcd::ChangePassword(change) => {
            let hash = hash(&change.password, &change.hashed_password, config)?;
            auth(Change::SetPassword(Password { user: change.name, hash }))
        }
        Etcd::DeleteUser(delete) => auth(Change::DeleteUser(delete.name)),
        Etcd::GrantRole(grant) => auth(Change::GrantRole(grant)),
        Etcd::RevokeRole(revoke) => auth(Change::RevokeRole(revoke)),
        Etcd::AddRole(add) => auth(Change::AddRole(add.name)),
        Etcd::DeleteRole(delete) => auth(Change::DeleteRole(delete.role)),
        Etcd::GrantPermission(grant) => auth(Change::GrantPermission(grant)),
        Etcd::RevokePermission(revoke) => auth(Change::RevokePermission(revoke)),
        Etcd::Range(_)
        | Etcd::CheckpointLeases(_)
        | Etcd::Authenticate(_)
        | Etcd::AuthStatus(_)
        | Etcd::GetUser(_)
        | Etcd::ListUsers(_)
        | Etcd::ListRoles(_)
        | Etcd::GetRole(_)
        | Etcd::SetClusterVersion(_)
        | Etcd::SetDowngrade(_) => return Some(Command::default()),
    };
    // These are the commands whose caller etcd checks when it applies them.
    let is_checked = matches!(
        kind,
        Kind::Put(_) | Kind::DeleteRange(_) | Kind::Txn(_) | Kind::RevokeLease(_) | Kind::Auth(_)
    );
    let header = header.unwrap_or_default();
    let caller =
        is_checked.then_some(Caller { user: header.user, auth_revision: header.auth_revision });
    // etcd reserves no keys.
    Some(Command { kind: Some(kind), caller, internal: true, ..Default::default() })
}

fn publish_command(Announcement { member_id, attributes }: Announcement) -> Kind {
    let attributes = attributes.unwrap_or_default();
    Kind::AnnounceMember(Member {
        id: member_id,
        name: attributes.name,
        client_urls: attributes.client_urls,
        protocol: version::FIRST_PROTOCOL,
        ..Default::default()
    })
}

/// Up to 3.5, a member publishes its attributes with a write to the v2 store.
fn v2_publish_command(data: &[u8]) -> Option<Kind> {
    let request = EtcdV2Request::decode(data).ok().filter(|request| request.method == "PUT")?;
    let id = request.path.strip_prefix("/0/members/")?.strip_suffix("/attributes")?;
    let attributes = Member::from(MemberJson::parse(request.value.as_bytes())?);
    Some(Kind::AnnounceMember(Member { id: u64::from_str_radix(id, 16).ok()?, ..attributes }))
}

/// Returns a password's hash. etcd 3.4 logs the password itself, and hashes it on each member.
fn hash(password: &str, hashed: &str, config: &Config) -> Option<Bytes> {
    if password.is_empty() || !hashed.is_empty() {
        return BASE64_STANDARD.decode(hashed).ok().map(Bytes::from);
    }
    let hash = bcrypt::hash(password, config.bcrypt_cost).or_else(|_| bcrypt::hash(password, 10));
    hash.ok().map(Bytes::from)
}
