//! The sled storage engine, with workarounds for three things that sled lacks.
//! - sled never calls fsync on Linux, not even before it deletes data that it has rewritten. So its
//!   files get the attribute that makes every write synchronous, and each commit syncs as well.
//! - sled has no snapshots. So a commit first gives each open snapshot the old values of the rows
//!   that it will change.
//! - sled's directory cannot be renamed while it is open. So a store is a small pointer file that
//!   names the directory.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write as _};
use std::ops::Bound;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use chainfire_proto::internal::SledPointer;
use parking_lot::{Mutex, RwLock};
use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags, syncfs};
use sled::IVec;
use tracing::warn;

use super::closing::{close_when_unused, lock_when_free};
use super::contract::damage;
use super::{Batch, Snapshot, StorageBackend, Store, Table, Visitor, Write};
use crate::storage::envelope::{self, Magic};
use crate::storage::{Durability, files};

const MAGIC: &Magic = b"chainfire sled\0\0";
const FOLDER_PREFIX: &str = "sled-";
const CACHE_BYTES: u64 = 16 << 20;
/// The size limit of a batch. sled frees no memory during a batch, and blocks every read until the
/// batch ends.
const BATCH_BYTES: usize = 2 << 20;
/// The bytes that a scan reads before it looks up what has changed since its snapshot.
const CHUNK_BYTES: usize = 256 << 10;

/// A storage engine that keeps its stores in [sled](https://sled.rs) 0.34. It is slower than
/// [`Redb`](super::Redb) and uses more disk space, and sled describes itself as a beta.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sled(pub(crate) Durability);

struct SledStore {
    database: Arc<Database>,
    durability: Durability,
    is_synchronous: bool,
    snapshots: Mutex<Vec<Weak<Undo>>>,
}

/// A sled database. All tables share one tree, because a batch is atomic only within a tree.
struct Database {
    tree: sled::Db,
    folder: Folder,
}

/// A database's directory. Dropping this removes the directory if its pointer file has been
/// deleted.
struct Folder {
    path: PathBuf,
    pointer: File,
}

/// The rows that have changed since a snapshot, with the values that they had in it.
type Undo = RwLock<Rows>;
type Rows = BTreeMap<IVec, Option<IVec>>;

struct SledSnapshot {
    database: Arc<Database>,
    undo: Arc<Undo>,
}

