use chainfire_proto::internal::command::Kind;
use rand::rngs::StdRng;
use rand::{Rng, RngCore, SeedableRng};

use super::crc::Crc;
use super::*;
use crate::storage::backend::{Batch, Table};
use crate::store::mvcc::{FullRevision, Mvcc, Revision};
use crate::store::testing::*;

#[test]
fn joined_crcs_equal_the_crc_of_the_joined_bytes() {
    let (mut random, mut bytes) = (StdRng::seed_from_u64(0), vec![0; 100_000]);
    random.fill_bytes(&mut bytes);
    for _ in 0..100 {
        let whole = &bytes[..random.gen_range(0..bytes.len()) >> random.gen_range(0..17)];
        let (front, back) = whole.split_at(random.gen_range(0..=whole.len()));
        let joined = Crc::of(&[front]).followed_by(Crc::of(&[back]));
        assert_eq!((joined.value(), joined), (crc32c::crc32c(whole), Crc::of(&[whole])));
    }
}

/// Hashes are computed at once, late, out of order or never, among flushes, pruning and restarts.
#[test]
fn a_compactions_hash_equals_that_of_reading_the_whole_history() {
    for seed in 0..6 {
        let (mut random, mut store) = (StdRng::seed_from_u64(seed), TestStore::new());
        let mut waiting = Vec::new();
        for step in 0..2000 {
            let key = random.gen_range(100..700).to_string();
            let Mvcc { revision, compact_revision, .. } = **store.view();
            match random.gen_range(0..200) {
                0..5 if compact_revision < revision => {
                    let at = random.gen_range(compact_revision.0 + 1..=revision.0);
                    let expected = hash_history(store.view(), Revision(at)).unwrap();
                    store.apply(Kind::Compact(at)).unwrap();
                    let hash = store.view().compaction_hashes().last().unwrap().clone();
                    waiting.push((hash, expected));
                }
                5..15 if !waiting.is_empty() => {
                    let slot = if seed % 2 == 0 { 0 } else { random.gen_range(0..waiting.len()) };
                    let (hash, expected) = waiting.remove(slot);
                    assert_eq!(hash.get().unwrap(), expected, "seed {seed}");
                }
                15 if step % 4 == 0 => store.restart(),
                16..20 => store.flush(),
                20..40 => drop(store.machine.prune(10)),
                40 => drop(store.apply(delete(&key, &format!("{}z", &key[..2])))),
                41..60 => drop(store.apply(delete(&key, ""))),
                _ => drop(store.apply(put(&key, &"v".repeat(step % 50)))),
            }
        }
    }
}

#[test]
fn a_compaction_reads_only_the_values_written_since_the_last_one() {
    let [mut whole, mut damaged] = [TestStore::new(), TestStore::new()];
    let compact = |store: &mut TestStore| {
        store.flush();
        let revision = store.view().revision;
        store.apply(Kind::Compact(revision.0)).unwrap();
        store.view().hash_kv(revision).unwrap()
    };
    for store in [&mut whole, &mut damaged] {
        (0..300).for_each(|key| drop(store.apply(put(&key.to_string(), "old"))));
        compact(store);
    }
    let mut loss = Batch::default();
    (2..302).for_each(|main| {
        loss.delete(Table::Values, &FullRevision::first_of(Revision(main)).encode())
    });
    damaged.engine.commit(&loss).unwrap();

    let [expected, hash] = [&mut whole, &mut damaged].map(|store| {
        store.apply(put("7", "new")).unwrap();
        store.apply(delete("20", "25")).unwrap();
        compact(store)
    });
    assert_eq!(hash, expected);
    assert!(damaged.view().hash_kv(Revision(0)).is_err(), "any other hash reads every value");
}
