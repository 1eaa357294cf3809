use std::sync::Arc;

use chainfire_proto::authpb::Permission;
use chainfire_proto::authpb::permission::Type;
use chainfire_proto::etcdserverpb::{AuthRoleGrantPermissionRequest, AuthUserGrantRoleRequest};
use chainfire_proto::internal::auth_command::Change;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{
    AddUser, AuthCommand, Caller, Command, IssueToken, Password, TokenRow,
};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::spans::Spans;
use super::*;
use crate::storage::backend::{Batch, Table};
use crate::store::testing::{TestStore, bytes, put};
use crate::store::{KeyRange, Machine, Output, Refusal, View};

fn change(store: &mut TestStore, change: Change) -> Result<Output, Refusal> {
    store.apply(Kind::Auth(AuthCommand { change: Some(change) }))
}

fn permit(store: &mut TestStore, kind: Type, key: &str, end: &str) {
    let perm = Some(Permission { perm_type: kind.into(), key: bytes(key), range_end: bytes(end) });
    let grant = AuthRoleGrantPermissionRequest { name: "ann".into(), perm };
    change(store, Change::GrantPermission(grant)).unwrap();
}

/// Returns a store with the users root and ann, each with a role of the same name. Ann may write
/// the keys from a up to c.
fn store_with_auth() -> TestStore {
    let mut store = TestStore::new();
    for name in [ROOT, "ann"] {
        let user = AddUser { name: name.into(), password_hash: bytes("hash"), options: None };
        let grant = AuthUserGrantRoleRequest { user: name.into(), role: name.into() };
        for step in [Change::AddUser(user), Change::AddRole(name.into()), Change::GrantRole(grant)]
        {
            change(&mut store, step).unwrap();
        }
    }
    permit(&mut store, Type::Write, "a", "c");
    change(&mut store, Change::SetEnabled(true)).unwrap();
    store
}

fn ann(store: &TestStore) -> Caller {
    Caller { user: "ann".into(), auth_revision: store.view().auth.revision() }
}

fn put_as(store: &mut TestStore, caller: &Caller, key: &str) -> Result<(), Refusal> {
    let (caller, kind) = (Some(caller.clone()), Some(put(key, "v")));
    store.apply_command(Command { caller, kind, ..Default::default() }).map(drop)
}

fn log_in(store: &mut TestStore, user: &str) -> Result<u64, Refusal> {
    log_in_as_of(store, user, store.view().auth.revision())
}

fn log_in_as_of(store: &mut TestStore, user: &str, auth_revision: u64) -> Result<u64, Refusal> {
    let token = Some(TokenRow { user: user.into(), ..Default::default() });
    change(store, Change::IssueToken(IssueToken { token, auth_revision, ..Default::default() }))?;
    Ok(store.view().applied.index)
}

#[test]
fn a_write_is_checked_against_the_state_at_its_place_in_the_log() {
    let mut store = store_with_auth();
    let early = ann(&store);
    assert_eq!(put_as(&mut store, &early, "b"), Ok(()));
    assert_eq!(put_as(&mut store, &early, "c"), Err(Refusal::PermissionDenied));
    assert_eq!(put_as(&mut store, &Caller::default(), "b"), Err(Refusal::UserEmpty));
    assert!(store.apply(put("c", "by the server")).is_ok());

    permit(&mut store, Type::Read, "a", "c");
    let late = ann(&store);
    assert_eq!(put_as(&mut store, &early, "b"), Err(Refusal::OldAuthRevision));
    assert_eq!(put_as(&mut store, &late, "b"), Err(Refusal::PermissionDenied));
}