impl StorageBackend for Sled {
    fn name(&self) -> &str {
        "sled"
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn Store>> {
        let pointer = SledPointer { number: rand::random() };
        let _ = fs::remove_file(path);
        let mut file = files::create_file(path)?;
        file.write_all(&envelope::seal(MAGIC, &pointer))?;
        file.sync_all()?;
        let folder = folder_of(path)?;
        files::create_directory(&folder)?;
        self.open_folder(folder, file)
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn Store>> {
        let folder = folder_of(path)?;
        // Without this check, sled would create an empty database.
        if !folder.join("db").exists() {
            return Err(damage(format!("its database in {folder:?} is missing")));
        }
        self.open_folder(folder, File::open(path)?)
    }
}

impl Sled {
    fn open_folder(self, path: PathBuf, pointer: File) -> io::Result<Box<dyn Store>> {
        let config =
            sled::Config::new().path(&path).cache_capacity(CACHE_BYTES).flush_every_ms(None);
        if let Ok(file) = File::open(path.join("db")) {
            lock_when_free(&file)?;
            file.unlock()?;
        }
        let is_synchronous = self.0 == Durability::Unsynced || make_synchronous(&path).inspect_err(|error| {
            warn!(folder = %path.display(), %error, "cannot make sled's writes synchronous; a power cut during a commit may damage its store");
        }).is_ok();
        let tree = config.open().map_err(to_io)?;
        let database = Arc::new(Database { tree, folder: Folder { path, pointer } });
        Ok(Box::new(SledStore {
            database,
            durability: self.0,
            is_synchronous,
            snapshots: Mutex::default(),
        }))
    }
}

impl Store for SledStore {
    fn commit(&mut self, batch: &Batch) -> io::Result<()> {
        let Database { tree, folder } = &*self.database;
        let snapshots = self.snapshots.get_mut();
        snapshots.retain(|undo| undo.strong_count() > 0);
        let snapshots = Vec::from_iter(snapshots.iter().filter_map(Weak::upgrade));
        let mut changes = sled::Batch::default();
        for table in Table::ALL {
            for Write { key, value_with_checksum: sealed } in batch.writes(table) {
                let key = IVec::from(row_key(table, key));
                if !snapshots.is_empty() {
                    let before = tree.get(&key).map_err(to_io)?;
                    for undo in &snapshots {
                        undo.write().entry(key.clone()).or_insert_with(|| before.clone());
                    }
                }
                match sealed {
                    Some(sealed) => changes.insert(key, &sealed[..]),
                    None => changes.remove(key),
                }
            }
        }
        tree.apply_batch(changes).and_then(|()| tree.flush()).map_err(to_io)?;
        if self.durability == Durability::Synced {
            let log = File::open(folder.path.join("db"))?;
            log.sync_data()?;
            if !self.is_synchronous {
                // Large pages are separate files, and sled does not report which of them it has
                // written.
                syncfs(&log)?;
            }
        }
        Ok(())
    }

    fn max_batch_bytes(&self) -> usize {
        BATCH_BYTES
    }

    fn snapshot(&self) -> io::Result<Box<dyn Snapshot>> {
        let undo = Arc::default();
        self.snapshots.lock().push(Arc::downgrade(&undo));
        Ok(Box::new(SledSnapshot { database: self.database.clone(), undo }))
    }

    /// Removes the directories that a crash left without a pointer file.
    fn accept(&self) -> io::Result<()> {
        let own = &self.database.folder.path;
        let parent = own.parent().unwrap_or(own);
        for name in files::list(parent)? {
            if name.starts_with(FOLDER_PREFIX) && parent.join(&name) != *own {
                // A directory that has just been replaced may already be in the course of removal.
                let _ = fs::remove_dir_all(parent.join(name));
            }
        }
        Ok(())
    }

    fn verify(&mut self) -> io::Result<()> {
        self.database.tree.checksum().map(drop).map_err(to_io)
    }

    fn retire(self: Box<Self>) {
        close_when_unused(self.database);
    }
}

/// Each read looks at the tree first and at the undo rows second. If it sees a later commit in the
/// tree, that commit's old values are already in the undo rows.
impl Snapshot for SledSnapshot {
    fn get(&self, table: Table, key: &[u8]) -> io::Result<Option<Bytes>> {
        let key = row_key(table, key);
        let now = self.database.tree.get(&key).map_err(to_io)?;
        let then = self.undo.read().get(&key[..]).cloned().unwrap_or(now);
        Ok(then.map(|value| Bytes::copy_from_slice(&value)))
    }

    fn scan(&self, table: Table, from: Bound<&[u8]>, visit: &mut Visitor) -> io::Result<()> {
        let mut from = match from.map(|key| IVec::from(row_key(table, key))) {
            Bound::Unbounded => Bound::Included(row_key(table, &[]).into()),
            from => from,
        };
        let end = Bound::Excluded(IVec::from([table.name().as_bytes(), &[1]].concat()));
        loop {
            let now = self.database.tree.range((from.clone(), end.clone()));
            let (mut rows, mut last) =
                chunk(now.map(|row| row.map(|(key, value)| (key, Some(value)))))?;
            let until = last.clone().map_or(end.clone(), Bound::Included);
            let undo = self.undo.read();
            let (undone, cut) = chunk(
                undo.range((from, until)).map(|(key, value)| Ok((key.clone(), value.clone()))),
            )?;
            drop(undo);
            if let Some(cut) = cut {
                rows.retain(|key, _| *key <= cut);
                last = Some(cut);
            }
            rows.extend(undone);

            let mut rows = rows.iter().filter_map(|(key, value)| Some((key, value.as_ref()?)));
            let flow =
                rows.try_for_each(|(key, value)| visit(&key[table.name().len() + 1..], value));
            match last.filter(|_| flow.is_continue()) {
                Some(last) => from = Bound::Excluded(last),
                None => return Ok(()),
            }
        }
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if self.pointer.metadata().is_ok_and(|pointer| pointer.nlink() == 0) {
            // If this fails, the next start removes the directory.
            let _ = fs::remove_dir_all(&self.path);
        }
    }
}

/// Takes rows up to [`CHUNK_BYTES`], and also returns the last key if more rows may follow.
fn chunk(
    rows: impl Iterator<Item = sled::Result<(IVec, Option<IVec>)>>,
) -> io::Result<(Rows, Option<IVec>)> {
    let (mut taken, mut bytes) = (Rows::new(), 0);
    for row in rows {
        let (key, value) = row.map_err(to_io)?;
        bytes += key.len() + value.as_ref().map_or(0, |value| value.len());
        taken.insert(key.clone(), value);
        if bytes >= CHUNK_BYTES {
            return Ok((taken, Some(key)));
        }
    }
    Ok((taken, None))
}

/// Makes all writes in a directory synchronous, as `chattr +SD` does. New files inherit the
/// attribute from their directory.
fn make_synchronous(folder: &Path) -> io::Result<()> {
    files::create_directory(&folder.join("blobs"))?;
    File::options().append(true).create(true).mode(0o600).open(folder.join("db"))?;
    let of_folder = IFlags::SYNC | IFlags::DIRSYNC;
    for (name, wanted) in [("", of_folder), ("blobs", of_folder), ("db", IFlags::SYNC)] {
        let file = File::open(folder.join(name))?;
        let flags = ioctl_getflags(&file)?;
        // XFS has only the SYNC attribute, which covers directories there too.
        ioctl_setflags(&file, flags | wanted)
            .or_else(|_| ioctl_setflags(&file, flags | IFlags::SYNC))?;
        file.sync_all()?;
    }
    Ok(())
}

fn folder_of(path: &Path) -> io::Result<PathBuf> {
    let SledPointer { number } = envelope::open(MAGIC, &fs::read(path)?, path).map_err(damage)?;
    Ok(path.with_file_name(format!("{FOLDER_PREFIX}{number:016x}")))
}

fn row_key(table: Table, key: &[u8]) -> Vec<u8> {
    [table.name().as_bytes(), &[0], key].concat()
}

fn to_io(error: sled::Error) -> io::Error {
    match error {
        sled::Error::Io(error) => error,
        error => damage(error),
    }
}
