//! A file that appears at its destination only once it is complete.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, linkat};

use super::{Context, Result, files};

/// A file that is being written, and that [`persist`](Self::persist) moves to its destination.
///
/// Where the file system allows it, the file has no name until then, so not even a killed process
/// leaves it behind. Elsewhere it has a temporary name, and is removed when this value is dropped.
pub struct PendingFile {
    file: File,
    /// The path at which the file can be opened: `temporary`, or its descriptor's link in `/proc`.
    path: PathBuf,
    temporary: PathBuf,
    destination: PathBuf,
}

impl PendingFile {
    /// Creates an empty file beside `destination`. Its temporary name ends with `suffix`.
    pub fn create(destination: &Path, suffix: &str) -> Result<Self> {
        // A rename would replace a device or a pipe, and would fail late on a directory.
        if destination.metadata().is_ok_and(|found| !found.is_file()) {
            return Err(io::Error::other("it is not a regular file"))
                .io_context("replace", destination);
        }
        let mut temporary = destination.to_owned();
        temporary.as_mut_os_string().push(suffix);
        let (file, path) = match create_unnamed(files::parent(destination)) {
            Some(unnamed) => unnamed,
            None => (
                files::create_file(&temporary).io_context("create", destination)?,
                temporary.clone(),
            ),
        };
        Ok(Self { file, path, temporary, destination: destination.to_owned() })
    }

    pub fn file(&self) -> &File {
        &self.file
    }

    /// Returns a path at which this process can read what has been written.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn destination(&self) -> &Path {
        &self.destination
    }

    /// Syncs the file, and atomically replaces the destination with it.
    pub fn persist(self) -> Result<()> {
        self.file.sync_all().io_context("write", &self.destination)?;
        let rename = || {
            if self.path != self.temporary {
                // A link cannot replace a file, so it cannot go straight to the destination.
                let _ = fs::remove_file(&self.temporary);
                linkat(CWD, &self.path, CWD, &self.temporary, AtFlags::SYMLINK_FOLLOW)?;
                self.file.sync_all()?;
            }
            files::rename(&self.temporary, &self.destination)
        };
        rename().io_context("create", &self.destination)
    }
}

impl Drop for PendingFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.temporary);
    }
}

/// Creates a file with no name, and returns it with its link in `/proc`.
fn create_unnamed(directory: &Path) -> Option<(File, PathBuf)> {
    let file = open_unnamed(directory)?;
    let link = PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd()));
    link.exists().then_some((file, link))
}

#[cfg(target_os = "linux")]
fn open_unnamed(directory: &Path) -> Option<File> {
    use rustix::fs::{Mode, OFlags, open};

    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    open(directory, flags, Mode::RUSR | Mode::WUSR).ok().map(File::from)
}

#[cfg(not(target_os = "linux"))]
fn open_unnamed(_directory: &Path) -> Option<File> {
    None
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn the_destination_is_replaced_only_by_a_persisted_file() {
        let folder = tempfile::tempdir().unwrap();
        let destination = folder.path().join("file");
        fs::write(&destination, "old").unwrap();
        for (is_persisted, content) in [(false, "old"), (true, "new")] {
            fs::write(folder.path().join("file.part"), "from a killed process").unwrap();
            let pending = PendingFile::create(&destination, ".part").unwrap();
            pending.file().write_all(b"new").unwrap();
            assert_eq!(fs::read_to_string(pending.path()).unwrap(), "new");
            if is_persisted {
                pending.persist().unwrap()
            } else {
                drop(pending)
            }
            assert_eq!(fs::read_to_string(&destination).unwrap(), content);
            assert_eq!(files::list(folder.path()).unwrap(), ["file"]);
        }
    }

    #[test]
    fn a_destination_that_cannot_be_written_is_refused_at_once() {
        let folder = tempfile::tempdir().unwrap();
        for (destination, cause) in [
            (folder.path().to_owned(), "not a regular file"),
            (folder.path().join("missing/file"), "No such file"),
        ] {
            let error = PendingFile::create(&destination, ".part").err().unwrap().to_string();
            assert!(error.contains(cause), "{error}");
        }
    }
}
