//! Holds the rows that the backend has overwritten or deleted, and that a reader still needs.
//!
//! The first few rows stay in memory. The rest go to an unlinked file, which is never synced. Its
//! space is freed when its last reader ends, or when the process does.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use crate::storage::files;

const MEMORY_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Spill {
    in_memory: usize,
    file: Option<Arc<File>>,
    file_length: u64,
}

#[derive(Clone)]
pub enum SavedRow {
    Memory(Bytes),
    File { file: Arc<File>, offset: u64, length: usize },
}

impl Spill {
    /// Saves a row. If that needs a file, it is created in the same directory as `backend`.
    pub fn save(&mut self, row: Bytes, backend: &Path) -> io::Result<SavedRow> {
        if self.in_memory + row.len() <= MEMORY_BYTES {
            self.in_memory += row.len();
            return Ok(SavedRow::Memory(row));
        }
        let file = match &self.file {
            Some(file) => file,
            None => {
                // If a crash leaves the name behind, the next start removes it.
                let path = backend.with_file_name("spill.tmp");
                let file = files::create_file(&path)?;
                fs::remove_file(&path)?;
                self.file.insert(Arc::new(file))
            }
        };
        let offset = self.file_length;
        file.write_all_at(&row, offset)?;
        self.file_length += row.len() as u64;
        Ok(SavedRow::File { file: file.clone(), offset, length: row.len() })
    }
}

impl SavedRow {
    pub fn read(&self) -> io::Result<Bytes> {
        match self {
            Self::Memory(row) => Ok(row.clone()),
            Self::File { file, offset, length } => {
                let mut row = vec![0; *length];
                file.read_exact_at(&mut row, *offset).map(|()| row.into())
            }
        }
    }
}
