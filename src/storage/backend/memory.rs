//! The in-memory storage engine.

use std::collections::BTreeMap;
use std::io;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Batch, Snapshot, StorageBackend, Store, Table, Visitor, Write};

/// A storage engine that keeps its stores in memory, for tests and trial runs.
///
/// Clones share their stores, so a member can be restarted with a clone. Once the last clone is
/// dropped, the member's data directory cannot be opened again.
///
/// A commit copies each table that it changes, so this engine suits only small stores.
#[derive(Clone, Default)]
pub struct Memory(Arc<Mutex<BTreeMap<PathBuf, Shared>>>);

#[derive(Clone, Default)]
struct Shared(Arc<Mutex<Tables>>);

#[derive(Clone, Default)]
struct Tables([Arc<Rows>; Table::ALL.len()]);

type Rows = BTreeMap<Arc<[u8]>, Bytes>;

impl Memory {
    /// Returns an engine with the same stores, which is not affected by renames and removals in
    /// this one.
    #[cfg(test)]
    pub(crate) fn duplicate(&self) -> Self {
        Self(Arc::new(Mutex::new(self.0.lock().clone())))
    }
}

impl StorageBackend for Memory {
    fn name(&self) -> &str {
        "memory"
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn Store>> {
        self.0.lock().insert(path.to_owned(), Shared::default());
        self.open(path)
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn Store>> {
        Ok(Box::new(self.0.lock().get(path).ok_or(io::ErrorKind::NotFound)?.clone()))
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        let stores = self.0.lock();
        let names = stores.keys().filter_map(|path| path.strip_prefix(folder).ok());
        Ok(names.map(|name| name.display().to_string()).collect())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut stores = self.0.lock();
        let store = stores.remove(from).ok_or(io::ErrorKind::NotFound)?;
        stores.insert(to.to_owned(), store);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.0.lock().remove(path).map(drop).ok_or(io::ErrorKind::NotFound.into())
    }
}

impl Store for Shared {
    fn commit(&mut self, batch: &Batch) -> io::Result<()> {
        for (table, rows) in Table::ALL.into_iter().zip(&mut self.0.lock().0) {
            for Write { key, value_with_checksum: sealed } in batch.writes(table) {
                match sealed {
                    Some(sealed) => Arc::make_mut(rows).insert(key[..].into(), sealed.clone()),
                    None => Arc::make_mut(rows).remove(&key[..]),
                };
            }
        }
        Ok(())
    }

    fn snapshot(&self) -> io::Result<Box<dyn Snapshot>> {
        Ok(Box::new(self.0.lock().clone()))
    }
}

impl Snapshot for Tables {
    fn get(&self, table: Table, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(self.0[table as usize].get(key).cloned())
    }

    fn scan(&self, table: Table, from: Bound<&[u8]>, visit: &mut Visitor) -> io::Result<()> {
        let mut rows = self.0[table as usize].range::<[u8], _>((from, Bound::Unbounded));
        let _ = rows.try_for_each(|(key, value)| visit(key, value));
        Ok(())
    }
}
