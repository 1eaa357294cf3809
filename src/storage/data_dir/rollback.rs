//! Returns a member's directory to etcd.
//!
//! The marker file has the name of etcd's first segment, so renaming etcd's log over it is the commit
//! point. Before it, Chainfire can still start. After it, only etcd can, and Chainfire's files count
//! as those of an interrupted adoption.

use std::fs;
use std::os::unix::fs::{MetadataExt, lchown};
use std::path::{Path, PathBuf};

use super::create::{create_dir, remove, sync_parent, unless_missing, write};
use super::{DataDir, ETCD_MARKER, ETCD_MARKER_TEXT, INCOMPLETE, list};
use crate::storage::Result;
use crate::storage::error::Context;

impl DataDir {
    /// Returns the folder for etcd's database, without any of the files that etcd had there. Those
    /// have forgotten the votes and the entries since the adoption.
    pub fn clear_etcd_snapshots(&self) -> Result<PathBuf> {
        let folder = create_dir(self.etcd_snapshots())?;
        let is_etcds = |name: &&String| *name == "db" || name.contains(".snap");
        list(&folder)?.iter().filter(is_etcds).try_for_each(|name| remove(&folder.join(name)))?;
        Ok(folder)
    }

    /// Makes `segment` etcd's log, and deletes Chainfire's files. etcd's database must be in place.
    pub fn return_to_etcd(&self, segment: &[u8]) -> Result<()> {
        let (incomplete, log) = (self.member.join(INCOMPLETE), self.wal.join(ETCD_MARKER));
        write(&incomplete, b"")?;
        write(&log, segment)?;
        self.finish_return_to_etcd()
    }

    /// Deletes what Chainfire has left in a directory that is etcd's, after an interrupted rollback
    /// or adoption.
    pub fn finish_return_to_etcd(&self) -> Result<()> {
        let incomplete = self.member.join(INCOMPLETE);
        if !incomplete.exists() {
            return Ok(());
        }
        self.discard_attempt()?;
        for stale in [self.member.join("etcd"), self.wal.join("etcd")] {
            unless_missing(fs::remove_dir_all(&stale)).io_context("remove", &stale)?;
        }
        let default_marker = self.member.join("wal").join(ETCD_MARKER);
        if fs::read(&default_marker).is_ok_and(|content| content == ETCD_MARKER_TEXT) {
            remove(&default_marker)?;
        }
        self.give_to_owner(&self.etcd_snapshots())?;
        self.give_to_owner(&self.wal)?;
        remove(&incomplete)?;
        sync_parent(&incomplete)
    }

    /// Gives a folder and its files to the owner of the member's directory, as whom etcd runs. They
    /// belong to another user only if that is root.
    fn give_to_owner(&self, folder: &Path) -> Result<()> {
        let owner = self.member.metadata().io_context("open", &self.member)?;
        let files = list(folder)?.into_iter().map(|name| folder.join(name));
        for path in files.chain([folder.to_owned()]) {
            let _ = lchown(path, Some(owner.uid()), Some(owner.gid()));
        }
        Ok(())
    }
}
