//! The tables, and batches of changes to their rows.
//!
//! Each stored row ends in a checksum of its table, key and value. A value together with that
//! checksum is called sealed.

use bytes::Bytes;
use prost::Message;
use smallvec::SmallVec;

use crate::storage::FORMAT;

/// The key, in the meta table, of the format version.
pub(super) const FORMAT_KEY: &[u8] = b"format";

/// One of a store's tables. Later releases may add more, with a new format version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Table {
    /// The format, and the state that is not in other tables.
    Meta,
    /// The leases, by id.
    Leases,
    /// Every retained version of every key, by revision, without its value.
    Keys,
    /// The values that are not empty, by revision.
    Values,
    /// The users, by name.
    Users,
    /// The roles, by name.
    Roles,
    /// The simple tokens that are valid.
    Tokens,
}

impl Table {
    pub(crate) const ALL: [Self; 7] = [
        Self::Meta,
        Self::Leases,
        Self::Keys,
        Self::Values,
        Self::Users,
        Self::Roles,
        Self::Tokens,
    ];

    /// Returns the name under which to store the table. It is one lower-case word, and never
    /// changes.
    pub fn name(self) -> &'static str {
        match self {
            Self::Meta => "meta",
            Self::Leases => "leases",
            Self::Keys => "keys",
            Self::Values => "values",
            Self::Users => "users",
            Self::Roles => "roles",
            Self::Tokens => "tokens",
        }
    }

    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|table| table.name() == name)
    }
}

/// A set of changes that are committed atomically. The changes to one table take effect in order.
#[derive(Default)]
pub struct Batch {
    writes: [Vec<Write>; Table::ALL.len()],
    bytes: usize,
}

/// A row's key. A revision fits inline, without an allocation.
pub(super) type Key = SmallVec<[u8; 16]>;

#[derive(Clone)]
pub(crate) struct Write {
    pub key: Key,
    /// The row's value with its checksum, or `None` to delete the row.
    pub value_with_checksum: Option<Bytes>,
}

impl Batch {
    /// Returns each change as a table, a key, and either the row's new value or `None` to delete
    /// the row.
    pub fn changes(&self) -> impl Iterator<Item = (Table, &[u8], Option<&[u8]>)> {
        Table::ALL.into_iter().flat_map(move |table| {
            self.writes(table)
                .iter()
                .map(move |write| (table, &write.key[..], write.value_with_checksum.as_deref()))
        })
    }

    /// Returns the first batch of a new backend, which stores the format version.
    pub(crate) fn formatted() -> Self {
        let mut batch = Self::default();
        batch.put(Table::Meta, FORMAT_KEY, &FORMAT.to_le_bytes());
        batch
    }

    pub(crate) fn put_message(&mut self, table: Table, key: &[u8], message: &impl Message) {
        let mut row = Vec::with_capacity(message.encoded_len() + size_of::<u32>());
        message.encode(&mut row).expect("a Vec grows as needed");
        row.extend(checksum(table, key, &row));
        self.push(
            table,
            Write { key: SmallVec::from_slice(key), value_with_checksum: Some(row.into()) },
        );
    }

    /// Sets a row. It returns the batch's own copy of `value`, which the caller may share.
    pub(crate) fn put(&mut self, table: Table, key: &[u8], value: &[u8]) -> Bytes {
        let sealed = Bytes::from([value, &checksum(table, key, value)].concat());
        let copy = sealed.slice(..value.len());
        self.push(
            table,
            Write { key: SmallVec::from_slice(key), value_with_checksum: Some(sealed) },
        );
        copy
    }

    pub(crate) fn delete(&mut self, table: Table, key: &[u8]) {
        self.push(table, Write { key: SmallVec::from_slice(key), value_with_checksum: None });
    }

    /// Adds a row that already has its checksum. If the checksum is wrong, it adds nothing and
    /// returns false.
    #[must_use]
    pub(crate) fn put_sealed(&mut self, table: Table, key: &[u8], sealed: Bytes) -> bool {
        let is_valid = verify_checksum(table, key, &sealed).is_some();
        if is_valid {
            self.push(
                table,
                Write { key: SmallVec::from_slice(key), value_with_checksum: Some(sealed) },
            );
        }
        is_valid
    }

    pub(crate) fn writes(&self, table: Table) -> &[Write] {
        &self.writes[table as usize]
    }

    pub(crate) fn len(&self) -> usize {
        self.writes.iter().map(Vec::len).sum()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns roughly how much memory the batch holds.
    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn push(&mut self, table: Table, write: Write) {
        self.bytes += size_of::<Write>() + write.key.len();
        self.bytes += write.value_with_checksum.as_ref().map_or(0, Bytes::len);
        self.writes[table as usize].push(write);
    }
}

fn checksum(table: Table, key: &[u8], value: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(table.name().as_bytes());
    hasher.update(&(key.len() as u32).to_le_bytes());
    hasher.update(key);
    hasher.update(value);
    hasher.finalize().to_le_bytes()
}

pub(super) fn verify_checksum<'a>(table: Table, key: &[u8], sealed: &'a [u8]) -> Option<&'a [u8]> {
    let (value, stored) = sealed.split_last_chunk()?;
    (*stored == checksum(table, key, value)).then_some(value)
}
