//! Creates a member, in an empty directory or beside etcd's files.
//!
//! Writing the marker file is the commit point. Before it, etcd's files are unchanged, etcd may
//! even run again, and the next attempt starts from the beginning. After it, etcd cannot start, and
//! the remaining steps can be repeated after a crash.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use chainfire_proto::internal::{DirectoryHeader, Identity};
use rustix::fs::{Access, access};
use tracing::info;

use super::{
    DataDir, DirContents, ETCD_MARKER, ETCD_MARKER_TEXT, IDENTITY, INCOMPLETE, MAGIC, list,
};
use crate::storage::backend::Backend;
use crate::storage::error::Context;
use crate::storage::wal::{self, Log, Wal};
use crate::storage::{Error, Result, envelope, files};

/// The disk space that an adoption must leave free, because the member stops if it cannot write. It
/// is enough for one segment of the log.
const SPARE_BYTES: u64 = 32 << 20;

impl DataDir {
    /// Creates a member with this log and with the state that `fill` commits. If that fails, the
    /// directory is left as it was.
    pub fn create<T>(
        &mut self,
        identity: Identity,
        log: Log,
        fill: impl FnOnce(&mut Backend) -> Result<T>,
    ) -> Result<T> {
        self.create_and_open(identity, log, fill, |_| Ok(())).map(|(filled, ())| filled)
    }

    /// Works like [`Self::create`], but also calls `open` on the new files before the marker is
    /// written. If `open` fails, the directory is left as it was.
    pub fn create_and_open<T, U, E: From<Error>>(
        &mut self,
        identity: Identity,
        log: Log,
        fill: impl FnOnce(&mut Backend) -> Result<T>,
        open: impl FnOnce(&Self) -> std::result::Result<U, E>,
    ) -> std::result::Result<(T, U), E> {
        let folders =
            [self.root.clone(), self.member.clone(), self.member.join("wal"), self.wal.clone()];
        let new_folders: Vec<_> = folders.iter().filter(|folder| !folder.exists()).collect();
        files::create_directory(&self.root).io_context("create", &self.root)?;
        self.take_locks()?;
        let is_adoption = match self.contents()? {
            // Another process may have created a member while there was no directory to lock.
            DirContents::Member(_) => return Err(Error::Locked { path: self.root.clone() }.into()),
            DirContents::Etcd => self.check_no_earlier_adoption().map(|()| true)?,
            DirContents::Empty => false,
        };
        let attempt = || {
            let filled = self.build(identity, log, fill)?;
            let opened = open(self)?;
            if is_adoption {
                self.prepare_for_marker()?;
            }
            Ok::<_, E>((filled, opened))
        };
        let outcome = attempt().inspect_err(|_| {
            let _ = self.discard_attempt().and_then(|()| remove(&self.member.join(INCOMPLETE)));
            new_folders.into_iter().rev().for_each(|folder| drop(fs::remove_dir(folder)));
        })?;
        write(&self.wal.join(ETCD_MARKER), ETCD_MARKER_TEXT)?;
        self.finish_creation()?;
        Ok(outcome)
    }

    /// Completes a creation that has passed its commit point, by moving etcd's files aside.
    /// Otherwise it does nothing.
    pub fn finish_creation(&self) -> Result<()> {
        let incomplete = self.member.join(INCOMPLETE);
        if !incomplete.exists() || !self.has_marker() {
            return Ok(());
        }
        let default_marker = self.member.join("wal").join(ETCD_MARKER);
        if !default_marker.exists() {
            write(&default_marker, ETCD_MARKER_TEXT)?;
        }
        for name in later_etcd_segments(&self.wal)? {
            move_into(&self.wal.join(name), &create_dir(self.etcd_log_destination()?)?)?;
        }
        // The marker stops etcd wherever its database is, so moving the database is optional. A
        // symbolic link is left in place, because it may be relative. So is a directory that cannot
        // be renamed, such as a mount point.
        let snapshots = self.etcd_snapshots();
        if snapshots.is_dir()
            && !snapshots.is_symlink()
            && let Err(error) =
                create_dir(self.member.join("etcd")).and_then(|to| move_into(&snapshots, &to))
        {
            info!(%error, "etcd's database stays where it is");
        }
        remove(&incomplete)?;
        sync_parent(&incomplete)
    }

    /// Checks, without writing, that an adoption could use the folders that hold etcd's files.
    pub fn check_folders_for_adoption(&self) -> Result<()> {
        [&self.member, &self.wal].into_iter().try_for_each(|folder| check_writable(folder))?;
        self.check_no_earlier_adoption()
    }

    /// Checks, without writing, that an adoption whose state takes `state_bytes` would leave enough
    /// space.
    pub fn check_space_for_adoption(&self, state_bytes: u64) -> Result<()> {
        for (folder, needed) in
            [(&self.member, state_bytes + SPARE_BYTES), (&self.wal, SPARE_BYTES)]
        {
            let free = files::free_bytes(folder).io_context("measure", folder)?;
            if free < needed {
                let reason =
                    format!("the disk of {folder:?} has {free} bytes free, and needs {needed}");
                return Err(Error::Unadoptable { path: self.root.clone(), reason });
            }
        }
        Ok(())
    }

