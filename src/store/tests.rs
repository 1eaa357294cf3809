//! The state machine against a naive model. `compat-tests/` compares its responses with etcd's.

use std::collections::BTreeMap;

use chainfire_proto::etcdserverpb::range_request::{SortOrder, SortTarget};
use chainfire_proto::etcdserverpb::request_op::Request;
use chainfire_proto::etcdserverpb::{
    PutRequest, RangeRequest, RangeResponse, RequestOp, TxnRequest,
};
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{Command, Confined, Entry, ReviewLeases};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::testing::{TestStore, *};
use super::*;
use crate::storage::backend::{Batch, Table};

fn list(view: &View, key: &str, end: &str, revision: i64) -> Vec<(String, String)> {
    let request =
        RangeRequest { key: bytes(key), range_end: bytes(end), revision, ..Default::default() };
    let response = view.range(&request, ReadMode::Blocking).unwrap();
    assert_eq!(response.count as usize, response.kvs.len());
    let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
    response.kvs.iter().map(|kv| (text(&kv.key), text(&kv.value))).collect()
}

fn txn(requests: Vec<Request>) -> TxnRequest {
    let success =
        requests.into_iter().map(|request| RequestOp { request: Some(request) }).collect();
    TxnRequest { success, ..Default::default() }
}

/// Two members apply the same commands. One flushes, prunes and restarts at random; the other
/// never does. Both must agree with the model, and with each other on hashes and history.
#[test]
fn flushes_pruning_and_restarts_change_no_response() {
    for seed in 0..8 {
        let mut random = StdRng::seed_from_u64(seed);
        let (mut busy, mut idle) = (TestStore::new(), TestStore::new());
        let mut model = vec![BTreeMap::<String, String>::new(); 2];
        for step in 0..600 {
            let [key, end] = [(); 2].map(|()| random.gen_range(0..150).to_string());
            let oldest = idle.view().compact_revision.0.max(1);
            let revision = random.gen_range(oldest..=idle.view().revision.0);
            let mut next = model[model.len() - 1].clone();
            let command = match random.gen_range(0..40) {
                0 => Kind::Compact(revision),
                1 => {
                    next.retain(|k, _| !(key <= *k && *k < end));
                    delete(&key, &end)
                }
                2..8 => {
                    next.remove(&key);
                    delete(&key, "")
                }
                _ => {
                    next.insert(key.clone(), step.to_string());
                    put(&key, &step.to_string())
                }
            };
            if next != model[model.len() - 1] {
                model.push(next);
            }
            assert_eq!(busy.apply(command.clone()), idle.apply(command));
            match random.gen_range(0..20) {
                0 => busy.restart(),
                1 => busy.flush(),
                _ => drop(busy.machine.prune(3)),
            }

            let expected = model[revision as usize].iter().filter(|(k, _)| key <= **k && **k < end);
            let expected: Vec<_> = expected.map(|(k, v)| (k.clone(), v.clone())).collect();
            assert_eq!(list(busy.view(), &key, &end, revision), expected, "seed {seed}");
            if step % 10 == 0 {
                let [a, b] = [&busy, &idle].map(|store| {
                    let history = store.view().history(KeyRange::ALL, revision, true).unwrap();
                    (store.view().hash_all().unwrap(), history)
                });
                assert_eq!(a, b, "seed {seed}");
            }
        }
    }
}

/// Serves a range as etcd does: it lists everything, filters it, sorts it and cuts it at the limit.
fn naive_range(view: &View, request: &RangeRequest) -> RangeResponse {
    let RangeRequest { key, range_end, revision, .. } = request.clone();
    let all = RangeRequest { key, range_end, revision, ..Default::default() };
    let mut response = view.range(&all, ReadMode::Blocking).unwrap();
    let (kvs, limit) = (&mut response.kvs, request.limit as usize);
    let filters = [request.min_mod_revision, request.min_create_revision, request.max_mod_revision];
    if limit > 0 && filters == [0; 3] && request.sort_order() == SortOrder::None {
        kvs.truncate(limit + 1);
    }
    kvs.retain(|kv| kv.mod_revision >= filters[0] && kv.create_revision >= filters[1]);
    kvs.retain(|kv| filters[2] == 0 || kv.mod_revision <= filters[2]);
    kvs.sort_by(|a, b| {
        let order = match request.sort_target() {
            SortTarget::Key => a.key.cmp(&b.key),
            SortTarget::Version => a.version.cmp(&b.version),
            SortTarget::Create => a.create_revision.cmp(&b.create_revision),
            SortTarget::Mod => a.mod_revision.cmp(&b.mod_revision),
            SortTarget::Value => a.value.cmp(&b.value),
        };
        if request.sort_order() == SortOrder::Descend { order.reverse() } else { order }
    });
    response.more = limit > 0 && kvs.len() > limit;
    kvs.truncate(if response.more { limit } else { usize::MAX });
    response
}

