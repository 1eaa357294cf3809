//! The file under redb, which can be opened without changing it.
//!
//! redb writes as it opens a file: it marks the file as in use, and repairs it after a crash. A
//! member that then refuses its data must leave that data as it was. So writes are held in memory,
//! where reads see them, until the member decides to start.
//!
//! redb also rounds the page of a large value up to a power of two, and fills the rest with zeros.
//! Those zeros are written as a hole in the file, which reads the same and takes no space.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use parking_lot::RwLock;
use redb::{BackendError, StorageBackend};

use crate::storage::Durability;

/// The usual block size of a file system.
const BLOCK_BYTES: usize = 4096;

#[derive(Clone, Debug)]
pub struct HeldFile(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    file: File,
    durability: Durability,
    /// The operations that are being held, or `None` once the file has been released.
    held: RwLock<Option<Vec<Operation>>>,
}

#[derive(Debug)]
enum Operation {
    Write(u64, Vec<u8>),
    SetLength(u64),
    Sync,
}

impl HeldFile {
    pub fn new(file: File, durability: Durability) -> Self {
        Self(Arc::new(Inner { file, durability, held: RwLock::new(Some(Vec::new())) }))
    }

    /// Performs the held operations in order. Later operations go straight to the file.
    pub fn release(&self) -> io::Result<()> {
        let mut held = self.0.held.write();
        for operation in held.iter().flatten() {
            match operation {
                Operation::Write(offset, data) => self.0.file.write_all_at(data, *offset)?,
                Operation::SetLength(length) => self.0.file.set_len(*length)?,
                Operation::Sync => self.sync()?,
            }
        }
        *held = None;
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        match self.0.durability {
            Durability::Synced => self.0.file.sync_data(),
            Durability::Unsynced => Ok(()),
        }
    }

    /// Holds an operation unless the file has been released. If it returns false, the caller
    /// performs the operation.
    fn hold(&self, operation: impl FnOnce() -> Operation) -> bool {
        self.0.held.read().is_some()
            && self.0.held.write().as_mut().map(|held| held.push(operation())).is_some()
    }

    fn length(&self, held: &[Operation]) -> io::Result<u64> {
        let set = held.iter().rev().find_map(|operation| match operation {
            Operation::SetLength(length) => Some(*length),
            _ => None,
        });
        set.map_or_else(|| Ok(self.0.file.metadata()?.len()), Ok)
    }

    fn read_through(&self, held: &[Operation], offset: u64, out: &mut [u8]) -> io::Result<()> {
        let end = offset.saturating_add(out.len() as u64);
        if end > self.length(held)? {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let within = |position: u64| (position.clamp(offset, end) - offset) as usize;
        let (stored, beyond) = out.split_at_mut(within(self.0.file.metadata()?.len()));
        self.0.file.read_exact_at(stored, offset)?;
        beyond.fill(0);
        for operation in held {
            match operation {
                Operation::Write(at, data) => {
                    let overlap = &mut out[within(*at)..within(at + data.len() as u64)];
                    if !overlap.is_empty() {
                        let skipped = offset.saturating_sub(*at) as usize;
                        overlap.copy_from_slice(&data[skipped..skipped + overlap.len()]);
                    }
                }
                Operation::SetLength(length) => out[within(*length)..].fill(0),
                Operation::Sync => {}
            }
        }
        Ok(())
    }
}

impl StorageBackend for HeldFile {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.length(self.0.held.read().as_deref().unwrap_or_default())?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        match self.0.held.read().as_deref() {
            Some(held) => Ok(self.read_through(held, offset, out)?),
            None => Ok(self.0.file.read_exact_at(out, offset)?),
        }
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        if !self.hold(|| Operation::SetLength(length)) {
            self.0.file.set_len(length)?;
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        if !self.hold(|| Operation::Sync) {
            self.sync()?;
        }
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        if !self.hold(|| Operation::Write(offset, data.to_vec())) {
            write_sparsely(&self.0.file, offset, data)?;
        }
        Ok(())
    }
}

/// Writes within the file's length, and leaves any blocks of zeros at the end of `data` as a hole.
fn write_sparsely(file: &File, offset: u64, data: &[u8]) -> io::Result<()> {
    let zeros = data.rchunks_exact(BLOCK_BYTES).take_while(|block| **block == [0; BLOCK_BYTES]);
    let hole = zeros.count() * BLOCK_BYTES;
    let content = &data[..data.len() - hole];
    // Not every file system supports holes. After any failure the zeros are written instead, which
    // reports a real fault.
    let is_punched =
        hole > 0 && punch_hole(file, offset + content.len() as u64, hole as u64).is_ok();
    file.write_all_at(if is_punched { content } else { data }, offset)
}

#[cfg(target_os = "linux")]
fn punch_hole(file: &File, offset: u64, length: u64) -> io::Result<()> {
    use rustix::fs::{FallocateFlags, fallocate};
    Ok(fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, length)?)
}

#[cfg(not(target_os = "linux"))]
fn punch_hole(_: &File, _: u64, _: u64) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn zeros_at_the_end_of_a_write_replace_what_was_there_and_take_no_space() {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(&[7; 1 << 20], 0).unwrap();
        let mut page = vec![0; 1 << 20];
        (page[0], page[100_000]) = (1, 2);
        write_sparsely(&file, 0, &page).unwrap();

        let mut found = vec![9; 1 << 20];
        file.read_exact_at(&mut found, 0).unwrap();
        assert!(found == page);
        assert!(file.metadata().unwrap().blocks() * 512 <= 128 << 10);
    }
}
