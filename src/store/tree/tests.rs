use std::cell::Cell;
use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;

#[derive(Clone, Default)]
struct Sum(u64);

impl Summary<u64> for Sum {
    fn add_entry(&mut self, _: usize, value: &u64) {
        self.0 += value;
    }

    fn replace(&mut self, before: &Self, after: &Self) -> bool {
        self.0 = self.0 + after.0 - before.0;
        true
    }

    fn add(&mut self, other: &Self) {
        self.0 += other.0;
    }
}

type Model = BTreeMap<Vec<u8>, u64>;

/// The sum over a range, and the number of steps that it took.
fn sum(tree: &Tree<u64, Sum>, from: &[u8], to: &[u8]) -> (u64, usize) {
    let total = Cell::new((0, 0));
    let add = |value: u64| total.set((total.get().0 + value, total.get().1 + 1));
    let subtree = |sum: &Sum| {
        add(sum.0);
        false
    };
    let entry = |_: &[u8], value: &u64| {
        add(*value);
        ControlFlow::Continue(())
    };
    tree.walk(from, Bound::Excluded(to), &mut (subtree, entry));
    total.get()
}

fn entries(tree: &Tree<u64, Sum>) -> Vec<(Vec<u8>, u64)> {
    let mut entries = Vec::new();
    tree.scan(&[], |key, value| {
        entries.push((key.to_vec(), *value));
        ControlFlow::Continue(())
    });
    entries
}

/// Keys have prefixes of many lengths in common, and a few are about as long as can be packed.
fn random_key(random: &mut StdRng) -> Vec<u8> {
    let number = random.gen_range(0..5000);
    let mut key = format!("{}{number}", "p/".repeat(number % 3 * 20)).into_bytes();
    if number % 41 == 0 {
        key.resize(MAX_PACKED_BYTES + number % 2, b'x');
    }
    key
}

#[test]
fn it_agrees_with_a_map_while_growing_and_shrinking_and_clones_never_change() {
    let mut random = StdRng::seed_from_u64(1);
    let (mut tree, mut model) = (Tree::<u64, Sum>::default(), Model::new());
    let mut clones = Vec::new();
    for step in 0..40_000 {
        let [key, other] = [(); 2].map(|()| random_key(&mut random));
        if random.gen_bool(if step / 10_000 % 2 == 0 { 0.9 } else { 0.1 }) {
            assert_eq!(tree.insert(&key, step), model.insert(key.clone(), step));
        } else {
            let present = model.range(key.clone()..).next().map_or(&key, |entry| entry.0).clone();
            assert_eq!(tree.remove(&present), model.remove(&present));
        }
        assert_eq!(tree.get(&other), model.get(&other));
        let is_shared = other.len() > MAX_PACKED_BYTES && model.contains_key(&other);
        assert_eq!(tree.shared_key(&other), is_shared.then(|| other.clone().into()));
        if step % 200 == 0 {
            let within = model.iter().filter(|(k, _)| key <= **k && **k < other);
            assert_eq!(sum(&tree, &key, &other).0, within.map(|(_, value)| value).sum::<u64>());
            clones.push((tree.clone(), model.clone()));
        }
    }
    for (tree, model) in clones {
        assert_eq!(entries(&tree), Vec::from_iter(model));
    }
}

#[test]
fn summing_a_range_takes_logarithmic_steps() {
    let mut tree = Tree::<u64, Sum>::default();
    for key in 0..100_000u32 {
        tree.insert(&key.to_be_bytes(), 1);
    }
    let (total, steps) = sum(&tree, &17u32.to_be_bytes(), &99_001u32.to_be_bytes());
    assert_eq!(total, 98_984);
    assert!(steps < 7 * MAX_SLOTS, "{steps}");
}

#[test]
fn pushed_keys_are_found_while_the_oldest_are_removed() {
    let (mut tree, mut model) = (Tree::<u64, Sum>::default(), Model::new());
    for step in 0..20_000u64 {
        let key = [&step.to_be_bytes()[..], &vec![0; step as usize % 7 * 50]].concat();
        tree.push(&key, step);
        model.insert(key.clone(), step);
        assert_eq!(tree.get(&key), Some(&step));
        while step % 3000 == 0 && model.len() > step as usize / 6000 {
            let (key, value) = model.pop_first().unwrap();
            assert_eq!(tree.remove(&key), Some(value));
        }
    }
    assert_eq!(sum(&tree, &[], &[0xff]).0, model.values().sum::<u64>());
    assert_eq!(entries(&tree), Vec::from_iter(model));
}
