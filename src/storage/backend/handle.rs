//! Wraps an engine's store and snapshots for the member, so that every row is verified and every
//! error names the file.

use std::cell::RefCell;
use std::fmt::Display;
use std::io;
use std::ops::{Bound, ControlFlow};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use super::batch::{FORMAT_KEY, verify_checksum};
use super::open_readers::OpenReaders;
use super::overlay::Overlay;
use super::{Batch, Snapshot, StorageBackend, Store, Table};
use crate::storage::{Error, FORMAT, Result};

const CHUNK_BYTES: usize = 1 << 20;

/// An open store of any engine, with the readers that were made from it.
///
/// A backend from [`open`](Self::open) must be [accepted](Self::accept) before its first commit.
/// One thread commits, and any thread may use a [`Reader`].
pub struct Backend {
    engine: Arc<dyn StorageBackend>,
    store: Box<dyn Store>,
    path: Arc<Path>,
    readers: RefCell<OpenReaders>,
}

impl Backend {
    pub fn create(kind: Arc<dyn StorageBackend>, path: &Path) -> Result<Self> {
        let store = kind.create(path).map_err(with_path("create", path))?;
        Ok(Self { engine: kind, store, path: path.into(), readers: RefCell::default() })
    }

    pub fn open(kind: Arc<dyn StorageBackend>, path: &Path) -> Result<Self> {
        let store = kind.open(path).map_err(with_path("open", path))?;
        Ok(Self { engine: kind, store, path: path.into(), readers: RefCell::default() })
    }

    #[cfg(any(test, fuzzing))]
    pub fn in_memory() -> Self {
        Self::create(Arc::new(super::Memory::default()), Path::new("memory")).unwrap()
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn max_batch_bytes(&self) -> usize {
        self.store.max_batch_bytes()
    }

    pub fn commit(&mut self, batch: &Batch) -> Result<()> {
        if self.readers.get_mut().lag_too_far() {
            self.rebase_readers()?;
        }
        self.store.commit(batch).map_err(with_path("write", &self.path))?;
        self.readers.get_mut().record(batch);
        Ok(())
    }

    pub fn reader(&self) -> Result<Reader> {
        let snapshot = self.store.snapshot().map_err(with_path("read", &self.path))?;
        Ok(Reader {
            rows: self.readers.borrow_mut().open(snapshot.into()),
            path: self.path.clone(),
        })
    }

    /// Takes over the readers of a backend that has the same rows, so that they do not keep its
    /// file open.
    pub fn take_readers_of(&mut self, original: &mut Self) -> Result<()> {
        self.readers = original.readers.take().into();
        self.rebase_readers()
    }

    fn rebase_readers(&mut self) -> Result<()> {
        let latest = self.store.snapshot();
        let rebased =
            latest.and_then(|latest| self.readers.get_mut().rebase(&latest.into(), &self.path));
        rebased.map_err(with_path("read", &self.path))
    }

    pub fn accept(&self) -> Result<()> {
        self.store.accept().map_err(with_path("write", &self.path))
    }

    pub fn verify(&mut self) -> Result<()> {
        self.store.verify().map_err(with_path("read", &self.path))
    }

    pub fn rename(&mut self, to: &Path) -> Result<()> {
        self.engine.rename(&self.path, to).map_err(with_path("rename", &self.path))?;
        self.path = to.into();
        Ok(())
    }

    pub fn retire(self) {
        self.store.retire();
    }
}

/// A view of the tables at one moment, which later commits do not change. A reader may live for
/// long, at the cost of one copy of each row that changes meanwhile.
#[derive(Clone)]
pub struct Reader {
    pub(super) rows: Arc<Overlay>,
    path: Arc<Path>,
}

impl Reader {
    pub fn check_format(&self) -> Result<()> {
        let row = self.get(Table::Meta, FORMAT_KEY)?;
        match row.and_then(|row| Some(u32::from_le_bytes(row[..].try_into().ok()?))) {
            Some(FORMAT) => Ok(()),
            Some(found) => Err(Error::UnknownFormat { path: self.path.to_path_buf(), found }),
            None => Err(self.damaged("it has no format version")),
        }
    }

    pub fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>> {
        let row = self.rows.get(table, key).map_err(with_path("read", &self.path))?;
        let Some(mut row) = row else { return Ok(None) };
        let length = self.check(table, key, &row)?.len();
        row.truncate(length);
        Ok(Some(row))
    }

    /// Visits a whole table in key order. The rows are copied out a chunk at a time, so a slow
    /// `visit` delays no commit.
    pub fn for_each(
        &self,
        table: Table,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let (mut chunk, mut lengths, mut after) = (Vec::new(), Vec::new(), None::<Vec<u8>>);
        loop {
            let (from, mut stopped_at) =
                (after.as_deref().map_or(Bound::Unbounded, Bound::Excluded), None);
            self.scan(table, from, |key, value, _| {
                chunk.extend_from_slice(key);
                chunk.extend_from_slice(value);
                lengths.push((key.len(), value.len()));
                if chunk.len() < CHUNK_BYTES {
                    return Ok(ControlFlow::Continue(()));
                }
                stopped_at = Some(key.to_vec());
                Ok(ControlFlow::Break(()))
            })?;
            let mut rest = &chunk[..];
            for (key_length, value_length) in lengths.drain(..) {
                let row;
                (row, rest) = rest.split_at(key_length + value_length);
                visit(&row[..key_length], &row[key_length..])?;
            }
            if stopped_at.is_none() {
                return Ok(());
            }
            after = stopped_at;
            chunk.clear();
        }
    }

    /// Returns an error that reports this backend's file as damaged.
    pub fn damaged(&self, detail: impl Display) -> Error {
        Error::damaged(&self.path, detail)
    }

    /// Calls `visit` with each row's key, value and sealed value. A commit may wait for the scan,
    /// so `visit` must be quick.
    pub(super) fn scan(
        &self,
        table: Table,
        from: Bound<&[u8]>,
        mut visit: impl FnMut(&[u8], &[u8], &[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let mut outcome = Ok(());
        let scanned = self.rows.scan(table, from, &mut |key, sealed| {
            let flow = self.check(table, key, sealed).and_then(|value| visit(key, value, sealed));
            flow.unwrap_or_else(|error| {
                outcome = Err(error);
                ControlFlow::Break(())
            })
        });
        outcome.and(scanned.map_err(with_path("read", &self.path)))
    }

    fn check<'a>(&self, table: Table, key: &[u8], sealed: &'a [u8]) -> Result<&'a [u8]> {
        verify_checksum(table, key, sealed).ok_or_else(|| {
            let row: String = key.iter().take(16).map(|byte| format!("{byte:02x}")).collect();
            self.damaged(format!("row {row} of the {} table fails its checksum", table.name()))
        })
    }
}

fn with_path(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    move |source| match source.kind() {
        io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof => {
            Error::damaged(path, source.to_string().escape_debug())
        }
        _ => Error::Io { action, path: path.to_owned(), source },
    }
}