    /// Refuses an adoption if etcd's files from an earlier one are still there. A mix of old and
    /// new files would be useless for going back to etcd.
    fn check_no_earlier_adoption(&self) -> Result<()> {
        let (log, snapshots) = (self.etcd_log_destination()?, self.member.join("etcd/snap"));
        for (path, names) in [(&log, later_etcd_segments(&log)?), (&snapshots, list(&snapshots)?)] {
            if !names.is_empty() {
                let reason = format!(
                    "{path:?} holds etcd's files from an earlier adoption; move them away first"
                );
                return Err(Error::Unadoptable { path: self.root.clone(), reason });
            }
        }
        Ok(())
    }

    /// Checks that the steps after the marker can succeed. It also saves etcd's first segment,
    /// because the marker replaces that file.
    fn prepare_for_marker(&self) -> Result<()> {
        for folder in [self.state_files().directory(), &self.wal] {
            let free = files::free_bytes(folder).io_context("measure", folder)?;
            if free < SPARE_BYTES {
                let reason = format!(
                    "the disk of {folder:?} would have {free} bytes free, and needs {SPARE_BYTES}"
                );
                return Err(Error::Unadoptable { path: self.root.clone(), reason });
            }
        }
        let destination = create_dir(self.etcd_log_destination()?)?;
        check_writable(&destination)?;
        check_writable(&self.member.join("wal"))?;
        let (segment, kept) = (self.wal.join(ETCD_MARKER), destination.join(ETCD_MARKER));
        remove(&kept)?;
        if segment.exists() {
            let copy = |_| files::write_atomically(&kept, &fs::read(&segment)?);
            fs::hard_link(&segment, &kept).or_else(copy).io_context("keep", &segment)?;
        }
        sync_parent(&kept)
    }

    fn build<T>(
        &mut self,
        identity: Identity,
        log: Log,
        fill: impl FnOnce(&mut Backend) -> Result<T>,
    ) -> Result<T> {
        let incomplete = create_dir(self.member.clone())?.join(INCOMPLETE);
        files::create_file(&incomplete).io_context("create", &incomplete)?;
        sync_parent(&incomplete)?;
        create_dir(self.member.join("wal"))?;
        create_dir(self.wal.clone())?;
        self.take_locks()?;
        self.discard_attempt()?;

        let files = self.state_files();
        create_dir(files.directory().to_owned())?;
        let mut backend = files.scratch("first")?;
        let filled = fill(backend.engine())?;
        backend.into_live()?;
        Wal::create(&self.log_disk(), identity, log, rand::random())?;
        let header =
            DirectoryHeader { identity: Some(identity), backend: self.backend.name().into() };
        write(&self.member.join(IDENTITY), &envelope::seal(MAGIC, &header)).map(|()| filled)
    }

    pub(super) fn discard_attempt(&self) -> Result<()> {
        remove(&self.member.join(IDENTITY))?;
        for name in list(&self.wal)?.iter().filter(|name| wal::segment_sequence(name).is_some()) {
            remove(&self.wal.join(name))?;
        }
        let state = self.state_files().directory().to_owned();
        unless_missing(fs::remove_dir_all(&state)).io_context("remove", &state)
    }

    /// Returns the directory to which etcd's segments are moved. It is on the same file system as
    /// they are.
    fn etcd_log_destination(&self) -> Result<PathBuf> {
        let device =
            |path: &Path| path.metadata().map(|found| found.dev()).io_context("open", path);
        // Two mounts can share a device, so the mounts are tested too. Linux refuses a rename
        // between mounts before it looks for the file, so no file has to exist.
        let crosses_mounts = fs::rename(self.wal.join("absent"), self.member.join("absent"))
            .is_err_and(|error| error.kind() == ErrorKind::CrossesDevices);
        let is_separate = self.wal != self.member.join("wal")
            || crosses_mounts
            || device(&self.wal)? != device(&self.member)?;
        Ok(if is_separate { self.wal.join("etcd") } else { self.member.join("etcd/wal") })
    }
}

/// Returns the names of etcd's segments in a directory, except the name that the marker has.
fn later_etcd_segments(folder: &Path) -> Result<Vec<String>> {
    let mut names = list(folder)?;
    names.retain(|name| name.ends_with(".wal") && name != ETCD_MARKER);
    Ok(names)
}

fn check_writable(folder: &Path) -> Result<()> {
    access(folder, Access::WRITE_OK).map_err(io::Error::from).io_context("write to", folder)
}

pub(super) fn create_dir(folder: PathBuf) -> Result<PathBuf> {
    files::create_directory(&folder).io_context("create", &folder).map(|()| folder)
}

pub(super) fn write(path: &Path, content: &[u8]) -> Result<()> {
    files::write_atomically(path, content).io_context("write", path)
}

fn move_into(path: &Path, folder: &Path) -> Result<()> {
    files::rename(path, &folder.join(path.file_name().unwrap_or_default()))
        .io_context("move", path)?;
    sync_parent(path)
}

pub(super) fn remove(path: &Path) -> Result<()> {
    unless_missing(fs::remove_file(path)).io_context("remove", path)
}

pub(super) fn sync_parent(path: &Path) -> Result<()> {
    let folder = path.parent().unwrap_or(path);
    files::sync_directory(folder).io_context("sync", folder)
}

pub(super) fn unless_missing(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
