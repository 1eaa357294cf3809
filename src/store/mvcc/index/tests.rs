//! The index against a plain list of all versions, and the work that its reads take.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::store::testing::count_steps;

type Key = Vec<u8>;

/// Writes to an index as the state machine does, and keeps every version.
#[derive(Default)]
struct Model {
    index: Index,
    versions: Vec<(Key, Version)>,
    live: BTreeMap<Key, Version>,
    revision: Revision,
}

impl Model {
    /// Makes one revision of puts, given as true, and deletions.
    fn write(&mut self, changes: impl IntoIterator<Item = (Key, bool)>) {
        self.revision = self.revision + 1;
        let mut version = Version { mod_revision: self.revision, ..Version::default() };
        for (key, is_put) in changes {
            let old = self.live.remove(&key);
            (version.create_revision, version.version) = match (is_put, old) {
                (true, Some(old)) => (old.create_revision, old.version + 1),
                (true, None) => (self.revision, 1),
                (false, Some(_)) => (Revision(0), 0),
                (false, None) => continue,
            };
            self.index.add_change(&key, version);
            self.live.extend(is_put.then(|| (key.clone(), version)));
            self.versions.push((key, version));
            version.sub += 1;
        }
    }

    fn at(&self, revision: Revision) -> BTreeMap<&Key, Version> {
        let mut keys = BTreeMap::new();
        for (key, version) in self.versions.iter().take_while(|(_, v)| v.mod_revision <= revision) {
            keys.insert(key, *version);
        }
        keys.retain(|_, version| version.is_live());
        keys
    }
}

fn key(number: usize) -> Key {
    format!("{number:06}").into_bytes()
}

fn list(index: &Index, range: KeyRange, revision: Revision) -> Vec<(Key, Version)> {
    let mut keys = Vec::new();
    index.for_each(range, revision, |key, version| {
        keys.push((key.to_vec(), version));
        Continue(())
    });
    keys
}

fn changes(index: &Index, range: KeyRange, revision: Revision) -> Vec<(Key, Version)> {
    let mut changes = Vec::new();
    let _ = index.for_each_change(range, revision, |change| {
        changes.push((change.key.to_vec(), *change.version));
        Continue(())
    });
    changes
}

/// A few keys have long chains, some keys are long, and a revision may change a key twice.
#[test]
fn reads_and_pruning_agree_with_a_list_of_all_versions() {
    for seed in 0..4 {
        let (mut random, mut model) = (StdRng::seed_from_u64(seed), Model::default());
        let random_key = |random: &mut StdRng| {
            let among = if random.r#gen() { 4 } else { 300 };
            let number = random.gen_range(0..among);
            [key(number), vec![b'x'; if number % 50 == 1 { 300 } else { 0 }]].concat()
        };
        let (mut compact_revision, mut dropped) = (Revision(0), Vec::new());
        for step in 0..2000 {
            let count = random.gen_range(1..4);
            model.write((0..count).map(|_| (random_key(&mut random), random.gen_bool(0.8))));
            if random.gen_ratio(1, 400) {
                compact_revision =
                    Revision(random.gen_range(compact_revision.0..=model.revision.0));
            }
            let note = |_: &[u8], version: Version| dropped.push(version.full_revision());
            let is_pruned = model.index.prune(compact_revision, random.gen_range(0..20), note);
            if step % 20 != 0 {
                continue;
            }

            let (start, end) = (random_key(&mut random), random_key(&mut random));
            let range = KeyRange::new(&start, [&end[..], &[], &[0]][random.gen_range(0..3)]);
            let revision = Revision(random.gen_range(compact_revision.0..=model.revision.0));
            let expected = model.at(revision).into_iter().filter(|(key, _)| range.contains(key));
            let expected = Vec::from_iter(expected.map(|(key, version)| (key.clone(), version)));
            assert_eq!(list(&model.index, range, revision), expected, "seed {seed}");
            assert_eq!(model.index.count(range, revision), expected.len() as u64, "seed {seed}");

            let mut later = model.versions.clone();
            later.retain(|(key, version)| version.mod_revision >= revision && range.contains(key));
            assert_eq!(changes(&model.index, range, revision - 1), later, "seed {seed}");

            if is_pruned {
                let kept = model.at(compact_revision);
                let garbage = model.versions.iter().filter(|(key, version)| {
                    version.mod_revision < compact_revision && kept.get(key) != Some(version)
                });
                dropped.sort();
                assert_eq!(dropped, Vec::from_iter(garbage.map(|(_, v)| v.full_revision())));
            }
        }
    }
}

#[test]
fn any_version_of_a_busy_key_is_found_in_logarithmic_steps() {
    let mut model = Model::default();
    // Deletions are among them, as with the key of a lock.
    (0..50_000).for_each(|step| model.write([(key(0), step % 3 != 2)]));
    for revision in (1..50_000).step_by(3 * 111).map(Revision) {
        let (version, steps) = count_steps(|| model.index.get(&key(0), revision));
        assert_eq!(version.unwrap().mod_revision, revision);
        assert!(steps <= 4 * 16, "{steps} steps to revision {revision}");
    }
}

#[test]
fn a_count_at_an_old_revision_passes_over_keys_that_were_only_updated() {
    let mut model = Model::default();
    (0..2).for_each(|_| model.write((0..10_000).map(|number| (key(number), true))));
    let (count, steps) = count_steps(|| model.index.count(KeyRange::ALL, Revision(1)));
    assert_eq!((count, steps), (10_000, 0));
}

#[test]
fn finding_changes_takes_steps_in_proportion_to_those_found() {
    let mut model = Model::default();
    (0..50).for_each(|_| model.write((0..1000).map(|number| (key(number), true))));
    for keys in [1, 10, 100, 1000] {
        let (start, end) = (key(0), key(keys));
        let (found, steps) =
            count_steps(|| changes(&model.index, KeyRange::new(&start, &end), Revision(0)));
        assert_eq!(found.len(), 50 * keys);
        assert!(steps < 16 * found.len() as u64, "{steps} steps for {keys} keys");
    }
}

#[test]
fn all_versions_of_a_long_key_share_one_copy_of_it() {
    let (mut model, long) = (Model::default(), vec![b'k'; 4096]);
    (0..100).for_each(|step| model.write([(long.clone(), step % 10 != 9), (key(step), true)]));
    let copy = model.index.newest.shared_key(&long).unwrap();
    let changes = model.index.changes_after(Revision(0)).filter(|change| change.key == long);
    assert_eq!(changes.filter(|change| change.key.as_ptr() == copy.as_ptr()).count(), 100);
}
