//! Ranges and prefixes of keys.

use std::ops::{Bound, Deref};

use bytes::Bytes;

/// A range of keys, in the form that etcd's requests use. An empty `end` means `key` alone, an
/// `end` of one zero byte means every key from `key` on, and any other `end` is exclusive.
#[derive(Clone, Copy, Debug)]
pub struct KeyRange<'a> {
    pub key: &'a [u8],
    pub end: &'a [u8],
}

/// The exclusive end of a range. Ends sort in the order of their keys, and `Open` sorts last.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum End<K = Bytes> {
    Before(K),
    Open,
}

impl End {
    pub fn of(range: KeyRange) -> Self {
        match range.upper() {
            Bound::Included(key) => Self::Before([key, &[0]].concat().into()),
            Bound::Excluded(end) => Self::Before(Bytes::copy_from_slice(end)),
            Bound::Unbounded => Self::Open,
        }
    }

    /// Whether `key` comes before this end.
    pub fn is_past(&self, key: &[u8]) -> bool {
        match self {
            Self::Before(end) => key < &end[..],
            Self::Open => true,
        }
    }
}

impl<'a> KeyRange<'a> {
    pub const ALL: KeyRange<'static> = KeyRange { key: &[], end: &[0] };

    pub fn new(key: &'a [u8], end: &'a [u8]) -> Self {
        Self { key, end }
    }

    pub fn is_single(self) -> bool {
        self.end.is_empty()
    }

    pub fn upper(self) -> Bound<&'a [u8]> {
        match self.end {
            [] => Bound::Included(self.key),
            [0] => Bound::Unbounded,
            end => Bound::Excluded(end),
        }
    }

    pub fn contains(self, key: &[u8]) -> bool {
        use std::ops::RangeBounds;
        RangeBounds::<[u8]>::contains(&(Bound::Included(self.key), self.upper()), key)
    }
}

/// The range of all keys that begin with `start`. It dereferences to `start`.
#[derive(Clone, Debug)]
pub struct Prefix {
    pub start: Bytes,
    pub end: Bytes,
}

impl Prefix {
    pub fn new(start: impl Into<Bytes>) -> Self {
        let start = start.into();
        let mut end = start.to_vec();
        while end.pop_if(|last| *last == 0xff).is_some() {}
        match end.last_mut() {
            Some(last) => *last += 1,
            None => end.push(0),
        }
        Self { start, end: end.into() }
    }

    pub fn range(&self) -> KeyRange<'_> {
        KeyRange::new(&self.start, &self.end)
    }

    /// Returns the key that consists of this prefix and `rest`.
    pub fn join(&self, rest: &[u8]) -> Bytes {
        [&self.start, rest].concat().into()
    }
}

impl Deref for Prefix {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.start
    }
}