#[test]
fn filters_sorts_and_limits_agree_with_cutting_the_whole_list() {
    let (mut random, mut store) = (StdRng::seed_from_u64(0), TestStore::new());
    for step in 0..1500 {
        let [key, end] = [(); 2].map(|()| random.gen_range(0..300).to_string());
        let command = if step % 7 == 0 { delete(&key, "") } else { put(&key, &end[..1]) };
        store.apply(command).unwrap();
        let view = store.view();
        let mut mostly_zero = |most: i64| random.gen_range(-most..=most).max(0);
        let request = RangeRequest {
            key: bytes(&key),
            range_end: bytes(["\0", "", &end][mostly_zero(2) as usize]),
            limit: mostly_zero(10),
            revision: mostly_zero(view.revision.0),
            sort_order: mostly_zero(2) as i32,
            sort_target: mostly_zero(4) as i32,
            min_mod_revision: mostly_zero(1) * mostly_zero(view.revision.0),
            min_create_revision: mostly_zero(1) * mostly_zero(view.revision.0),
            max_mod_revision: mostly_zero(1) * mostly_zero(view.revision.0),
            ..Default::default()
        };
        let response = view.range(&request, ReadMode::Blocking).unwrap();
        assert_eq!(response, naive_range(view, &request), "{request:?}");
    }
}

#[test]
fn a_page_takes_steps_for_its_own_keys_and_not_for_the_rest_of_the_range() {
    let mut store = TestStore::new();
    (10_000..15_000).for_each(|key| drop(store.apply(put(&key.to_string(), ""))));
    let revision = store.view().revision.0;
    let page =
        RangeRequest { key: bytes("1"), range_end: bytes("2"), limit: 10, ..Default::default() };
    let check = |view: &View, request: RangeRequest| {
        let (page, steps) =
            count_steps(|| view.page(&request, usize::MAX, ReadMode::Blocking).unwrap());
        assert!(page.kvs.len() == 10 && page.more && steps < 100, "{steps} for {request:?}");
    };
    for least in [1, revision - 20] {
        check(store.view(), RangeRequest { min_mod_revision: least, ..page.clone() });
        check(store.view(), RangeRequest { min_create_revision: least, ..page.clone() });
    }
    store.apply(delete("1", "2")).unwrap();
    let deleted = RangeRequest { revision, ..page };
    // Counting it steps over the whole delete, though that is a single revision.
    assert!(matches!(store.view().range(&deleted, ReadMode::NonBlocking), Err(Error::WouldBlock)));
    check(store.view(), deleted);
}

#[test]
fn compaction_frees_every_byte() {
    let mut store = TestStore::new();
    for command in [put("a", "1"), put("a", "22"), put("b", "3"), delete("a", "c"), put("z", "45")]
    {
        store.apply(command).unwrap();
    }
    store.apply(Kind::Compact(6)).unwrap();
    while store.machine.needs_pruning() {
        store.machine.prune(1);
    }
    store.restart();
    assert_eq!(store.view().retained_bytes, super::rows::STORE_BYTES + 64 + 1 + 2);
}

#[test]
fn a_key_deleted_and_put_in_one_revision_survives_compaction_at_it() {
    let mut store = TestStore::new();
    store.apply(put("a", "old")).unwrap();
    let Kind::DeleteRange(all) = delete("a", "\0") else { unreachable!() };
    let steps =
        vec![Request::RequestDeleteRange(all), Request::RequestPut(put_request("a", "new"))];
    store.apply(Kind::Txn(txn(steps))).unwrap();
    store.apply(Kind::Compact(3)).unwrap();
    store.machine.prune(10);
    store.restart();
    assert_eq!(list(store.view(), "a", "", 3), [("a".into(), "new".into())]);
    assert_eq!(store.view().history(KeyRange::ALL, 3, false).unwrap().0.len(), 2);
}

#[test]
fn only_internal_commands_change_reserved_keys() {
    let mut store = TestStore::new();
    let reserved = put_request("/_chainfire/x", "1");
    assert_eq!(store.apply(Kind::Put(reserved.clone())), Err(Refusal::ReservedKey));
    let failure = txn(vec![Request::RequestTxn(txn(vec![Request::RequestPut(reserved.clone())]))]);
    let untaken = TxnRequest { failure: failure.success, ..Default::default() };
    assert_eq!(store.apply(Kind::Txn(untaken)), Err(Refusal::ReservedKey));

    let internal =
        Command { kind: Some(Kind::Put(reserved)), internal: true, ..Default::default() };
    store.apply_command(internal).unwrap();
    store.apply(put("/a", "2")).unwrap();
    store.apply(delete("/", "\0")).unwrap();
    assert_eq!(list(store.view(), "/", "\0", 0), [("/_chainfire/x".into(), "1".into())]);
}

