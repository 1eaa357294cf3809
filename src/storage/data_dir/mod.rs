//! The data directory: its layout, its lock, and the identity of the member that owns it.
//!
//! At most one process uses a directory at a time. A new member is never created over files that
//! may be another member's data, and a creation that is interrupted is either discarded or
//! completed at the next start.

mod create;
mod footprint;
mod rollback;

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use chainfire_proto::internal::{DirectoryHeader, Identity};
use tracing::warn;

pub use self::footprint::{DiskUse, Footprint};
use super::backend::{self, Redb, StorageBackend};
use super::disk::{Directory, Disk};
use super::envelope::{self, Magic};
use super::error::Context;
use super::state_files::{LIVE, StateFiles};
use super::wal::{self, Replay};
use super::{Durability, Error, Result, files};

const MAGIC: &Magic = b"chainfire member";
const IDENTITY: &str = "identity";
/// A file that exists while a member is being created. Until the marker exists too, the member has
/// never served.
const INCOMPLETE: &str = "incomplete";
/// The name of the marker file, which keeps etcd from starting in this directory.
///
/// etcd would treat a directory without its log as a new one, and serve an empty store from it.
/// This is the name of etcd's first segment, and etcd refuses to start when it cannot parse the
/// file.
const ETCD_MARKER: &str = "0000000000000000-0000000000000000.wal";
const ETCD_MARKER_TEXT: &[u8] =
    b"This is a Chainfire data directory. This file stops etcd from starting in it.\n";

/// What a data directory holds.
pub enum DirContents {
    Empty,
    /// The directory holds an etcd member's data, which can be adopted.
    Etcd,
    Member(Identity),
}

/// A data directory, which is locked against other processes until this value is dropped.
///
/// After [`lock`](Self::lock), the caller checks the [`contents`](Self::contents). It then either
/// [creates](Self::create) a member, or opens the existing one through
/// [`state_files`](Self::state_files) and [`read_log`](Self::read_log).
pub struct DataDir {
    root: PathBuf,
    member: PathBuf,
    wal: PathBuf,
    durability: Durability,
    backend: Arc<dyn StorageBackend>,
    locks: Vec<(PathBuf, File)>,
}

impl DataDir {
    /// Locks the parts of the directory that exist, and creates nothing. Without a `backend`, the
    /// engine is the one that the directory names, or redb for a new member.
    pub fn lock(
        root: &Path,
        wal: Option<&Path>,
        durability: Durability,
        backend: Option<Arc<dyn StorageBackend>>,
    ) -> Result<Self> {
        let member = root.join("member");
        let wal = wal.map_or_else(|| member.join("wal"), Path::to_owned);
        let backend = match backend {
            Some(chosen) => chosen,
            None => {
                let name = read_header(&member).map(|header| header.backend).unwrap_or_default();
                backend::built_in(&name, durability)?.unwrap_or_else(|| Arc::new(Redb(durability)))
            }
        };
        let mut directory =
            Self { root: root.to_owned(), member, wal, durability, backend, locks: vec![] };
        directory.take_locks()?;
        Ok(directory)
    }

    /// Whether the directory at `root` is a Chainfire member's. Unlike [`Self::contents`], this
    /// needs no lock.
    pub fn has_member(root: &Path) -> bool {
        root.join("member").join(IDENTITY).exists()
    }

    pub fn contents(&self) -> Result<DirContents> {
        let names = list(&self.member)?;
        let has = |name: &str| names.iter().any(|found| found == name);
        if has(INCOMPLETE) && !self.has_marker() {
            return Ok(if self.has_etcd_files()? { DirContents::Etcd } else { DirContents::Empty });
        }
        if !has(IDENTITY) {
            return self.contents_without_identity(&names);
        }
        let DirectoryHeader { identity, backend } = read_header(&self.member)?;
        if backend != self.backend.name() {
            let (path, chosen) = (self.root.clone(), self.backend.name().to_owned());
            return Err(Error::OtherBackend { path, backend, chosen });
        }
        let no_member = || Error::damaged(&self.member.join(IDENTITY), "it names no member");
        identity.map(DirContents::Member).ok_or_else(no_member)
    }

