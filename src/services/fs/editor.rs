//! The steps that every change to a mount is made of. Each keeps the snapshots and the usage totals
//! correct.

use std::collections::{BTreeMap, HashSet};

use bytes::Bytes;
use chainfire_proto::internal::{FsJournal, FsJournalEntry};
use chainfire_proto::v1::{DirEntry, FsEvent, Inode, Mount, Place, Usage};
use prost::Message;

use super::layout::{Item, LIVE, Layout};
use super::mounts;
use super::tree::{Tree, is_directory};
use crate::services::error::require;
use crate::services::{Keyspace, Result};

/// Changes one mount on behalf of one request.
pub struct Editor<'a, 'v> {
    pub keys: &'a mut Keyspace<'v>,
    pub layout: &'a Layout,
    pub mount: Mount,
    /// The time of the request, in nanoseconds since 1970.
    pub now: i64,
}

/// Whether a change may be refused for exceeding a quota. Removing a name never is.
#[derive(Clone, Copy, PartialEq)]
pub enum Quotas {
    Enforce,
    Waive,
}

impl<'a, 'v> Editor<'a, 'v> {
    pub fn open(keys: &'a mut Keyspace<'v>, layout: &'a Layout, now: i64) -> Result<Self> {
        Ok(Self { mount: mounts::open(keys, layout)?, keys, layout, now })
    }

    pub fn tree(&self) -> Tree<'_> {
        Tree { keys: self.keys, layout: self.layout, snapshot: None }
    }

    pub fn save_mount(&mut self) {
        self.keys.put(self.layout.record(), &self.mount);
    }

    /// Writes an inode, or deletes one that has no parents left.
    pub fn save(&mut self, old: Option<&Inode>, mut new: Inode, quotas: Quotas) -> Result<Inode> {
        new.changed = self.now;
        if old.is_none_or(|old| old.parents != new.parents) {
            new.links = new.parents.len() as u32;
        }
        self.charge(old, &new, quotas)?;
        if new.links == 0 && is_directory(&new) {
            self.keys.write(self.layout.usage(new.id), None);
        }
        self.write_inode(old, &new)?;
        Ok(new)
    }

    /// Links an inode under a free name, or with `None` removes a name.
    pub fn set_entry(
        &mut self,
        Place { parent, name }: &Place,
        inode: Option<&Inode>,
    ) -> Result<()> {
        let entry = inode.map(|inode| DirEntry {
            id: inode.id,
            r#type: inode.r#type,
            ..Default::default()
        });
        let item = Item::Entry(*parent, name);
        self.preserve(item, |snapshot| {
            Ok(snapshot.holds_directory(*parent, &mut HashSet::new())?.then_some(Keep::Value))
        })?;
        self.keys
            .write(self.layout.key(LIVE, item), entry.map(|entry| entry.encode_to_vec().into()));

        let old = self.tree().linked(*parent)?;
        let size = old.size.saturating_add_signed(if inode.is_some() { 1 } else { -1 });
        self.write_inode(
            Some(&old),
            &Inode { size, modified: self.now, changed: self.now, ..old.clone() },
        )
    }

    /// Journals an event for the watchers of its inode, of `directories` and of their ancestors.
    pub fn journal_event(&mut self, event: FsEvent, directories: &[u64]) -> Result<()> {
        let mut within = Vec::from_iter(event.inode.as_ref().map(|inode| inode.id));
        for &directory in directories {
            within.extend(self.tree().ancestry(Some(directory))?);
        }
        within.sort_unstable();
        within.dedup();
        let entries = vec![FsJournalEntry { event: Some(event), within }];
        self.keys.append_to_journal(self.layout.journal(), &FsJournal { entries, retired: false });
        Ok(())
    }

    fn write_inode(&mut self, old: Option<&Inode>, new: &Inode) -> Result<()> {
        let item = Item::Inode(new.id);
        if let Some(old) = old {
            self.preserve(item, |snapshot| {
                Ok(match snapshot.holds(old)? {
                    true => Some(Keep::Value),
                    false if old.parents == new.parents => None,
                    // Without this, the snapshot would treat an inode that moves in as its own.
                    false => snapshot.holds(new)?.then_some(Keep::Absence),
                })
            })?;
        }
        let value = (new.links > 0).then(|| new.encode_to_vec().into());
        self.keys.write(self.layout.key(LIVE, item), value);
        Ok(())
    }

    /// Copies a record that is about to change, for each snapshot that needs a copy and has none.
    fn preserve(&mut self, item: Item, needs: impl Fn(Tree) -> Result<Option<Keep>>) -> Result<()> {
        for &snapshot in &self.mount.snapshots {
            let tree = Tree { keys: self.keys, layout: self.layout, snapshot: Some(snapshot) };
            let copy = match if tree.copy(item)?.is_none() { needs(tree)? } else { None } {
                Some(Keep::Value) => {
                    self.keys.raw(&self.layout.key(LIVE, item))?.unwrap_or_default()
                }
                Some(Keep::Absence) => Bytes::new(),
                None => continue,
            };
            self.keys.write(self.layout.key(snapshot.id, item), Some(copy));
        }
        Ok(())
    }

    /// Subtracts an inode's usage from the ancestors of its old first parent, and adds it to those
    /// of the new one. For an ancestor of both, only the difference counts.
    fn charge(&mut self, old: Option<&Inode>, new: &Inode, quotas: Quotas) -> Result<()> {
        let mut changes = BTreeMap::<u64, [i128; 2]>::new();
        for (inode, sign) in old.map(|old| (old, -1)).into_iter().chain([(new, 1)]) {
            let Usage { bytes, count, .. } = match is_directory(inode) {
                true => self.tree().usage(inode.id)?,
                false => Usage { bytes: inode.size, ..Default::default() },
            };
            for directory in self.tree().ancestry(inode.parents.first().copied())? {
                let [more_bytes, more_inodes] = changes.entry(directory).or_default();
                *more_bytes += sign * i128::from(bytes);
                *more_inodes += sign * (i128::from(count) + 1);
            }
        }
        for (id, [bytes, inodes]) in changes.into_iter().filter(|(_, change)| *change != [0, 0]) {
            let old = self.tree().usage(id)?;
            let limits = old.quota.filter(|_| quotas == Quotas::Enforce).unwrap_or_default();
            let grown = |used: u64, more: i128, limit: u64, unit: &str| -> Result<u64> {
                let (total, limit) =
                    (i128::from(used) + more, if limit == 0 { u64::MAX } else { limit });
                require!(
                    more <= 0 || total <= limit.into(),
                    OverQuota,
                    "directory {id} may hold {limit} {unit}"
                );
                Ok(total.max(0) as u64)
            };
            let (bytes, count) = (
                grown(old.bytes, bytes, limits.bytes, "bytes")?,
                grown(old.count, inodes, limits.count, "inodes")?,
            );
            self.keys.put(self.layout.usage(id), &Usage { bytes, count, ..old });
        }
        Ok(())
    }
}

/// What a snapshot must keep of a record: its value, or the fact that it did not exist.
enum Keep {
    Value,
    Absence,
}
