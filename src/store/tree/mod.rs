//! A persistent B-tree over byte keys, whose branches summarise what lies below them.
//!
//! Cloning a tree is constant time; a change copies only the nodes on its path that another
//! clone still shares. A node keeps its keys in one buffer, with their common prefix once, so
//! searching it touches little memory. Summaries let a walk count or skip a whole subtree without
//! entering it.

mod keys;
#[cfg(test)]
mod tests;

use std::ops::{Bound, ControlFlow};
use std::sync::Arc;

use bytes::Bytes;

use self::keys::{Keys, MAX_PACKED_BYTES, MAX_SLOTS};

/// A summary of the values in a subtree, which the branch above it stores.
pub trait Summary<V>: Clone + Default {
    fn add_entry(&mut self, key_length: usize, value: &V);
    fn add(&mut self, other: &Self);

    /// Accounts for a change of one entry, given its summaries before and after. If this returns
    /// false, the summary is computed again from all of the node's slots.
    fn replace(&mut self, _before: &Self, _after: &Self) -> bool {
        false
    }
}

impl<V> Summary<V> for () {
    fn add_entry(&mut self, _: usize, _: &V) {}
    fn add(&mut self, _: &Self) {}
}

/// Receives the subtrees and entries of a walk, in key order.
pub trait Visitor<V, S> {
    /// Returns whether to enter a subtree. It is called only for those wholly within the range.
    fn subtree(&mut self, summary: &S) -> bool;
    fn entry(&mut self, key: &[u8], value: &V) -> ControlFlow<()>;
}

/// A pair of closures is a visitor: one to choose subtrees, one to take entries.
impl<V, S, E, F> Visitor<V, S> for (E, F)
where
    E: FnMut(&S) -> bool,
    F: FnMut(&[u8], &V) -> ControlFlow<()>,
{
    fn subtree(&mut self, summary: &S) -> bool {
        self.0(summary)
    }

    fn entry(&mut self, key: &[u8], value: &V) -> ControlFlow<()> {
        self.1(key, value)
    }
}

/// An ordered map from byte keys to `V`, with a summary `S` of each subtree.
#[derive(Clone)]
pub struct Tree<V, S = ()> {
    root: Arc<Node<V, S>>,
}

/// A leaf or a branch. All leaves are equally deep, and only the root may be empty.
#[derive(Clone)]
struct Node<V, S> {
    /// A branch has one key fewer than children. Its key `n` is the lower bound of child `n + 1`.
    keys: Keys,
    slots: Slots<V, S>,
}

#[derive(Clone)]
enum Slots<V, S> {
    Leaf(Vec<V>),
    Branch(Vec<Child<V, S>>),
}

#[derive(Clone)]
struct Child<V, S> {
    node: Arc<Node<V, S>>,
    summary: S,
}

/// What an insertion did in its leaf, for the branches above it.
struct Insertion<V, S> {
    replaced: Option<V>,
    before: S,
    after: S,
}

impl<V, S> Default for Tree<V, S> {
    fn default() -> Self {
        Self { root: Arc::new(Node { keys: Keys::new(&[]), slots: Slots::Leaf(Vec::new()) }) }
    }
}

impl<V: Clone, S: Summary<V>> Tree<V, S> {
    pub fn get(&self, key: &[u8]) -> Option<&V> {
        let (keys, values) = self.leaf(key);
        keys.find(key).ok().map(|slot| &values[slot])
    }

    /// Returns the tree's own copy of a key, if it holds the key and the key is long enough to be
    /// shared.
    pub fn shared_key(&self, key: &[u8]) -> Option<Bytes> {
        let (keys, _) = (key.len() > MAX_PACKED_BYTES).then(|| self.leaf(key))?;
        keys.find(key).ok().map(|slot| keys.get(slot))
    }

    pub fn insert(&mut self, key: &[u8], value: V) -> Option<V> {
        self.update(key, |_| value)
    }

    /// Sets a key's value to the result of `make`, which gets the current one. Returns the old
    /// value.
    pub fn update(&mut self, key: &[u8], make: impl FnOnce(Option<&V>) -> V) -> Option<V> {
        self.place::<false>(key, make)
    }