    /// Reads the log entries after `applied`, and up to `spare` entries before it.
    pub fn read_log(&self, identity: Identity, applied: u64, spare: u64) -> Result<Replay> {
        Replay::read(Box::new(self.log_disk()), identity, applied, spare)
    }

    pub fn read_whole_log(&self, identity: Identity) -> Result<Vec<wal::Log>> {
        wal::read_all(&self.log_disk(), identity)
    }

    pub fn state_files(&self) -> StateFiles {
        StateFiles::new(self.backend.clone(), self.member.join("state"))
    }

    /// Returns `member/snap`, the directory of etcd's database.
    pub fn etcd_snapshots(&self) -> PathBuf {
        self.member.join("snap")
    }

    /// Makes sure that `member/snap` exists, even if it is empty. Without it, OpenShift's start
    /// script concludes that the member's data is lost. The member itself does not need it, so a
    /// failure is only logged.
    pub fn mark_as_used(&self) {
        if let Err(error) = files::create_directory(&self.etcd_snapshots()) {
            warn!(%error, folder = %self.etcd_snapshots().display(), "cannot create a folder");
        }
    }

    /// Returns the file that exists while the member's data is known to differ from etcd's.
    pub fn divergence_marker(&self) -> PathBuf {
        self.member.join("diverged")
    }

    pub fn log_folder(&self) -> &Path {
        &self.wal
    }

    pub fn footprint(&self) -> Footprint {
        Footprint::new(self.state_files().directory().to_owned(), self.wal.clone())
    }

    fn log_disk(&self) -> Directory {
        Directory { path: self.wal.clone(), durability: self.durability }
    }

    /// Classifies a directory that has no identity file. It fails for anything that may be an old
    /// member's data, so that no new member is created over it.
    fn contents_without_identity(&self, names: &[String]) -> Result<DirContents> {
        if self.member.join("state").join(LIVE).exists() {
            Err(Error::damaged(&self.member, "its identity file is missing"))
        } else if list(&self.wal)?.iter().any(|name| wal::segment_sequence(name).is_some()) {
            Err(Error::foreign(&self.wal, "it holds a log, but the data directory has no state"))
        } else if self.has_etcd_files()? {
            Ok(DirContents::Etcd)
        } else if let Some(name) = names.iter().find(|name| *name != "lost+found") {
            Err(Error::foreign(&self.member, format!("it holds {name:?}, and no identity file")))
        } else {
            Ok(DirContents::Empty)
        }
    }

    fn has_marker(&self) -> bool {
        self.log_disk().read(ETCD_MARKER, 512).is_ok_and(|text| text == ETCD_MARKER_TEXT)
    }

    fn has_etcd_files(&self) -> Result<bool> {
        let has_log = list(&self.wal)?.iter().any(|name| name.ends_with(".wal"));
        Ok(has_log || self.etcd_snapshots().join("db").exists())
    }

    fn take_locks(&mut self) -> Result<()> {
        for path in [&self.root, &self.wal] {
            let real = match path.canonicalize() {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                real => real.io_context("open", path)?,
            };
            if !real.is_dir() {
                return Err(io::Error::from(io::ErrorKind::NotADirectory)).io_context("use", path);
            }
            if self.locks.iter().any(|(locked, _)| *locked == real) {
                continue;
            }
            let directory = File::open(path).io_context("open", path)?;
            match directory.try_lock() {
                Ok(()) => self.locks.push((real, directory)),
                Err(TryLockError::WouldBlock) => return Err(Error::Locked { path: path.clone() }),
                Err(TryLockError::Error(error)) => return Err(error).io_context("lock", path),
            }
        }
        Ok(())
    }
}

fn read_header(member: &Path) -> Result<DirectoryHeader> {
    let path = member.join(IDENTITY);
    envelope::open(MAGIC, &fs::read(&path).io_context("read", &path)?, &path)
}

fn list(directory: &Path) -> Result<Vec<String>> {
    files::list(directory).io_context("list", directory)
}
