//! A map from key ranges to values that finds the ranges containing a key.

use std::collections::HashMap;
use std::ops::{Bound, ControlFlow};

use crate::store::tree::{Summary, Tree};
use crate::store::{End, KeyRange};

/// Identifies a range for as long as it is in the map.
pub type RangeId = u64;

pub struct Ranges<T> {
    /// The ranges that start at each key, in the order of their ends.
    by_start: Tree<Vec<(End, RangeId)>, MaxEnd>,
    values: HashMap<RangeId, T>,
    next_id: RangeId,
}

/// The greatest end among the ranges of a subtree.
#[derive(Clone, Default)]
struct MaxEnd(Option<End>);

impl MaxEnd {
    fn include(&mut self, end: Option<&End>) {
        if end > self.0.as_ref() {
            self.0 = end.cloned();
        }
    }
}

impl Summary<Vec<(End, RangeId)>> for MaxEnd {
    fn add_entry(&mut self, _: usize, ranges: &Vec<(End, RangeId)>) {
        self.include(ranges.last().map(|(end, _)| end));
    }

    fn add(&mut self, other: &Self) {
        self.include(other.0.as_ref());
    }
}

impl<T> Default for Ranges<T> {
    fn default() -> Self {
        Self { by_start: Tree::default(), values: HashMap::new(), next_id: 0 }
    }
}

impl<T: Default> Ranges<T> {
    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    pub fn get(&self, id: RangeId) -> Option<&T> {
        self.values.get(&id)
    }

    /// Yields the values from the oldest range on, so that the order is the same in every process.
    pub fn values(&self) -> impl Iterator<Item = &T> {
        let mut values = Vec::from_iter(&self.values);
        values.sort_unstable_by_key(|(id, _)| **id);
        values.into_iter().map(|(_, value)| value)
    }

    /// Changes a range's value, which starts as the default. The range is removed unless `change`
    /// returns true.
    pub fn update(&mut self, range: KeyRange, change: impl FnOnce(&mut T) -> bool) {
        let end = End::of(range);
        let mut siblings = self.by_start.remove(range.key).unwrap_or_default();
        let slot = siblings.binary_search_by(|(other, _)| other.cmp(&end)).unwrap_or_else(|slot| {
            self.next_id += 1;
            siblings.insert(slot, (end, self.next_id));
            slot
        });
        let id = siblings[slot].1;
        if !change(self.values.entry(id).or_default()) {
            self.values.remove(&id);
            siblings.remove(slot);
        }
        if !siblings.is_empty() {
            self.by_start.insert(range.key, siblings);
        }
    }

    /// Calls `found` for each range that contains `key`.
    pub fn containing(&self, key: &[u8], mut found: impl FnMut(RangeId)) {
        let reaches = |below: &MaxEnd| below.0.as_ref().is_some_and(|end| end.is_past(key));
        let entry = |_: &[u8], ranges: &Vec<(End, RangeId)>| {
            let reaching = ranges.iter().rev().take_while(|(end, _)| end.is_past(key));
            reaching.for_each(|&(_, id)| found(id));
            ControlFlow::Continue(())
        };
        self.by_start.walk(&[], Bound::Included(key), &mut (reaches, entry));
    }
}
