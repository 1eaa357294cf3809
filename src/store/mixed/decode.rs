//! Decoding etcd's entries into commands.

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::{GeneralPurpose, GeneralPurposeConfig};
use bytes::Bytes;
use chainfire_proto::etcdserverpb::{
    AuthRoleAddRequest, AuthRoleDeleteRequest, AuthUserAddRequest, AuthUserChangePasswordRequest,
    AuthUserDeleteRequest,
};
use chainfire_proto::internal::auth_command::Change;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::etcd_request::{Announcement, Extension, Kind as Etcd, Login};
use chainfire_proto::internal::{
    AddMember, AddUser, AuthCommand, Caller, Command, EtcdMemberChange, EtcdRequest,
    EtcdRequestHead, EtcdSettings, EtcdV2Request, GrantLease, IssueToken, Member, Password,
    TokenRow, WrappedEntry,
};
use prost::Message;

use super::member_json::MemberJson;
use super::txn;
use crate::store::ops::auth;
use crate::version;

// The values of raftpb's `ConfChangeType`.
pub(super) const ADD_NODE: i32 = 0;
pub(super) const REMOVE_NODE: i32 = 1;
pub(super) const UPDATE_NODE: i32 = 2;
pub(super) const ADD_LEARNER_NODE: i32 = 3;

/// Go's decoder ignores the unused bits of the last character.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_allow_trailing_bits(true),
);

/// Returns the command inside a wrapped one, and any other command as it is.
pub fn unwrap_command(command: Command) -> Option<Command> {
    match &command.kind {
        Some(Kind::Wrapped(wrapped)) => decode(wrapped, bcrypt::DEFAULT_COST),
        _ => Some(command),
    }
}

/// Returns the command that has the same effect as an entry of etcd's, or `None` if there is none.
/// An entry that changes nothing here gives a command with no kind.
///
/// `bcrypt_cost` is for the passwords that etcd 3.4 logs unhashed.
pub fn decode(wrapped: &WrappedEntry, bcrypt_cost: u32) -> Option<Command> {
    let decoder =
        Decoder { settings: wrapped.settings?, wrapped_at: wrapped.wrapped_at, bcrypt_cost };
    let data = wrapped.data.clone();
    let without_caller = |kind| Command { kind, ..Command::default() };
    if wrapped.is_conf_change {
        return decoder.member_change(data).map(Some).map(without_caller);
    }
    let head = EtcdRequestHead::decode(data.clone()).ok()?;
    if head.v2.is_some() {
        return decoder.v2_request(data).map(without_caller);
    }
    // etcd panics on an entry that has no request id.
    let header = head.header.or_else(|| (head.id != 0).then(Default::default))?;
    let EtcdRequest { kind, extension, .. } = EtcdRequest::decode(data).ok()?;
    let mut extension = extension.unwrap_or_default();
    let provenance = extension.provenance.take();
    let kind = decoder.request(kind?, extension)?;
    let caller = kind.as_ref().is_some_and(is_checked_when_applied).then(|| Caller {
        user: String::from_utf8_lossy(&header.user).into_owned(),
        auth_revision: header.auth_revision,
    });
    // etcd reserves no keys.
    Some(Command { kind, caller, provenance, internal: true, ..Command::default() })
}

/// Whether etcd checks a command's caller when it applies it. It checks the others before it
/// proposes them.
pub(super) fn is_checked_when_applied(kind: &Kind) -> bool {
    match kind {
        Kind::Auth(command) => !matches!(command.change, Some(Change::IssueToken(_))),
        Kind::Put(_) | Kind::DeleteRange(_) | Kind::Txn(_) | Kind::RevokeLease(_) => true,
        _ => false,
    }
}

struct Decoder {
    settings: EtcdSettings,
    wrapped_at: u64,
    bcrypt_cost: u32,
}

/// The outer `None` means that an entry cannot be applied, and the inner one that it has no effect.
type Decoded = Option<Option<Kind>>;

impl Decoder {
    fn member_change(&self, data: Bytes) -> Option<Kind> {
        let EtcdMemberChange { kind, member_id, context, .. } =
            EtcdMemberChange::decode(data).ok()?;
        let member = || MemberJson::parse(&context);
        Some(match kind {
            ADD_NODE | ADD_LEARNER_NODE if member()?.is_promote => Kind::PromoteMember(member_id),
            ADD_NODE | ADD_LEARNER_NODE => Kind::AddMember(AddMember {
                member: Some(member()?.into()),
                max_learners: self.settings.max_learners,
            }),
            REMOVE_NODE => Kind::RemoveMember(member_id),
            UPDATE_NODE => Kind::UpdateMember(member()?.into()),
            _ => return None,
        })
    }

    /// Up to 3.5, a member publishes its attributes, and the leader sets the cluster version, with
    /// a write to the v2 store. Chainfire keeps nothing else of that store.
    fn v2_request(&self, data: Bytes) -> Decoded {
        let put = EtcdV2Request::decode(data).ok().filter(|request| request.method == "PUT");
        let EtcdV2Request { path, value, .. } = put.unwrap_or_default();
        if path == "/0/version" {
            return self.cluster_version(&value);
        }
        let publication = || {
            let id = path.strip_prefix("/0/members/")?.strip_suffix("/attributes")?;
            let attributes = Member::from(MemberJson::parse(value.as_bytes())?);
            Some(Member { id: u64::from_str_radix(id, 16).ok()?, ..attributes })
        };
        Some(publication().map(Kind::AnnounceMember))
    }