#[test]
fn attachments_survive_a_restart_and_only_the_current_term_expires_them() {
    let mut store = TestStore::new();
    store.apply(grant(7, 60)).unwrap();
    for key in ["b", "a", "c"] {
        store.apply(Kind::Put(PutRequest { lease: 7, ..put_request(key, "") })).unwrap();
    }
    store.apply(put("c", "free")).unwrap();
    store.restart();
    assert_eq!(store.view().leases.keys(7), ["a", "b"]);

    store.term = 2;
    let expiry = |term| ReviewLeases { term, as_of: 9, expired: vec![7], checkpoints: vec![] };
    assert_eq!(store.apply(Kind::ReviewLeases(expiry(1))), Err(Refusal::StaleTerm));
    store.apply(Kind::ReviewLeases(expiry(2))).unwrap();
    assert_eq!(list(store.view(), "a", "z", 0), [("c".into(), "free".into())]);
}

#[test]
fn a_non_blocking_read_never_touches_the_backend() {
    let mut store = TestStore::new();
    store.apply(put("a", "1")).unwrap();
    let request = RangeRequest { key: bytes("a"), ..Default::default() };
    assert_eq!(store.view().range(&request, ReadMode::NonBlocking).unwrap().kvs[0].value, "1");
    store.flush();
    assert!(matches!(store.view().range(&request, ReadMode::NonBlocking), Err(Error::WouldBlock)));
}

#[test]
fn a_lost_row_is_damage_and_an_unknown_command_is_fatal() {
    let mut store = TestStore::new();
    store.apply(put("a", "1")).unwrap();
    store.flush();
    let mut loss = Batch::default();
    loss.delete(Table::Keys, &mvcc::FullRevision::first_of(Revision(2)).encode());
    store.engine.commit(&loss).unwrap();
    let error = Machine::load(store.engine.reader().unwrap(), 0).err().unwrap();
    assert!(error.to_string().ends_with("it holds 4096 bytes of 4162"), "{error}");

    let field_999 = bytes::Bytes::from_static(&[0xba, 0x3e, 0]);
    let entry = Entry { index: 3, term: 1, changes_members: false, command: field_999 };
    assert!(matches!(store.machine.apply(&entry, false), Err(Error::UnknownCommand(3))));
}

#[test]
fn a_command_that_would_stop_a_member_is_detected_before_it_is_applied() {
    let confine = |kind| {
        let command = Some(Box::new(Command { kind, ..Default::default() }));
        Kind::Confined(Box::new(Confined { command, ..Default::default() }))
    };
    let no_change = Kind::Auth(Default::default());
    for (kind, known) in [
        (put("a", "1"), true),
        (confine(Some(put("a", "1"))), true),
        (no_change.clone(), false),
        (confine(Some(no_change)), false),
        (confine(None), false),
        (confine(Some(confine(Some(put("a", "1"))))), false),
    ] {
        assert_eq!(is_valid_proposal(&kind), known, "{kind:?}");
        let mut store = TestStore::new();
        let entry = store.next_entry(&Command { kind: Some(kind.clone()), ..Default::default() });
        let stops = matches!(store.machine.apply(&entry, false), Err(Error::UnknownCommand(_)));
        assert_eq!(stops, !known, "{kind:?}");
    }
    assert!(!is_valid_proposal(&confine(Some(Kind::RemoveMember(1)))));
}

/// A member that builds no response must still meet the error that the responding member meets.
#[test]
fn a_txn_that_reads_a_compacted_revision_writes_nothing_on_any_member() {
    for wants_response in [true, false] {
        let mut store = TestStore::new();
        for command in [put("a", "1"), put("a", "2"), Kind::Compact(3)] {
            store.apply(command).unwrap();
        }
        let old = RangeRequest { key: bytes("a"), revision: 2, ..Default::default() };
        let txn = txn(vec![Request::RequestPut(put_request("b", "1")), Request::RequestRange(old)]);
        let command = Command { kind: Some(Kind::Txn(txn)), ..Default::default() };
        let outcome = store.machine.apply(&store.next_entry(&command), wants_response);
        assert!(matches!(outcome, Err(Error::Refused(Refusal::Compacted))));
        assert_eq!((store.view().revision.0, store.view().applied.index), (3, 5));
    }
}
