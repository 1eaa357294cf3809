//! Measuring a member's files, and the space that is left for them.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

/// The folders that hold a member's data.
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

/// In bytes.
#[derive(Clone, Copy, Default)]
pub struct FolderUse {
    /// What the files take on disk, which for a sparse one is less than its length.
    pub used: u64,
    /// What its file system has left, if it tells.
    pub free: Option<u64>,
}

impl Footprint {
    pub(super) fn new(backend: PathBuf, log: PathBuf) -> Self {
        Self { backend, log, last: Mutex::default() }
    }

    /// Waits for the disk.
    pub fn measure(&self) -> DiskUse {
        let now = DiskUse { backend: FolderUse::of(&self.backend), log: FolderUse::of(&self.log) };
        *self.last.lock() = now;
        now
    }

    /// The last measurement, for a thread that must not wait.
    pub fn last_measured(&self) -> DiskUse {
        *self.last.lock()
    }
}

impl DiskUse {
    pub fn used(&self) -> u64 {
        self.backend.used + self.log.used
    }

    /// The lesser, if the log has a disk of its own.
    pub fn free(&self) -> Option<u64> {
        self.backend.free.into_iter().chain(self.log.free).min()
    }
}

impl FolderUse {
    fn of(folder: &Path) -> Self {
        let space = rustix::fs::statvfs(folder).ok().filter(|space| space.f_blocks > 0);
        Self {
            used: bytes_in(folder),
            free: space.map(|it| it.f_bavail.saturating_mul(it.f_frsize)),
        }
    }
}

/// Leaves out the files that an adoption has moved aside.
fn bytes_in(folder: &Path) -> u64 {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let sizes = entries.filter(|entry| entry.file_name() != "etcd").filter_map(|entry| {
        let found = entry.metadata().ok()?;
        Some(if found.is_dir() { bytes_in(&entry.path()) } else { found.blocks() * 512 })
    });
    sizes.sum()
}
