//! Inodes, entries and events.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use chainfire_proto::v1::{self, InodeType, fs_event};

use crate::keys::copy;

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Place {
    /// The id of the directory's inode.
    pub parent: u64,
    /// The name. It has 1 to 255 bytes, contains no `/` or NUL, and is neither `.` nor `..`.
    pub name: Bytes,
}

/// A file or a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Inode {
    /// The inode's id, which is never reused within a mount.
    pub id: u64,
    /// Whether the inode is a directory.
    pub is_directory: bool,
    /// The size of a file, or the number of a directory's entries.
    pub size: u64,
    /// The mode, which the server stores but does not interpret.
    pub mode: u32,
    /// The number of the inode's hard links. An inode with none has been removed.
    pub links: u32,
    /// The directory that holds each link. The inode counts against the quotas of the first.
    pub parents: Vec<u64>,
    /// When the inode was created.
    pub created: SystemTime,
    /// When the inode's size or entries last changed, unless an update has set this time since.
    pub modified: SystemTime,
    /// The time of access, which changes only when an update sets it.
    pub accessed: SystemTime,
    /// When any field of the inode last changed.
    pub changed: SystemTime,
}

/// The attributes that an update sets. The default sets none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Attributes {
    size: Option<u64>,
    mode: Option<u32>,
    modified: Option<SystemTime>,
    accessed: Option<SystemTime>,
}

/// One entry of a [`DirPage`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry {
    /// The entry's name.
    pub name: Bytes,
    /// The id of the entry's inode.
    pub id: u64,
    /// Whether that inode is a directory.
    pub is_directory: bool,
    /// The inode itself, which only [`Tree::read_dir_plus`](super::Tree::read_dir_plus) fills in.
    pub inode: Option<Inode>,
}

/// A page of a directory's entries.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirPage {
    /// The entries, in the order of their names.
    pub entries: Vec<DirEntry>,
    /// The name to pass as `after` for the next page, if there is another page.
    pub next: Option<Bytes>,
    /// The revision at which the page was read. A watch can continue from it.
    pub revision: i64,
}

/// A change to a mount.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FsEvent {
    /// What was done to the inode.
    pub kind: FsEventKind,
    /// The inode after the change.
    pub inode: Inode,
    /// The name that the change removed, if any.
    pub from: Option<Place>,
    /// The name that the change added, if any.
    pub to: Option<Place>,
}

/// What was done to an inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum FsEventKind {
    /// The inode was created.
    Created,
    /// The inode's attributes were set.
    Updated,
    /// The inode gained a link.
    Linked,
    /// The inode lost a link.
    Unlinked,
    /// The inode was moved, perhaps into or out of the watched directory.
    Renamed,
}

/// The summary of a mount that [`Client::mounts`](crate::Client::mounts) returns.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MountInfo {
    /// The mount's name.
    pub name: String,
    /// Whether the mount is retired.
    pub is_retired: bool,
    /// For each snapshot, its id and the id of the directory that it was taken of.
    pub snapshots: Vec<(u64, u64)>,
}

impl Place {
    /// Refers to `name` in the directory whose inode is `parent`.
    pub fn new(parent: u64, name: impl AsRef<[u8]>) -> Self {
        Self { parent, name: copy(name) }
    }

    pub(super) fn into_wire(self) -> Option<v1::Place> {
        Some(v1::Place { parent: self.parent, name: self.name })
    }
}

impl Attributes {
    /// Sets the size of a file. This also sets the time of modification, unless that is given.
    pub fn size(self, size: u64) -> Self {
        Self { size: Some(size), ..self }
    }

    /// Sets the mode.
    pub fn mode(self, mode: u32) -> Self {
        Self { mode: Some(mode), ..self }
    }

    /// Sets the time of modification.
    pub fn modified(self, time: SystemTime) -> Self {
        Self { modified: Some(time), ..self }
    }

    /// Sets the time of access.
    pub fn accessed(self, time: SystemTime) -> Self {
        Self { accessed: Some(time), ..self }
    }

    pub(super) fn to_wire(self, mount: String, id: u64) -> v1::UpdateInodeRequest {
        let Self { size, mode, modified, accessed } = self;
        v1::UpdateInodeRequest {
            mount,
            id,
            size,
            mode,
            modified: modified.map(nanos),
            accessed: accessed.map(nanos),
        }
    }
}

impl Inode {
    pub(super) fn from_response(response: v1::InodeResponse) -> Self {
        Self::from_wire(response.inode.unwrap_or_default())
    }

    pub(super) fn from_wire(inode: v1::Inode) -> Self {
        let is_directory = inode.r#type() == InodeType::Directory;
        let v1::Inode {
            id, size, mode, links, created, modified, accessed, changed, parents, ..
        } = inode;
        let [created, modified, accessed, changed] =
            [created, modified, accessed, changed].map(time);
        Self { id, is_directory, size, mode, links, parents, created, modified, accessed, changed }
    }
}

impl DirPage {
    pub(super) fn from_wire(
        v1::ReadDirResponse { header, entries, more }: v1::ReadDirResponse,
    ) -> Self {
        let entries = Vec::from_iter(entries.into_iter().map(|entry| DirEntry {
            is_directory: entry.r#type() == InodeType::Directory,
            name: entry.name,
            id: entry.id,
            inode: entry.inode.map(Inode::from_wire),
        }));
        let next = entries.last().filter(|_| more).map(|last| last.name.clone());
        Self { entries, next, revision: header.unwrap_or_default().revision }
    }
}

impl FsEvent {
    pub(super) fn from_wire(event: v1::FsEvent) -> Self {
        let kind = match event.kind() {
            fs_event::Kind::Created => FsEventKind::Created,
            fs_event::Kind::Linked => FsEventKind::Linked,
            fs_event::Kind::Unlinked => FsEventKind::Unlinked,
            fs_event::Kind::Renamed => FsEventKind::Renamed,
            fs_event::Kind::Updated | fs_event::Kind::Unspecified => FsEventKind::Updated,
        };
        let [from, to] = [event.from, event.to]
            .map(|place| place.map(|v1::Place { parent, name }| Place { parent, name }));
        Self { kind, inode: Inode::from_wire(event.inode.unwrap_or_default()), from, to }
    }
}

impl MountInfo {
    pub(super) fn from_wire(mount: v1::Mount) -> Self {
        let snapshots =
            mount.snapshots.iter().map(|snapshot| (snapshot.id, snapshot.directory)).collect();
        Self { name: mount.name, is_retired: mount.retired, snapshots }
    }
}

fn time(nanos: i64) -> SystemTime {
    let distance = Duration::from_nanos(nanos.unsigned_abs());
    if nanos < 0 { SystemTime::UNIX_EPOCH - distance } else { SystemTime::UNIX_EPOCH + distance }
}

/// Converts to nanoseconds since 1970. A time before 1678 or after 2262 is clamped to that range.
fn nanos(time: SystemTime) -> i64 {
    let clamped = |distance: Duration| i64::try_from(distance.as_nanos()).unwrap_or(i64::MAX);
    time.duration_since(SystemTime::UNIX_EPOCH)
        .map_or_else(|before| -clamped(before.duration()), clamped)
}