#[test]
fn a_users_roles_are_merged_once_for_each_auth_revision() {
    let mut store = store_with_auth();
    for number in 0..100 {
        let role = format!("role{number}");
        let [key, range_end] = [number, number + 1].map(|n| bytes(&format!("k{n:03}")));
        let perm = Some(Permission { perm_type: Type::Read.into(), key, range_end });
        for step in [
            Change::AddRole(role.clone()),
            Change::GrantPermission(AuthRoleGrantPermissionRequest { name: role.clone(), perm }),
            Change::GrantRole(AuthUserGrantRoleRequest { user: "ann".into(), role }),
        ] {
            change(&mut store, step).unwrap();
        }
    }
    let reads = |view: &View, end: &[u8]| {
        let caller = Caller { user: "ann".into(), auth_revision: view.auth.revision() };
        view.access(&caller).check_keys(Right::Read, KeyRange::new(b"k000", end)).is_ok()
    };
    let before = store.view().clone();
    assert!(reads(&before, b"k100") && !reads(&before, b"k101"));
    let merged = before.auth.rights("ann").unwrap();
    log_in(&mut store, "ann").unwrap();
    assert!(Arc::ptr_eq(&merged, &store.view().auth.rights("ann").unwrap()));

    change(&mut store, Change::DeleteRole("role50".into())).unwrap();
    assert!(reads(store.view(), b"k050") && !reads(store.view(), b"k100"));
    assert!(reads(&before, b"k100"));
}

#[test]
fn a_restart_keeps_everything_and_the_hash_covers_it() {
    let mut store = store_with_auth();
    let without_token = store.view().hash_all().unwrap();
    let token = log_in(&mut store, "ann").unwrap();
    let (hash, caller) = (store.view().hash_all().unwrap(), ann(&store));
    assert_ne!(hash, without_token);

    store.restart();
    assert_eq!(store.view().hash_all().unwrap(), hash);
    assert_eq!(store.view().auth.token(token).unwrap().user, "ann");
    assert_eq!(put_as(&mut store, &caller, "b"), Ok(()));
    assert_eq!(put_as(&mut store, &caller, "c"), Err(Refusal::PermissionDenied));
}

#[test]
fn a_lost_row_is_damage() {
    let mut store = store_with_auth();
    store.flush();
    let mut loss = Batch::default();
    loss.delete(Table::Roles, b"ann");
    store.engine.commit(&loss).unwrap();
    let error = Machine::load(store.engine.reader().unwrap(), 0).err().unwrap();
    assert!(error.to_string().contains("3 auth rows of 4"), "{error}");
}

#[test]
fn a_new_password_ends_tokens_and_logins_under_way() {
    let mut store = store_with_auth();
    let [of_ann, of_root] = ["ann", ROOT].map(|user| log_in(&mut store, user).unwrap());
    let before = store.view().auth.revision();
    let password = Password { user: "ann".into(), hash: bytes("new"), is_malformed: false };
    change(&mut store, Change::SetPassword(password)).unwrap();
    assert!(store.view().auth.token(of_ann).is_none());
    assert!(store.view().auth.token(of_root).is_some());
    assert_eq!(log_in_as_of(&mut store, "ann", before), Err(Refusal::OldAuthRevision));
}

#[test]
fn the_oldest_token_is_evicted_at_the_limit() {
    let mut store = store_with_auth();
    let tokens: Vec<_> = (0..=MAX_TOKENS).map(|_| log_in(&mut store, "ann").unwrap()).collect();
    assert!(store.view().auth.token(tokens[0]).is_none());
    assert!(store.view().auth.token(tokens[1]).is_some());
}

#[test]
fn spans_cover_a_range_if_they_hold_each_of_its_keys() {
    // Bounds come from the first few; the rest stand for the keys between and beyond them.
    let keys = ["a", "a\0", "b", "b\0", "c", "d", "a\0\0", "b\0\0", "c\0", "d\0"].map(bytes);
    let mut random = StdRng::seed_from_u64(1);
    let mut permission = || loop {
        let key = keys[random.gen_range(0..6)].clone();
        let range_end = match random.gen_range(0..9) {
            nth @ 0..6 => keys[nth].clone(),
            6 => bytes("\0"),
            _ => bytes(""),
        };
        if KeyRange::new(&key, &range_end).contains(&key) {
            break Permission { key, range_end, perm_type: 0 };
        }
    };
    let has = |p: &Permission, key: &[u8]| KeyRange::new(&p.key, &p.range_end).contains(key);
    for _ in 0..5000 {
        let (wanted, granted) = (permission(), [(); 4].map(|()| permission()));
        let mut needed = keys.iter().filter(|key| has(&wanted, key));
        assert_eq!(
            Spans::of(granted.iter()).cover(KeyRange::new(&wanted.key, &wanted.range_end)),
            needed.all(|key| granted.iter().any(|given| has(given, key))),
            "{wanted:?} in {granted:?}",
        );
    }
}
