//! A backend that fails when told to.

use std::io;
use std::path::Path;
use std::sync::Arc;

use crate::storage::StateFiles;
use crate::storage::backend::{Batch, Memory, Snapshot, StorageBackend, Store};
use crate::storage::disk::memory::FaultInjector;

/// Every change is atomic and durable, as an engine promises. One that fails may have been made.
struct Faulty<T> {
    inner: T,
    injector: FaultInjector,
}

pub fn state_files(memory: &Memory, injector: &FaultInjector) -> StateFiles {
    StateFiles::new(
        Arc::new(Faulty { inner: memory.clone(), injector: injector.clone() }),
        "".into(),
    )
}

impl StorageBackend for Faulty<Memory> {
    fn name(&self) -> &str {
        self.inner.name()
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn Store>> {
        self.injector.guard(|| self.inner.create(path))??;
        self.open(path)
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn Store>> {
        Ok(Box::new(Faulty { inner: self.inner.open(path)?, injector: self.injector.clone() }))
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        self.inner.list(folder)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.injector.guard(|| self.inner.rename(from, to))?
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.inner.remove(path)
    }
}

impl Store for Faulty<Box<dyn Store>> {
    fn commit(&mut self, batch: &Batch) -> io::Result<()> {
        self.injector.guard(|| self.inner.commit(batch))?
    }

    fn snapshot(&self) -> io::Result<Box<dyn Snapshot>> {
        self.inner.snapshot()
    }
}
