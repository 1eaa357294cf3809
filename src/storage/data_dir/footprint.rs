//! Measures the disk space that a member's files use, and the space that remains for them.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

/// Measures the directories that hold a member's data, and remembers the last result.
#[derive(Default)]
pub struct Footprint {
    backend: PathBuf,
    log: PathBuf,
    last: Mutex<DiskUse>,
}

#[derive(Clone, Copy, Default)]
pub struct DiskUse {
    pub backend: FolderUse,
    pub log: FolderUse,
}

/// The disk usage of one directory, in bytes.
#[derive(Clone, Copy, Default)]
pub struct FolderUse {
    /// The space that the files take on disk. A sparse file takes less than its length.
    pub used: u64,
    /// The free space of the directory's file system, if that reports it.
    pub free: Option<u64>,
}

impl Footprint {
    pub(super) fn new(backend: PathBuf, log: PathBuf) -> Self {
        Self { backend, log, last: Mutex::default() }
    }

    /// Measures both directories. This blocks on the disk.
    pub fn measure(&self) -> DiskUse {
        let now = DiskUse { backend: FolderUse::of(&self.backend), log: FolderUse::of(&self.log) };
        *self.last.lock() = now;
        now
    }

    /// Returns the last measurement, without blocking.
    pub fn last_measured(&self) -> DiskUse {
        *self.last.lock()
    }
}

impl DiskUse {
    pub fn used(&self) -> u64 {
        self.backend.used + self.log.used
    }

    /// Returns the free space. If the log has its own disk, this is the smaller of the two amounts.
    pub fn free(&self) -> Option<u64> {
        self.backend.free.into_iter().chain(self.log.free).min()
    }
}

impl FolderUse {
    fn of(folder: &Path) -> Self {
        let space = rustix::fs::statvfs(folder).ok().filter(|space| space.f_blocks > 0);
        Self {
            used: bytes_in(folder),
            free: space.map(|space| space.f_bavail.saturating_mul(space.f_frsize)),
        }
    }
}

/// Returns the disk space that a directory uses, without the files that an adoption has moved
/// aside.
fn bytes_in(folder: &Path) -> u64 {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let sizes = entries.filter(|entry| entry.file_name() != "etcd").filter_map(|entry| {
        let found = entry.metadata().ok()?;
        Some(if found.is_dir() { bytes_in(&entry.path()) } else { found.blocks() * 512 })
    });
    sizes.sum()
}
