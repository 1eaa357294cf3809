//! The keys of one node, in order.
//!
//! Cloning them copies no key, so a node whose values change keeps sharing its keys with its
//! earlier copies. Adding or removing a key copies at most `MAX_SLOTS` short keys.

use std::cmp::Ordering;
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use bytes::Bytes;

/// The most values that a leaf holds, and the most children that a branch has.
pub const MAX_SLOTS: usize = 32;

/// A longer key has an allocation of its own, which every holder of the key shares.
pub const MAX_PACKED_BYTES: usize = 256;

#[derive(Clone)]
pub enum Keys {
    Packed(Packed),
    /// The form for a node that has a key longer than [`MAX_PACKED_BYTES`].
    Separate(Arc<[Bytes]>),
}

#[derive(Clone)]
pub struct Packed {
    /// The keys' common prefix, followed by the rest of each key.
    bytes: Bytes,
    /// Where the prefix and each key end. They are inline, which spares a search a cache miss.
    /// A node has one key too many just before it splits.
    ends: [u16; MAX_SLOTS + 2],
    len: u8,
}

const _: () = assert!((MAX_SLOTS + 1) * MAX_PACKED_BYTES <= u16::MAX as usize);

impl Keys {
    pub fn new(keys: &[Bytes]) -> Self {
        match keys.iter().any(|key| key.len() > MAX_PACKED_BYTES) {
            true => Self::Separate(keys.into()),
            false => Self::Packed(Packed::new(keys)),
        }
    }

    pub fn to_vec(&self) -> Vec<Bytes> {
        (0..self.len()).map(|slot| self.get(slot)).collect()
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Packed(packed) => packed.len.into(),
            Self::Separate(keys) => keys.len(),
        }
    }

    /// Returns the key in a slot. A long key is shared, and a short one is copied.
    pub fn get(&self, slot: usize) -> Bytes {
        match self {
            Self::Packed(packed) => [packed.prefix(), packed.suffix(slot)].concat().into(),
            Self::Separate(keys) => keys[slot].clone(),
        }
    }

    pub fn length_of(&self, slot: usize) -> usize {
        match self {
            Self::Packed(packed) => packed.prefix().len() + packed.suffix(slot).len(),
            Self::Separate(keys) => keys[slot].len(),
        }
    }

    pub fn try_for_each(
        &self,
        mut slots: Range<usize>,
        mut visit: impl FnMut(usize, &[u8]) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        match self {
            Self::Packed(packed) => {
                let (mut key, start) = ([0; MAX_PACKED_BYTES], packed.prefix().len());
                key[..start].copy_from_slice(packed.prefix());
                slots.try_for_each(|slot| {
                    let suffix = packed.suffix(slot);
                    key[start..start + suffix.len()].copy_from_slice(suffix);
                    visit(slot, &key[..start + suffix.len()])
                })
            }
            Self::Separate(keys) => slots.try_for_each(|slot| visit(slot, &keys[slot])),
        }
    }

    /// Returns the slot of `key`, or else the slot where it would be inserted.
    pub fn find(&self, key: &[u8]) -> Result<usize, usize> {
        match self {
            Self::Packed(packed) => packed.find(key),
            Self::Separate(keys) => keys.binary_search_by(|held| held[..].cmp(key)),
        }
    }

    pub fn count_below(&self, key: &[u8]) -> usize {
        self.find(key).unwrap_or_else(|slot| slot)
    }

    /// Counts the keys that are less than `key` or equal to it.
    pub fn count_through(&self, key: &[u8]) -> usize {
        self.find(key).map_or_else(|slot| slot, |slot| slot + 1)
    }

    /// Inserts a key. It calls `owned` only if the key cannot be packed among the others as they
    /// are.
    pub fn insert(&mut self, slot: usize, key: &[u8], owned: impl FnOnce() -> Bytes) {
        if let Self::Packed(packed) = self
            && key.len() <= MAX_PACKED_BYTES
            && let Some(suffix) = key.strip_prefix(packed.prefix())
        {
            return packed.insert(slot, suffix);
        }
        let mut keys = self.to_vec();
        keys.insert(slot, owned());
        *self = Self::new(&keys);
    }

    pub fn remove(&mut self, slot: usize) {
        match self {
            Self::Packed(packed) => packed.remove(slot),
            Self::Separate(keys) => *self = Self::new(&[&keys[..slot], &keys[slot + 1..]].concat()),
        }
    }
}

impl Packed {
    fn new(keys: &[Bytes]) -> Self {
        // The keys are in order, so the first and the last have the least in common.
        let prefix = keys.first().zip(keys.last()).map_or(&[][..], |(first, last)| {
            &first[..first.iter().zip(last).take_while(|(a, b)| a == b).count()]
        });
        let suffixes = keys.iter().map(|key| &key[prefix.len()..]);
        let parts = std::iter::once(prefix).chain(suffixes);
        let mut bytes = Vec::with_capacity(parts.clone().map(<[u8]>::len).sum());
        let mut ends = [0; MAX_SLOTS + 2];
        for (n, part) in parts.enumerate() {
            bytes.extend_from_slice(part);
            ends[n] = bytes.len() as u16;
        }
        Self { bytes: bytes.into(), ends, len: keys.len() as u8 }
    }

    fn prefix(&self) -> &[u8] {
        &self.bytes[..self.ends[0].into()]
    }

    fn suffix(&self, slot: usize) -> &[u8] {
        &self.bytes[self.ends[slot].into()..self.ends[slot + 1].into()]
    }

    fn find(&self, key: &[u8]) -> Result<usize, usize> {
        let (mut low, mut high) = (0, usize::from(self.len));
        if high == 0 {
            // An empty buffer has no address, and some processors take long to compare with that.
            return Err(0);
        }
        let Some(wanted) = key.strip_prefix(self.prefix()) else {
            return Err(if key < self.prefix() { low } else { high });
        };
        while low < high {
            let middle = low.midpoint(high);
            let held = self.suffix(middle);
            // Past the prefix, the first byte often decides, and that spares a call to `memcmp`.
            match held.first().cmp(&wanted.first()).then_with(|| held.cmp(wanted)) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok(middle),
                Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    fn insert(&mut self, slot: usize, suffix: &[u8]) {
        let (before, after) = self.bytes.split_at(self.ends[slot].into());
        self.bytes = [before, suffix, after].concat().into();
        for n in (slot..=self.len.into()).rev() {
            self.ends[n + 1] = self.ends[n] + suffix.len() as u16;
        }
        self.len += 1;
    }

    fn remove(&mut self, slot: usize) {
        let (start, end) = (self.ends[slot], self.ends[slot + 1]);
        self.bytes = [&self.bytes[..start.into()], &self.bytes[end.into()..]].concat().into();
        for n in slot + 1..self.len.into() {
            self.ends[n] = self.ends[n + 1] - (end - start);
        }
        self.len -= 1;
    }
}
