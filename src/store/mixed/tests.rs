use chainfire_proto::authpb::Permission;
use chainfire_proto::etcdserverpb::request_op::Request;
use chainfire_proto::etcdserverpb::response_op::Response;
use chainfire_proto::etcdserverpb::{
    AuthRoleGrantPermissionRequest, AuthUserGrantRoleRequest, LeaseRevokeRequest, RangeRequest,
    TxnRequest,
};
use chainfire_proto::internal::auth_command::Change;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::etcd_request::{ClusterVersion, Header, Kind as Etcd};
use chainfire_proto::internal::migration_step::Kind as Step;
use chainfire_proto::internal::{
    AddMember, AddUser, Caller, Command, Entry, EtcdEntry, EtcdRequest, EtcdSettings, HardState,
    IssueToken, Member, MigrationStep, MixedState, TokenRow,
};
use prost::Message;

use super::*;
use crate::ids::MemberId;
use crate::storage::wal::Log;
use crate::store::ops::{self, auth, step};
use crate::store::testing::{TestStore, bytes, delete, grant, put, put_request};
use crate::store::{Error, Machine, Output, Prefix, Refusal};

/// A store in a cluster that is shared with one release of etcd.
struct Mixed {
    store: TestStore,
    settings: EtcdSettings,
}

impl Mixed {
    fn new(minor: u32) -> Self {
        let mut store = TestStore::new();
        let state = MixedState { etcd_minor: minor, ..Default::default() };
        mark_as_mixed(&mut store.engine, state).unwrap();
        store.machine = Machine::load(store.engine.reader().unwrap(), 0).unwrap();
        Self { store, settings: EtcdSettings { minor, max_learners: 1, min_lease_ttl: 2 } }
    }

    fn with_auth(minor: u32) -> Self {
        let mut mixed = Self::new(minor);
        let grant = AuthUserGrantRoleRequest { user: "root".into(), role: "root".into() };
        for change in [
            Change::AddUser(AddUser { name: "root".into(), ..Default::default() }),
            Change::GrantRole(grant),
            Change::SetEnabled(true),
        ] {
            mixed.propose(auth(change)).unwrap();
        }
        mixed
    }

    fn encode(&self, kind: Kind, caller: Option<Caller>) -> Result<Entry, Refusal> {
        let command = Command { request: 1, caller, kind: Some(kind), ..Default::default() };
        encode(command, self.store.view(), self.settings)
    }

    fn apply(&mut self, entry: Entry) -> Result<Output, Error> {
        let index = self.store.view().applied.index + 1;
        self.store.machine.apply(&Entry { index, term: 1, ..entry }, true)
    }

    /// Applies a command as this member's own proposal.
    fn propose(&mut self, kind: Kind) -> Result<Output, Error> {
        self.apply(self.encode(kind, None)?)
    }

    fn step(&mut self, step: Step) -> u64 {
        self.propose(Kind::MigrationStep(MigrationStep { kind: Some(step) })).unwrap();
        self.store.view().applied.index
    }

    /// Applies a request as an etcd member's proposal, made for `user`.
    fn receive(&mut self, user: &str, request: Etcd) -> Result<Output, Error> {
        let header = Some(Header { id: 1, user: bytes(user), auth_revision: 1000 });
        let data = EtcdRequest { header, extension: None, kind: Some(request) }.encode_to_vec();
        let entry = EtcdEntry { data: data.into(), ..Default::default() };
        self.apply(wrap(entry, self.settings).unwrap())
    }
}

fn put_beside_a_future_range() -> TxnRequest {
    let range = RangeRequest { key: bytes("k"), revision: 99, ..Default::default() };
    let success = vec![step(Request::RequestRange(range)), ops::put("k", "v")];
    TxnRequest { success, ..Default::default() }
}

#[test]
fn before_3_7_a_range_that_fails_does_not_stop_the_writes_of_another_members_txn() {
    for (minor, revision) in [(5, 2), (6, 2), (7, 1)] {
        let mut mixed = Mixed::new(minor);
        let _ = mixed.receive("", Etcd::Txn(put_beside_a_future_range().encode_to_vec().into()));
        assert_eq!(mixed.store.view().revision.0, revision, "3.{minor}");
    }
}

#[test]
fn a_range_that_fails_stops_this_members_txn_on_etcd_too() {
    let mut mixed = Mixed::new(5);
    let entry = mixed.encode(Kind::Txn(put_beside_a_future_range()), None).unwrap();
    // etcd ignores the extension, and so applies the entry as it applies another etcd member's.
    let on_etcd = EtcdRequest::decode(unwrap(&entry).unwrap().data).unwrap().kind.unwrap();
    for outcome in [mixed.apply(entry), mixed.receive("", on_etcd)] {
        assert!(matches!(outcome, Err(Error::Refused(Refusal::FutureRevision))), "{outcome:?}");
    }
}

