//! The file operations that the log needs, behind traits so that tests can crash and damage a disk.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::{Durability, files};

#[cfg(any(test, fuzzing))]
pub mod memory;

const READ_BUFFER_BYTES: usize = 64 << 10;

/// One directory of files.
pub trait Disk: Send + Sync {
    /// Returns the directory's path, for error messages.
    fn path(&self) -> &Path;
    /// Returns the names of the files, sorted.
    fn list(&self) -> io::Result<Vec<String>>;
    /// Reads a file from its start, up to `limit` bytes.
    fn read(&self, name: &str, limit: u64) -> io::Result<Vec<u8>>;
    /// Opens a file for sequential reading from `offset`.
    fn read_from(&self, name: &str, offset: u64) -> io::Result<Box<dyn Read>>;
    /// Creates a file durably. After a crash, the file is either complete or absent.
    fn create(&self, name: &str, content: &[u8]) -> io::Result<()>;
    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>>;
    /// Removes a file durably.
    fn remove(&self, name: &str) -> io::Result<()>;
}

/// A file open for writing. Until a sync, a crash may keep or lose each written sector.
pub trait DiskFile: Send {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Extends the file with zeros, so that later syncs do not have to record a change of size.
    fn preallocate(&mut self, length: u64) -> io::Result<()>;
    fn truncate(&mut self, length: u64) -> io::Result<()>;
    fn sync(&mut self) -> io::Result<()>;
}

/// A directory of the real file system.
pub struct Directory {
    pub path: PathBuf,
    pub durability: Durability,
}

impl Disk for Directory {
    fn path(&self) -> &Path {
        &self.path
    }

    fn list(&self) -> io::Result<Vec<String>> {
        files::list(&self.path)
    }

    fn read(&self, name: &str, limit: u64) -> io::Result<Vec<u8>> {
        let file = File::open(self.path.join(name))?;
        let mut content = vec![0; file.metadata()?.len().min(limit) as usize];
        file.read_exact_at(&mut content, 0)?;
        Ok(content)
    }

    fn read_from(&self, name: &str, offset: u64) -> io::Result<Box<dyn Read>> {
        let mut file = File::open(self.path.join(name))?;
        file.seek(SeekFrom::Start(offset))?;
        Ok(Box::new(BufReader::with_capacity(READ_BUFFER_BYTES, file)))
    }

    fn create(&self, name: &str, content: &[u8]) -> io::Result<()> {
        files::write_atomically(&self.path.join(name), content)
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let file = OpenOptions::new().write(true).open(self.path.join(name))?;
        Ok(Box::new(RealFile { file, durability: self.durability }))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))?;
        files::sync_directory(&self.path)
    }
}

struct RealFile {
    file: File,
    durability: Durability,
}

impl DiskFile for RealFile {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)
    }

    fn preallocate(&mut self, length: u64) -> io::Result<()> {
        match fallocate(&self.file, FallocateFlags::empty(), 0, length) {
            // Preallocation only improves speed. If the disk is full, the write itself reports
            // that.
            Err(Errno::OPNOTSUPP | Errno::NOSPC | Errno::INTR) => Ok(()),
            result => Ok(result?),
        }
    }

    fn truncate(&mut self, length: u64) -> io::Result<()> {
        self.file.set_len(length)
    }

    fn sync(&mut self) -> io::Result<()> {
        match self.durability {
            Durability::Synced => self.file.sync_data(),
            Durability::Unsynced => Ok(()),
        }
    }
}