    /// Inserts a key that is greater than any that the tree has ever held, with a shorter search.
    pub fn push(&mut self, key: &[u8], value: V) {
        self.place::<true>(key, |_| value);
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<V> {
        let old = Arc::make_mut(&mut self.root).remove(key);
        while let Slots::Branch(children) = &self.root.slots
            && let [only] = &children[..]
        {
            self.root = only.node.clone();
        }
        old
    }

    /// Walks the keys from `from`, inclusive, up to `to`.
    pub fn walk(&self, from: &[u8], to: Bound<&[u8]>, visitor: &mut impl Visitor<V, S>) {
        let _ = self.root.walk((!from.is_empty()).then_some(from), to, visitor);
    }

    /// Visits each entry from `from` on, until `visit` breaks.
    pub fn scan(&self, from: &[u8], visit: impl FnMut(&[u8], &V) -> ControlFlow<()>) {
        self.walk(from, Bound::Unbounded, &mut (|_: &S| true, visit));
    }

    fn leaf(&self, key: &[u8]) -> (&Keys, &[V]) {
        let mut node = &*self.root;
        loop {
            match &node.slots {
                Slots::Leaf(values) => return (&node.keys, values),
                Slots::Branch(children) => node = &children[node.keys.count_through(key)].node,
            }
        }
    }

    fn place<const IS_LAST: bool>(
        &mut self,
        key: &[u8],
        make: impl FnOnce(Option<&V>) -> V,
    ) -> Option<V> {
        let mut insertion = Insertion { replaced: None, before: S::default(), after: S::default() };
        let root = Arc::make_mut(&mut self.root);
        if let Some((divider, right)) = root.insert::<IS_LAST>(key, make, &mut insertion) {
            let slots = Slots::Branch(vec![Child::new(self.root.clone()), Child::new(right)]);
            self.root = Arc::new(Node { keys: Keys::new(&[divider]), slots });
        }
        insertion.replaced
    }
}

impl<V: Clone, S: Summary<V>> Child<V, S> {
    fn new(node: Arc<Node<V, S>>) -> Self {
        Self { summary: node.summary(), node }
    }

    fn change<T>(&mut self, change: impl FnOnce(&mut Node<V, S>) -> T) -> T {
        let result = change(Arc::make_mut(&mut self.node));
        self.summary = self.node.summary();
        result
    }
}

impl<V: Clone, S: Summary<V>> Node<V, S> {
    fn len(&self) -> usize {
        match &self.slots {
            Slots::Leaf(values) => values.len(),
            Slots::Branch(children) => children.len(),
        }
    }

    fn summary(&self) -> S {
        let mut summary = S::default();
        match &self.slots {
            Slots::Leaf(values) => (0..)
                .zip(values)
                .for_each(|(slot, value)| summary.add_entry(self.keys.length_of(slot), value)),
            Slots::Branch(children) => {
                children.iter().for_each(|child| summary.add(&child.summary))
            }
        }
        summary
    }

    /// If this node had to split, returns its new right sibling and the key that divides them.
    fn insert<const IS_LAST: bool>(
        &mut self,
        key: &[u8],
        make: impl FnOnce(Option<&V>) -> V,
        insertion: &mut Insertion<V, S>,
    ) -> Option<(Bytes, Arc<Self>)> {
        let slot = match &mut self.slots {
            Slots::Leaf(values) => {
                let found = self.keys.find(key);
                let value = make(found.ok().map(|slot| &values[slot]));
                insertion.after.add_entry(key.len(), &value);
                match found {
                    Ok(slot) => {
                        insertion.before.add_entry(key.len(), &values[slot]);
                        insertion.replaced = Some(std::mem::replace(&mut values[slot], value));
                        return None;
                    }
                    Err(slot) => {
                        assert!(!IS_LAST || slot == values.len(), "keys are pushed in order");
                        self.keys.insert(slot, key, || Bytes::copy_from_slice(key));
                        // Nodes are many and long-lived, so only the last has spare capacity.
                        values.reserve_exact(if IS_LAST { MAX_SLOTS + 1 - slot } else { 1 });
                        values.insert(slot, value);
                        slot
                    }
                }
            }
            Slots::Branch(children) => {
                let slot = if IS_LAST { children.len() - 1 } else { self.keys.count_through(key) };
                let Child { node, summary } = &mut children[slot];
                let split = Arc::make_mut(node).insert::<IS_LAST>(key, make, insertion);
                if split.is_some() || !summary.replace(&insertion.before, &insertion.after) {
                    *summary = node.summary();
                }
                let (divider, right) = split?;
                self.keys.insert(slot, &divider, || divider.clone());
                children.insert(slot + 1, Child::new(right));
                slot + 1
            }
        };
        // Keys that arrive in order would otherwise leave every node half empty.
        let kept = if slot == MAX_SLOTS { MAX_SLOTS - 2 } else { MAX_SLOTS / 2 };
        (self.len() > MAX_SLOTS).then(|| self.split_off(kept))
    }