#[test]
fn the_response_to_a_guarded_txn_has_only_the_clients_operations() {
    let range = RangeRequest { key: bytes("k"), ..Default::default() };
    let success = vec![ops::put("k", "v"), step(Request::RequestRange(range))];
    let output = Mixed::new(6).propose(Kind::Txn(TxnRequest { success, ..Default::default() }));
    let Ok(Output::Kv(Response::ResponseTxn(txn))) = output else { panic!("{output:?}") };
    let [_, read] = &txn.responses[..] else { panic!("{txn:?}") };
    assert!(matches!(&read.response, Some(Response::ResponseRange(it)) if it.kvs[0].value == "v"));
}

#[test]
fn a_txn_nested_as_deeply_as_etcd_allows_is_applied() {
    let innermost = TxnRequest { success: vec![ops::put("k", "v")], ..Default::default() };
    let nest = |inner, _| TxnRequest {
        success: vec![step(Request::RequestTxn(inner))],
        ..Default::default()
    };
    let mut mixed = Mixed::new(7);
    mixed.receive("", Etcd::Txn((1..128).fold(innermost, nest).encode_to_vec().into())).unwrap();
    assert_eq!(mixed.store.view().revision.0, 2);
}

#[test]
fn what_etcd_lacks_or_would_panic_on_is_not_encoded() {
    let to_the_end = ops::clear(Prefix { start: bytes("a"), end: bytes("\0") });
    let success = vec![to_the_end, ops::put("k", "v")];
    let add = |url: &str| {
        let member = Some(Member { id: 2, peer_urls: vec![url.into()], ..Default::default() });
        Kind::AddMember(AddMember { member, max_learners: 1 })
    };
    let mixed = Mixed::new(7);
    for (kind, refusal) in [
        (Kind::Txn(TxnRequest { success, ..Default::default() }), Refusal::DuplicateKey),
        (add("unix:///run/peer.sock"), Refusal::InvalidPeerUrl),
        (add("http://a b:2380"), Refusal::InvalidPeerUrl),
        (put("/_chainfire/x", ""), Refusal::ReservedKey),
        (Kind::ReviewLeases(Default::default()), Refusal::NotUntilFinalized),
        (Kind::Confined(Default::default()), Refusal::NotUntilFinalized),
    ] {
        assert_eq!(mixed.encode(kind, None), Err(refusal));
    }
    assert!(mixed.encode(add("https://[::1]:2380"), None).is_ok());
}

#[test]
fn the_removal_of_the_last_voter_is_not_encoded() {
    let mut mixed = Mixed::new(7);
    for id in [1, 2] {
        let member = Some(Member { id, learner: id == 2, ..Default::default() });
        mixed.propose(Kind::AddMember(AddMember { member, max_learners: 1 })).unwrap();
    }
    let [of_voter, of_learner] = [1, 2].map(|id| mixed.encode(Kind::RemoveMember(id), None));
    assert_eq!(of_voter, Err(Refusal::NotEnoughStartedMembers));
    assert!(of_learner.is_ok());
}

#[test]
fn a_permission_that_etcd_does_not_check_when_applying_is_checked_before() {
    let mixed = Mixed::with_auth(7);
    for kind in [Kind::Compact(1), grant(1, 10)] {
        assert_eq!(mixed.encode(kind, Some(Caller::default())), Err(Refusal::UserEmpty));
    }
}

#[test]
fn etcds_rules_for_callers_are_followed() {
    let mut mixed = Mixed::with_auth(7);
    // The auth revision of these requests is ahead of the store's.
    mixed.receive("root", Etcd::Put(put_request("k", "v"))).unwrap();
    mixed.propose(grant(7, 10)).unwrap();
    let revoke = LeaseRevokeRequest { id: 7 };
    mixed.receive("", Etcd::RevokeLease(revoke)).unwrap();
    assert!(mixed.store.view().leases.get(7).is_none());
}

#[test]
fn a_second_grant_on_a_range_that_shares_its_start_adds_a_duplicate_as_in_etcd() {
    let mut mixed = Mixed::new(7);
    mixed.propose(auth(Change::AddRole("r".into()))).unwrap();
    for end in ["b", "c", "c", "b"] {
        let perm = Some(Permission { key: bytes("a"), range_end: bytes(end), perm_type: 0 });
        let grant = AuthRoleGrantPermissionRequest { name: "r".into(), perm };
        mixed.propose(auth(Change::GrantPermission(grant))).unwrap();
    }
    let granted = mixed.store.view().auth.permissions("r").unwrap();
    assert_eq!(Vec::from_iter(granted.iter().map(|it| &it.range_end)), ["b", "c", "c"]);
}

#[test]
fn a_name_that_is_not_utf_8_stops_the_member_only_if_etcd_would_store_it() {
    let (mut mixed, name) = (Mixed::with_auth(5), || b"\x0a\x01\xff"[..].into());
    assert!(matches!(mixed.receive("root", Etcd::DeleteUser(name())), Ok(Output::Done)));
    assert!(matches!(mixed.receive("", Etcd::AddUser(name())), Err(Error::Refused(_))));
    let added = mixed.receive("root", Etcd::AddUser(name()));
    assert!(matches!(added, Err(Error::UnsupportedEtcdEntry(_))));
}

