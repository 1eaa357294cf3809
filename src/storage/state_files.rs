//! The live backend's file, and the files that are built to replace it.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::backend::{Backend, StorageBackend};
use super::error::Context;
use super::pending_file::PendingFile;
use super::{Error, Result};

pub(super) const LIVE: &str = "live.db";

/// The directory of the live backend, and of any backend that may replace it.
///
/// A replacement is built as a [`Scratch`] and then renamed over the live file, so a crash leaves
/// one or the other complete.
#[derive(Clone)]
pub struct StateFiles {
    kind: Arc<dyn StorageBackend>,
    folder: PathBuf,
}

impl StateFiles {
    pub fn new(kind: Arc<dyn StorageBackend>, folder: PathBuf) -> Self {
        Self { kind, folder }
    }

    pub(super) fn directory(&self) -> &Path {
        &self.folder
    }

    pub fn open_live(&self) -> Result<Backend> {
        Backend::open(self.kind.clone(), &self.folder.join(LIVE))
    }

    /// Opens the received Raft snapshot at `index`. It exists only if a crash came after the
    /// snapshot was logged and before it was installed.
    pub fn open_snapshot(&self, index: u64) -> Result<Option<Scratch>> {
        let name = snapshot_name(index);
        let open = || Backend::open(self.kind.clone(), &self.folder.join(&name));
        let engine = self.list()?.contains(&name).then(open).transpose()?;
        Ok(engine.map(|engine| Scratch { engine: Some(engine), files: self.clone(), kept: true }))
    }

    /// Creates an empty backend beside the live one. Only one may exist for each `purpose` at a
    /// time.
    pub fn scratch(&self, purpose: &str) -> Result<Scratch> {
        let path = self.folder.join(format!("{purpose}.tmp"));
        let engine = Backend::create(self.kind.clone(), &path)
            .inspect_err(|_| self.remove_quietly(&path))?;
        Ok(Scratch { engine: Some(engine), files: self.clone(), kept: false })
    }

    /// Creates a temporary file beside the backend, for a snapshot in another format.
    pub fn spool(&self) -> Result<PendingFile> {
        PendingFile::create(&self.folder.join("incoming"), ".part")
    }

    /// Removes the temporary files and snapshots that interrupted work left behind. No [`Scratch`]
    /// may be in use.
    pub fn sweep(&self) -> Result<()> {
        for name in self.list()? {
            if name.ends_with(".tmp") || name.ends_with(".snapshot") {
                let path = self.folder.join(name);
                self.kind.remove(&path).io_context("remove", &path)?;
            }
        }
        Ok(())
    }

    fn list(&self) -> Result<Vec<String>> {
        self.kind.list(&self.folder).io_context("list", self.directory())
    }

    /// Removes a backend and ignores a failure, because the next start removes whatever remains.
    fn remove_quietly(&self, path: &Path) {
        let _ = self.kind.remove(path);
    }
}

/// A backend that is not live yet. Dropping it removes its file, unless [`keep`](Self::keep) was
/// called.
pub struct Scratch {
    engine: Option<Backend>,
    files: StateFiles,
    kept: bool,
}

impl Scratch {
    pub fn engine(&mut self) -> &mut Backend {
        self.engine.as_mut().expect("it is taken only by `into_live`")
    }

    /// Renames the file to the name under which a restart looks for the Raft snapshot at `index`.
    pub fn name_as_snapshot(&mut self, index: u64) -> Result<()> {
        let path = self.files.folder.join(snapshot_name(index));
        self.engine().rename(&path)
    }

    /// Returns an error that reports this file as damaged.
    pub fn damaged(&mut self, detail: &str) -> Error {
        Error::damaged(self.engine().path(), detail)
    }

    /// Keeps the file when this value is dropped. It must be called before the log depends on the
    /// file.
    pub fn keep(&mut self) {
        self.kept = true;
    }

    /// Atomically replaces the live backend's file.
    pub fn into_live(mut self) -> Result<Backend> {
        let path = self.files.folder.join(LIVE);
        self.engine().rename(&path)?;
        Ok(self.engine.take().expect("it was just used"))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if let Some(engine) = self.engine.take().filter(|_| !self.kept) {
            self.files.remove_quietly(engine.path());
            engine.retire();
        }
    }
}

fn snapshot_name(index: u64) -> String {
    format!("{index:016x}.snapshot")
}
