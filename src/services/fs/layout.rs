//! The keys in which a mount is stored.

use bytes::Bytes;

use crate::store::{Access, KeyRange, Prefix, Refusal, Right};

pub const MOUNTS: &str = "/_chainfire/fs/mounts/";
pub const ROOT: u64 = 1;
/// The snapshot id that stands for the live tree.
pub const LIVE: u64 = 0;

/// Checks that the caller has `right` on every mount.
pub fn allow_all(access: Access, right: Right) -> Result<(), Refusal> {
    access.check_keys(right, KeyRange::new(b"/_chainfire/fs/", b"/_chainfire/fs0"))
}

/// A record that snapshots keep copies of.
#[derive(Clone, Copy)]
pub enum Item<'a> {
    Inode(u64),
    /// A directory entry, by its directory's inode and its name.
    Entry(u64, &'a [u8]),
}

/// Builds the keys of one mount.
#[derive(Clone)]
pub struct Layout {
    pub mount: String,
    data: Prefix,
}

impl Layout {
    /// Accepts any name, since only a valid name can have been registered.
    pub fn of(mount: &str) -> Self {
        Self { mount: mount.into(), data: Prefix::new(format!("/_chainfire/fs/data/{mount}/")) }
    }

    /// Checks that the caller has `right` on this mount.
    pub fn allow(&self, access: Access, right: Right) -> Result<(), Refusal> {
        access.check_keys(right, self.data.range())
    }

    pub fn journal(&self) -> Bytes {
        self.data.join(b"journal")
    }

    pub(super) fn record(&self) -> Vec<u8> {
        format!("{MOUNTS}{}", self.mount).into()
    }

    /// Returns the prefix of all of the mount's data but its journal.
    pub(super) fn contents(&self) -> Prefix {
        Prefix::new(self.data.join(b"tree/"))
    }

    pub(super) fn usage(&self, directory: u64) -> Vec<u8> {
        [&self.data, &b"tree/u/"[..], &hex(directory)].concat()
    }

    /// Returns the prefix of the live records, or of a snapshot's copies.
    pub(super) fn version(&self, snapshot: u64) -> Vec<u8> {
        // The spare capacity fits what most keys add to the prefix.
        let mut key = Vec::with_capacity(self.data.len() + 96);
        key.extend_from_slice(&self.data);
        key.extend_from_slice(b"tree/");
        if snapshot != LIVE {
            key.extend([&b"s/"[..], &hex(snapshot), b"/"].concat());
        }
        key
    }

    pub(super) fn key(&self, snapshot: u64, item: Item) -> Vec<u8> {
        let mut key = self.version(snapshot);
        let parts: &[&[u8]] = match item {
            Item::Inode(id) => &[b"i/", &hex(id)],
            Item::Entry(directory, name) => &[b"e/", &hex(directory), b"/", name],
        };
        parts.iter().for_each(|part| key.extend_from_slice(part));
        key
    }
}

/// Formats a number like `{:016x}`, which is too slow for the thousand keys of a page.
fn hex(number: u64) -> [u8; 16] {
    std::array::from_fn(|place| b"0123456789abcdef"[(number >> (60 - 4 * place)) as usize & 15])
}
