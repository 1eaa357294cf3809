//! The sled engine, with the three things that sled lacks.
//!
//! - It never calls fsync on Linux, not even before it deletes what it has rewritten. So its files
//!   get the attribute that makes every write synchronous, and each commit syncs as well.
//! - It has no snapshots, so a commit first gives each of ours the rows that it will change.
//! - Its folder cannot be renamed while open, so a store is a small file that names the folder.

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

use super::{
    Batch, Snapshot, StorageBackend, Store, Table, Visitor, Write, close_once_unread, damage,
    once_unlocked,
};
use crate::storage::envelope::{self, Magic};
use crate::storage::{Durability, files};

const MAGIC: &Magic = b"chainfire sled\0\0";
const FOLDER_PREFIX: &str = "sled-";
const CACHE_BYTES: u64 = 16 << 20;
/// sled frees no memory during a batch, and blocks every read until its end.
const BATCH_BYTES: usize = 2 << 20;
/// A scan reads this much before it looks at what has changed meanwhile.
const CHUNK_BYTES: usize = 256 << 10;

/// Keeps stores in [sled](https://sled.rs) 0.34. It is slower than [`Redb`](super::Redb), takes
/// more room, and calls itself a beta.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sled(pub(crate) Durability);

struct SledStore {
    database: Arc<Database>,
    durability: Durability,
    is_synchronous: bool,
    snapshots: Mutex<Vec<Weak<Undo>>>,
}

/// All tables are in one tree, since a batch is atomic only there.
struct Database {
    tree: sled::Db,
    folder: Folder,
}

/// Goes when it is closed with no file left to name it.
struct Folder {
    path: PathBuf,
    pointer: File,
}

/// The rows that have changed since a snapshot, as they were in it.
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
        // sled would start an empty database.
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
            once_unlocked(&file)?;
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
            for Write { key, sealed } in batch.writes(table) {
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
                // Large pages are files of their own, and sled does not say which it has written.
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

    /// Removes the folders that a crash left without a name.
    fn accept(&self) -> io::Result<()> {
        let own = &self.database.folder.path;
        let parent = own.parent().unwrap_or(own);
        for name in files::list(parent)? {
            if name.starts_with(FOLDER_PREFIX) && parent.join(&name) != *own {
                // One that has just been replaced may be going already.
                let _ = fs::remove_dir_all(parent.join(name));
            }
        }
        Ok(())
    }

    fn verify(&mut self) -> io::Result<()> {
        self.database.tree.checksum().map(drop).map_err(to_io)
    }

    fn retire(self: Box<Self>) {
        close_once_unread(self.database);
    }
}

/// Each looks at the tree first. If it sees a later commit there, it finds that undone too.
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
            // What stays is removed at the next start.
            let _ = fs::remove_dir_all(&self.path);
        }
    }
}

/// Takes a chunk's worth, and gives its last key if there may be more.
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

/// As `chattr +SD` does. New files inherit it from their folder.
fn make_synchronous(folder: &Path) -> io::Result<()> {
    files::create_directory(&folder.join("blobs"))?;
    File::options().append(true).create(true).mode(0o600).open(folder.join("db"))?;
    let of_folder = IFlags::SYNC | IFlags::DIRSYNC;
    for (name, wanted) in [("", of_folder), ("blobs", of_folder), ("db", IFlags::SYNC)] {
        let file = File::open(folder.join(name))?;
        let flags = ioctl_getflags(&file)?;
        // XFS has only the first, which there covers folders too.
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