#[test]
fn a_cluster_version_above_the_release_stops_the_member() {
    let set = |version: &str| Etcd::SetClusterVersion(ClusterVersion { version: version.into() });
    let mut mixed = Mixed::new(6);
    mixed.receive("", set("3.0.0")).unwrap();
    mixed.receive("", set("3.6.0")).unwrap();
    assert!(matches!(mixed.receive("", set("3.7.0")), Err(Error::UnsupportedEtcdEntry(_))));
}

#[test]
fn a_token_is_named_by_the_index_before_its_entry_until_finalizing_revokes_it() {
    let mut mixed = Mixed::with_auth(7);
    let token = Some(TokenRow { user: "root".into(), ..Default::default() });
    let issue = IssueToken { token, auth_revision: 0, secret: "secret".into() };
    let before = mixed.store.view().applied.index;
    assert_eq!(mixed.propose(auth(Change::IssueToken(issue))).unwrap(), Output::Index(before));
    assert!(mixed.store.view().auth.token(before).is_some());
    let prepared = mixed.step(Step::Prepare(true));
    mixed.step(Step::Commit(prepared));
    mixed.store.restart();
    assert!(mixed.store.view().mixed.is_none() && mixed.store.view().auth.token(before).is_none());
}

#[test]
fn a_commit_is_void_after_an_abort_a_later_prepare_or_a_change_of_members() {
    let interruptions: [fn(&mut Mixed); 3] = [
        |mixed| _ = mixed.step(Step::Abort(true)),
        |mixed| _ = mixed.step(Step::Prepare(true)),
        |mixed| _ = mixed.propose(Kind::RemoveMember(9)),
    ];
    for interrupt in interruptions {
        let mut mixed = Mixed::new(7);
        let prepared = mixed.step(Step::Prepare(true));
        interrupt(&mut mixed);
        mixed.step(Step::Commit(prepared));
        mixed.step(Step::Commit(0));
        assert!(mixed.store.view().mixed.is_some());
    }
}

#[test]
fn a_logged_prepare_forbids_a_rollback_until_an_abort_is_known_to_be_committed() {
    let mixed = Mixed::new(7);
    let may_be_finalized = |steps: &[Step], commit| {
        let entry = |(&step, index)| {
            let kind = Kind::MigrationStep(MigrationStep { kind: Some(step) });
            Entry { index, ..mixed.encode(kind, None).unwrap() }
        };
        let entries = steps.iter().zip(2..).map(entry).collect();
        let hard_state = HardState { commit, ..Default::default() };
        may_be_finalized(mixed.store.view(), &Log { entries, hard_state, ..Default::default() })
    };
    let (prepare, abort) = (Step::Prepare(true), Step::Abort(true));
    assert!(!may_be_finalized(&[Step::MetEtcd(true)], 1));
    assert!(may_be_finalized(&[prepare], 1));
    assert!(may_be_finalized(&[prepare, abort], 2));
    assert!(!may_be_finalized(&[prepare, abort], 3));
    assert!(may_be_finalized(&[prepare, Step::Commit(2), abort], 4));
}

#[test]
fn a_native_command_ends_the_mode_and_a_later_wrapped_one_spares_reserved_keys() {
    let mut mixed = Mixed::new(7);
    let late = mixed.encode(delete("\0", "\0"), None).unwrap();
    let reserved = Command {
        kind: Some(put("/_chainfire/tso/ids", "1")),
        internal: true,
        ..Default::default()
    };
    mixed.store.apply_command(reserved).unwrap();
    mixed.apply(late).unwrap();
    assert!(mixed.store.view().mixed.is_none());
    assert!(mixed.store.view().mod_revision(b"/_chainfire/tso/ids").is_some());
}

#[test]
fn request_ids_keep_their_members_prefix() {
    let (member, other) = (MemberId(0x1234_abcd), MemberId(0x1234_abce));
    let id = first_request_id(member, u64::MAX) + (1 << 46);
    assert_eq!(id >> 48, 0xabcd);
    assert!(is_request_of(member, id) && !is_request_of(other, id));
}

#[test]
fn a_login_that_is_applied_after_finalizing_issues_no_token() {
    let mut mixed = Mixed::with_auth(7);
    let token = Some(TokenRow { user: "root".into(), ..Default::default() });
    let issue = IssueToken { token, auth_revision: 0, secret: "secret".into() };
    let late = mixed.encode(auth(Change::IssueToken(issue)), None).unwrap();
    let prepared = mixed.step(Step::Prepare(true));
    let committed = mixed.step(Step::Commit(prepared));
    assert!(matches!(mixed.apply(late), Err(Error::Refused(Refusal::OldAuthRevision))));
    assert!(mixed.store.view().auth.token(committed).is_none());
}