    fn request(&self, request: Etcd, extension: Extension) -> Decoded {
        Some(Some(match request {
            Etcd::Put(put) => Kind::Put(put),
            Etcd::DeleteRange(delete) => Kind::DeleteRange(delete),
            Etcd::Txn(encoded) => {
                let mut request = txn::decode(encoded)?;
                if extension.has_range_guards {
                    txn::remove_range_guards(&mut request);
                } else if txn::skips_ranges(self.settings.minor) {
                    txn::remove_ranges(&mut request);
                }
                Kind::Txn(request)
            }
            Etcd::Compact(compact) => Kind::Compact(compact.revision),
            Etcd::GrantLease(grant) => {
                let ttl_seconds = grant.ttl.max(self.settings.min_lease_ttl);
                Kind::GrantLease(GrantLease { id: grant.id, ttl_seconds, owner: String::new() })
            }
            Etcd::RevokeLease(revoke) => Kind::RevokeLease(revoke.id),
            Etcd::Alarm(alarm) => Kind::Alarm(alarm),
            Etcd::AnnounceMember(published) => publication(published, extension.protocol),
            Etcd::SetClusterVersion(set) => return self.cluster_version(&set.version),
            Etcd::Range(_) => return Some(extension.step.map(Kind::MigrationStep)),
            // A user whose name is not UTF-8 can be added in etcd, but not here. A command without
            // a change stops the member, once its caller has passed the permission check.
            Etcd::AddUser(add) => Kind::Auth(AuthCommand { change: self.add_user(add) }),
            Etcd::AddRole(add) => {
                let add = AuthRoleAddRequest::decode(add).ok();
                Kind::Auth(AuthCommand { change: add.map(|add| Change::AddRole(add.name)) })
            }
            Etcd::ChangePassword(change) => {
                Kind::Auth(AuthCommand { change: self.change_password(change) })
            }
            request => return Some(self.other_change(request).map(auth)),
        }))
    }

    /// Returns `None` for a request that changes nothing. So it does for one that fails to decode,
    /// since the user or role that it names cannot exist.
    fn other_change(&self, request: Etcd) -> Option<Change> {
        Some(match request {
            Etcd::EnableAuth(_) => Change::SetEnabled(true),
            Etcd::DisableAuth(_) => Change::SetEnabled(false),
            Etcd::Authenticate(login) => self.issue_token(Login::decode(login).ok()?)?,
            Etcd::DeleteUser(it) => {
                Change::DeleteUser(AuthUserDeleteRequest::decode(it).ok()?.name)
            }
            Etcd::DeleteRole(it) => {
                Change::DeleteRole(AuthRoleDeleteRequest::decode(it).ok()?.role)
            }
            Etcd::GrantRole(it) => Change::GrantRole(Message::decode(it).ok()?),
            Etcd::RevokeRole(it) => Change::RevokeRole(Message::decode(it).ok()?),
            Etcd::GrantPermission(it) => Change::GrantPermission(Message::decode(it).ok()?),
            Etcd::RevokePermission(it) => Change::RevokePermission(Message::decode(it).ok()?),
            _ => return None,
        })
    }

    /// A cluster version above the release means that etcd has been upgraded, to rules that may
    /// differ.
    fn cluster_version(&self, version: &str) -> Decoded {
        let mut numbers = version.split('.').map(str::parse::<u32>);
        let version = (numbers.next()?.ok()?, numbers.next()?.ok()?);
        (version <= (3, self.settings.minor)).then_some(None)
    }

    fn add_user(&self, request: Bytes) -> Option<Change> {
        let add = AuthUserAddRequest::decode(request).ok()?;
        let password_hash = match add.options.is_some_and(|options| options.no_password) {
            true => Bytes::new(),
            false => self.hash(&add.password, &add.hashed_password)?,
        };
        Some(Change::AddUser(AddUser { name: add.name, password_hash, options: add.options }))
    }

    fn change_password(&self, request: Bytes) -> Option<Change> {
        let change = AuthUserChangePasswordRequest::decode(request).ok()?;
        let hash = self.hash(&change.password, &change.hashed_password);
        let (is_malformed, hash) = (hash.is_none(), hash.unwrap_or_default());
        Some(Change::SetPassword(Password { user: change.name, hash, is_malformed }))
    }

    fn issue_token(&self, Login { user, secret }: Login) -> Option<Change> {
        let digest = Bytes::copy_from_slice(digest(&SHA256, secret.as_bytes()).as_ref());
        let token = Some(TokenRow { user, digest, issued_at: self.wrapped_at });
        (!secret.is_empty()).then(|| Change::IssueToken(IssueToken { token, ..Default::default() }))
    }

    /// Returns a password's hash. etcd 3.4 logs the password itself, and hashes it on each member.
    fn hash(&self, password: &str, hashed: &str) -> Option<Bytes> {
        if password.is_empty() || !hashed.is_empty() {
            return BASE64.decode(hashed.replace(['\r', '\n'], "")).ok().map(Bytes::from);
        }
        let hash = bcrypt::hash(password, self.bcrypt_cost).or_else(|_| bcrypt::hash(password, 10));
        hash.ok().map(Bytes::from)
    }
}

fn publication(Announcement { member_id, attributes }: Announcement, protocol: u32) -> Kind {
    let attributes = attributes.unwrap_or_default();
    Kind::AnnounceMember(Member {
        id: member_id,
        name: String::from_utf8_lossy(&attributes.name).into_owned(),
        client_urls: attributes.client_urls,
        protocol: protocol.max(version::FIRST_PROTOCOL),
        ..Default::default()
    })
}
