//! Stored keys, and the ways to select one key or many.

use bytes::Bytes;
use chainfire_proto::mvccpb;

/// A key and its value at some revision.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyValue {
    /// The key, which is never empty.
    pub key: Bytes,
    /// The value, which may be empty.
    pub value: Bytes,
    /// The revision that created the key.
    pub create_revision: i64,
    /// The revision that last changed the key.
    pub mod_revision: i64,
    /// How many times the key has been set since it was created.
    pub version: i64,
    /// The id of the key's lease, or 0 if it has none.
    pub lease: i64,
}

impl KeyValue {
    pub(crate) fn from_wire(kv: mvccpb::KeyValue) -> Self {
        let mvccpb::KeyValue { key, value, create_revision, mod_revision, version, lease } = kv;
        Self { key, value, create_revision, mod_revision, version, lease }
    }
}

/// A selection of one key, of all keys with a prefix, or of a range. Text and bytes convert to a
/// selection of that one key.
///
/// ```
/// use chainfire_client::Keys;
///
/// assert_eq!(Keys::prefix("jobs/"), Keys::range("jobs/", "jobs0"));
/// assert_eq!(Keys::from("jobs/1"), Keys::one("jobs/1"));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Keys {
    pub(crate) key: Bytes,
    /// The end as etcd encodes it: empty for a single key, and a zero byte for a range with no end.
    pub(crate) range_end: Bytes,
}

const ZERO: Bytes = Bytes::from_static(&[0]);

impl Keys {
    /// Selects exactly this key.
    pub fn one(key: impl AsRef<[u8]>) -> Self {
        Self { key: copy(key), range_end: Bytes::new() }
    }

    /// Selects every key that starts with `prefix`, which may be empty.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        let mut end = prefix.as_ref().to_vec();
        while end.pop_if(|last| *last == 0xff).is_some() {}
        match end.last_mut() {
            Some(last) => *last += 1,
            None => end.push(0),
        }
        Self { key: first(prefix), range_end: end.into() }
    }

    /// Selects the keys from `start`, inclusive, to `end`, exclusive.
    pub fn range(start: impl AsRef<[u8]>, end: impl AsRef<[u8]>) -> Self {
        let key = first(start);
        match end.as_ref() {
            // No key sorts before these ends, so the range is empty. On the wire they would mean a
            // single key and a range with no end.
            [] | [0] => Self { key: Bytes::from_static(&[1]), range_end: Bytes::from_static(&[1]) },
            end => Self { key, range_end: copy(end) },
        }
    }
}

impl<T: AsRef<[u8]>> From<T> for Keys {
    fn from(key: T) -> Self {
        Self::one(key)
    }
}

pub(crate) fn copy(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

/// Replaces an empty start with the lowest possible key, since a server refuses an empty key.
fn first(start: impl AsRef<[u8]>) -> Bytes {
    if start.as_ref().is_empty() { ZERO } else { copy(start) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_ends_where_its_last_byte_can_grow() {
        let ends = |keys: Keys| (keys.key.to_vec(), keys.range_end.to_vec());
        assert_eq!(ends(Keys::prefix(b"a\xff\xff")), (b"a\xff\xff".to_vec(), b"b".to_vec()));
        assert_eq!(ends(Keys::prefix([0xff])), (vec![0xff], vec![0]));
        assert_eq!(ends(Keys::prefix("")), (vec![0], vec![0]));
    }

    #[test]
    fn a_range_that_ends_before_every_key_is_empty() {
        for end in ["", "\0"] {
            let Keys { key, range_end } = Keys::range("a", end);
            assert!(key == range_end && range_end != ZERO);
        }
    }
}
