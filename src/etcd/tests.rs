//! Round trips and damaged files. The trips through real etcd are in `compat-tests/backup`.

use std::path::Path;
use std::sync::Arc;

use chainfire_proto::etcdserverpb::PutRequest;
use chainfire_proto::internal::auth_command::Change;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{AuthCommand, GrantLease, Position};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::storage::Result;
use crate::storage::backend::Backend;
use crate::store::testing::*;
use crate::store::{KeyRange, Machine, Members};

/// Saves a snapshot of a store that has history on both sides of a compaction that is not yet
/// pruned. Part of that history is unflushed.
fn saved(path: &Path) -> TestStore {
    let mut store = TestStore::new();
    store
        .apply(Kind::GrantLease(GrantLease { id: -7, ttl_seconds: 60, owner: "tenant".into() }))
        .unwrap();
    store
        .apply(Kind::Auth(AuthCommand { change: Some(Change::AddRole("reader".into())) }))
        .unwrap();
    for step in 0..300 {
        let key = (step % 37).to_string();
        let put = Kind::Put(PutRequest {
            lease: -7 * (step as i64 % 2),
            ..put_request(&key, &"v".repeat(step))
        });
        store.apply(if step % 5 == 4 { delete(&key, "") } else { put }).unwrap();
        if step == 200 {
            store.flush();
        }
    }
    store.apply(Kind::Compact(150)).unwrap();
    save(&Export::of(Arc::new(store.view().clone())).unwrap(), path).unwrap();
    store
}

fn restore(path: &Path, bump: u64) -> Result<Machine> {
    let mut backend = Backend::in_memory();
    Source::open(path)?.import(
        &mut backend,
        &Members::default(),
        Position { index: 1, term: 1 },
        Some(&Advance { revisions: bump, ..Advance::default() }),
    )?;
    Ok(Machine::load(backend.reader()?, 0).expect("whatever imports, loads"))
}

#[test]
fn a_round_trip_keeps_hashes_history_and_leases() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("snapshot.db");
    let (original, restored) = (saved(&path), restore(&path, 0).unwrap());
    let [before, after] = [original.view(), restored.view()].map(|view| {
        (
            view.hash_all().unwrap(),
            view.history(KeyRange::ALL, 150, true).unwrap(),
            view.leases.keys(-7),
        )
    });
    assert_eq!(before, after);
    assert_eq!(restored.view().leases.get(-7).unwrap().owner, "tenant");

    let bumped = restore(&path, 1000).unwrap();
    let expected = original.view().revision + 1000;
    assert_eq!((bumped.view().revision, bumped.view().compact_revision), (expected, expected));
}

/// If the trailer is not checked, a mutated file may import as other data, but must never cause a
/// panic or a hang.
#[test]
fn every_mutation_fails_the_trailer_and_none_panics_the_reader() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("snapshot.db");
    saved(&path);
    let original = std::fs::read(&path).unwrap();
    let (mut random, mut refused) = (StdRng::seed_from_u64(1), 0);
    for _ in 0..300 {
        let mut file = original.clone();
        // Most mutations hit the start of a page, where its structure is.
        let page = random.gen_range(0..file.len() / 4096) * 4096;
        let reach = [16, 100, 4096][random.gen_range(0..3)];
        let offset = page + random.gen_range(0..reach);
        match random.gen_range(0..10) {
            0 => file.truncate(offset),
            _ => file[offset] ^= random.gen_range(1..=255u8),
        }
        std::fs::write(&path, file).unwrap();
        assert!(Source::open(&path).and_then(|source| source.check_trailer(true)).is_err());
        match restore(&path, 0) {
            Ok(mut machine) => {
                machine.prune(usize::MAX);
                machine.view().hash_all().unwrap();
                machine
                    .view()
                    .history(KeyRange::ALL, machine.view().compact_revision.0, true)
                    .unwrap();
            }
            Err(_) => refused += 1,
        }
    }
    assert!(refused > 100, "{refused}");
}