    fn split_off(&mut self, at: usize) -> (Bytes, Arc<Self>) {
        fn split<T>(slots: &mut Vec<T>, at: usize) -> Vec<T> {
            let right = slots.split_off(at);
            slots.shrink_to_fit();
            right
        }
        // A leaf keeps the divider among its keys, while a branch passes it up to its parent.
        let (slots, divider) = match &mut self.slots {
            Slots::Leaf(values) => (Slots::Leaf(split(values, at)), at),
            Slots::Branch(children) => (Slots::Branch(split(children, at)), at - 1),
        };
        let keys = self.keys.to_vec();
        self.keys = Keys::new(&keys[..divider]);
        (keys[divider].clone(), Arc::new(Self { keys: Keys::new(&keys[at..]), slots }))
    }

    fn remove(&mut self, key: &[u8]) -> Option<V> {
        let children = match &mut self.slots {
            Slots::Leaf(values) => {
                let slot = self.keys.find(key).ok()?;
                self.keys.remove(slot);
                return Some(values.remove(slot));
            }
            Slots::Branch(children) => children,
        };
        let slot = self.keys.count_through(key);
        let old = children[slot].change(|child| child.remove(key));
        let size = |slot: usize| children.get(slot).map(|child| child.node.len());
        let fits = |right: usize| {
            size(right - 1).zip(size(right)).is_some_and(|(a, b)| a + b <= MAX_SLOTS * 3 / 4)
        };
        if size(slot) == Some(0) {
            children.remove(slot);
            if !children.is_empty() {
                self.keys.remove(slot.saturating_sub(1));
            }
        } else if let Some(right) = (slot.max(1)..=slot + 1).find(|&right| fits(right)) {
            let absorbed = Arc::unwrap_or_clone(children.remove(right).node);
            children[right - 1].change(|left| left.absorb(self.keys.get(right - 1), absorbed));
            self.keys.remove(right - 1);
        }
        old
    }

    /// Merges the right sibling into this node. `divider` is the key between them in their parent.
    fn absorb(&mut self, divider: Bytes, right: Self) {
        let mut keys = self.keys.to_vec();
        match (&mut self.slots, right.slots) {
            (Slots::Leaf(values), Slots::Leaf(more)) => values.extend(more),
            (Slots::Branch(children), Slots::Branch(more)) => {
                children.extend(more);
                keys.push(divider);
            }
            _ => unreachable!("siblings are equally deep"),
        }
        keys.extend(right.keys.to_vec());
        self.keys = Keys::new(&keys);
    }

    /// Walks this subtree. A bound is dropped on the way down once it cannot cut the subtree.
    fn walk(
        &self,
        from: Option<&[u8]>,
        to: Bound<&[u8]>,
        visitor: &mut impl Visitor<V, S>,
    ) -> ControlFlow<()> {
        let end = match to {
            Bound::Included(key) => self.keys.count_through(key),
            Bound::Excluded(key) => self.keys.count_below(key),
            Bound::Unbounded => self.keys.len(),
        };
        match &self.slots {
            Slots::Leaf(values) => {
                let start = from.map_or(0, |key| self.keys.count_below(key));
                self.keys.try_for_each(start..end, |slot, key| {
                    #[cfg(test)]
                    super::step_count::count_step();
                    visitor.entry(key, &values[slot])
                })
            }
            Slots::Branch(children) => {
                let first = from.map_or(0, |key| self.keys.count_through(key));
                (first..=end).try_for_each(|slot| {
                    let from = from.filter(|_| slot == first);
                    let to = if slot == end { to } else { Bound::Unbounded };
                    let is_whole = from.is_none() && matches!(to, Bound::Unbounded);
                    if is_whole && !visitor.subtree(&children[slot].summary) {
                        return ControlFlow::Continue(());
                    }
                    children[slot].node.walk(from, to, visitor)
                })
            }
        }
    }
}
