//! Reading a mount, either live or as one of its snapshots has it.
//!
//! A snapshot is the live tree with the snapshot's own copies laid over it. The first change to a
//! record that the snapshot holds copies the old value. An empty copy hides a record that came
//! later.

use std::collections::{BTreeMap, HashSet};

use bytes::Bytes;
use chainfire_proto::v1::{
    DirEntry, Inode, InodeType, Place, ReadDirRequest, ReadDirResponse, Reason, SubtreeSnapshot,
    Usage,
};

use super::layout::{Item, LIVE, Layout};
use super::mounts;
use crate::services::checks::page_size;
use crate::services::error::{malformed, not_found, require};
use crate::services::keyspace::decode;
use crate::services::{Error, Keyspace, Result, reject};
use crate::store::Prefix;

const MAX_NAME_BYTES: usize = 255;
/// The bound on a walk to the root. Only repeated renames of deep trees could reach it.
const LONGEST_WALK: usize = 4096;
const PAGE_ENTRIES: usize = 1000;

/// One mount's tree, live or in a snapshot.
#[derive(Clone, Copy)]
pub struct Tree<'a> {
    pub(super) keys: &'a Keyspace<'a>,
    pub(super) layout: &'a Layout,
    pub(super) snapshot: Option<SubtreeSnapshot>,
}

impl<'a> Tree<'a> {
    /// Opens the snapshot with this id, or the live tree for [`LIVE`].
    pub fn open(keys: &'a Keyspace<'a>, layout: &'a Layout, id: u64) -> Result<Self> {
        let snapshot =
            mounts::open(keys, layout)?.snapshots.into_iter().find(|snapshot| snapshot.id == id);
        require!(id == LIVE || snapshot.is_some(), NotFound, "there is no snapshot {id}");
        Ok(Self { keys, layout, snapshot })
    }

    /// Returns an inode by an id from a request, which may not exist.
    pub fn inode(self, id: u64) -> Result<Inode> {
        match self.read(Item::Inode(id))? {
            Some(inode) if self.holds(&inode)? => Ok(inode),
            _ => Err(not_found(format_args!("inode {id}"))),
        }
    }

    pub fn directory(self, id: u64) -> Result<Inode> {
        let inode = self.inode(id)?;
        require!(is_directory(&inode), NotDirectory, "inode {id} is a file");
        Ok(inode)
    }

    pub fn lookup(self, place: &Place) -> Result<Inode> {
        let Place { parent, name } = place;
        let missing =
            || not_found(format_args!("\"{}\" in directory {parent}", name.escape_ascii()));
        self.occupant(place)?.ok_or_else(missing)
    }

    /// Returns the inode at a place, if there is one. Fails if the name or the parent is invalid.
    pub(super) fn occupant(self, Place { parent, name }: &Place) -> Result<Option<Inode>> {
        require!(
            name.len() <= MAX_NAME_BYTES,
            Invalid,
            "a name has at most {MAX_NAME_BYTES} bytes"
        );
        let is_valid =
            !matches!(&name[..], b"" | b"." | b"..") && !name.iter().any(|b| b"/\0".contains(b));
        require!(is_valid, Invalid, "a name cannot be empty, . or .., nor hold / or NUL");
        self.directory(*parent)?;
        let entry: Option<DirEntry> = self.read(Item::Entry(*parent, name))?;
        entry.map(|entry| self.linked(entry.id)).transpose()
    }

    pub fn read_dir(self, request: &ReadDirRequest, with_inodes: bool) -> Result<ReadDirResponse> {
        let (directory, limit) = (request.directory, page_size(request.limit, PAGE_ENTRIES));
        self.directory(directory)?;
        let from = [&request.after[..], &[0]].concat();
        let entries = |version| Prefix::new(self.layout.key(version, Item::Entry(directory, b"")));
        let live = entries(LIVE);
        let found = match self.snapshot {
            None => self.keys.scan(&live, &from, limit + 1)?,
            Some(snapshot) => self.overlay(&live, &entries(snapshot.id), from, limit + 1)?,
        };
        let (more, mut entries) = (found.len() > limit, Vec::with_capacity(found.len()));
        for (name, value) in found.into_iter().take(limit) {
            let entry: DirEntry = decode(&live, value)?;
            let inode = with_inodes.then(|| self.linked(entry.id)).transpose()?;
            entries.push(DirEntry { name, inode, ..entry });
        }
        Ok(ReadDirResponse { header: None, entries, more })
    }

    /// Returns at least the first `wanted` entries of a snapshot's directory, by merging the live
    /// entries with the snapshot's copies.
    fn overlay(
        self,
        live: &Prefix,
        copies: &Prefix,
        mut from: Vec<u8>,
        wanted: usize,
    ) -> Result<Vec<(Bytes, Bytes)>> {
        let mut found = Vec::new();
        loop {
            let layers =
                [self.keys.scan(live, &from, wanted)?, self.keys.scan(copies, &from, wanted)?];
            // A scan that reached its limit says nothing about later names, so stop at the earlier
            // such end.
            let cut =
                layers.iter().filter_map(|layer| Some(layer.get(wanted - 1)?.0.clone())).min();
            let mut merged = BTreeMap::new();
            merged.extend(layers.into_iter().flatten());
            merged.retain(|name, value| {
                !value.is_empty() && cut.as_ref().is_none_or(|cut| name <= cut)
            });
            found.extend(merged);
            let Some(cut) = cut.filter(|_| found.len() < wanted) else { return Ok(found) };
            self.keys.allow_long_read()?;
            from = [&cut[..], &[0]].concat();
        }
    }

    /// Returns the usage of everything below a directory in the live tree.
    pub fn usage(self, directory: u64) -> Result<Usage> {
        Ok(self.keys.get(&self.layout.usage(directory))?.unwrap_or_default())
    }

    /// Returns a directory, its parent, and so on up to the root.
    pub(super) fn ancestry(self, directory: Option<u64>) -> Result<Vec<u64>> {
        let (mut ancestry, mut next) = (Vec::new(), directory);
        while let Some(id) = next {
            if ancestry.len() == LONGEST_WALK {
                return Err(too_deep());
            }
            ancestry.push(id);
            next = self.linked(id)?.parents.first().copied();
        }
        Ok(ancestry)
    }

    /// Whether an inode is part of the snapshot, judging by its parents as the snapshot has them.
    pub(super) fn holds(self, inode: &Inode) -> Result<bool> {
        let Some(snapshot) = self.snapshot.filter(|snapshot| snapshot.directory != inode.id) else {
            return Ok(true);
        };
        let mut outside = HashSet::new();
        for &parent in inode.parents.iter().filter(|_| inode.id <= snapshot.last_inode) {
            if self.holds_directory(parent, &mut outside)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether a directory is part of the snapshot. `outside` collects the directories visited, so
    /// that the walks from a file's many links do not repeat them.
    pub(super) fn holds_directory(self, mut id: u64, outside: &mut HashSet<u64>) -> Result<bool> {
        let Some(snapshot) = self.snapshot else { return Ok(true) };
        for _ in 0..LONGEST_WALK {
            if id == snapshot.directory || id > snapshot.last_inode || !outside.insert(id) {
                return Ok(id == snapshot.directory);
            }
            let inode: Option<Inode> = self.read(Item::Inode(id))?;
            let Some(parent) = inode.and_then(|inode| inode.parents.first().copied()) else {
                return Ok(false);
            };
            id = parent;
        }
        Err(too_deep())
    }

    /// Returns an inode by an id from another record, so it must exist.
    pub(super) fn linked(self, id: u64) -> Result<Inode> {
        let item = Item::Inode(id);
        self.read(item)?.ok_or_else(|| malformed(&self.layout.key(LIVE, item)))
    }

    fn read<M: prost::Message + Default>(self, item: Item) -> Result<Option<M>> {
        let key = self.layout.key(LIVE, item);
        let value = match self.copy(item)? {
            Some(copy) => Some(copy).filter(|copy| !copy.is_empty()),
            None => self.keys.raw(&key)?,
        };
        value.map(|value| decode(&key, value)).transpose()
    }

    /// Returns the snapshot's own copy of a record, if it has one.
    pub(super) fn copy(self, item: Item) -> Result<Option<Bytes>> {
        self.snapshot
            .map_or(Ok(None), |snapshot| self.keys.raw(&self.layout.key(snapshot.id, item)))
    }
}

pub fn is_directory(inode: &Inode) -> bool {
    inode.r#type() == InodeType::Directory
}

fn too_deep() -> Error {
    let details =
        format!("it is over {LONGEST_WALK} directories deep; move one above it nearer the root");
    reject(Reason::OverLimit, details).into()
}
