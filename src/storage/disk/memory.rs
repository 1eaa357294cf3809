//! An in-memory disk for tests, which fails on demand and loses unsynced sectors in a crash.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::Rng;

use super::{Disk, DiskFile};

const SECTOR: usize = 512;

/// Injects failures into durable changes. Once it is armed, one change fails, just before or just
/// after it takes effect, and so does every later change.
#[derive(Clone, Default)]
pub struct FaultInjector(Arc<Mutex<InjectorState>>);

#[derive(Default)]
struct InjectorState {
    /// The steps that remain before the failure. Each change takes two steps.
    steps_left: Option<u64>,
    has_failed: bool,
}

impl FaultInjector {
    pub fn fail_after(&self, steps: u64) {
        self.0.lock().steps_left = Some(steps);
    }

    pub fn has_failed(&self) -> bool {
        self.0.lock().has_failed
    }

    /// Lets changes succeed again.
    pub fn disarm(&self) {
        self.0.lock().steps_left = None;
    }

    /// Lets changes succeed again, and forgets that one has failed.
    pub fn reset(&self) {
        *self.0.lock() = InjectorState::default();
    }

    pub fn guard<T>(&self, change: impl FnOnce() -> T) -> io::Result<T> {
        self.step()?;
        let outcome = change();
        self.step().map(|()| outcome)
    }

    fn step(&self) -> io::Result<()> {
        let mut state = self.0.lock();
        match &mut state.steps_left {
            None => {}
            Some(steps @ 1..) => *steps -= 1,
            Some(0) => {
                state.has_failed = true;
                return Err(io::Error::other("injected failure"));
            }
        }
        Ok(())
    }
}

#[derive(Clone, Default)]
pub struct MemoryDisk {
    files: Arc<Mutex<BTreeMap<String, Content>>>,
    injector: FaultInjector,
}

#[derive(Default)]
struct Content {
    written: Vec<u8>,
    synced: Vec<u8>,
    /// The ranges that the next sync writes. As on Linux, a failed sync clears them too.
    dirty: Vec<Range<usize>>,
}

impl MemoryDisk {
    pub fn with_faults(injector: &FaultInjector) -> Self {
        Self { files: Arc::default(), injector: injector.clone() }
    }

    /// Makes every durable change fail until the next crash.
    pub fn fail_syncs(&self) {
        self.injector.fail_after(0);
    }

    /// Simulates a power cut, in which each unsynced sector and each unsynced change of size may be
    /// lost. It returns whether some sectors were lost and others were kept.
    pub fn crash(&self, random: &mut impl Rng) -> bool {
        self.injector.reset();
        let (mut kept, mut lost) = (false, false);
        for Content { written, synced, dirty } in self.files.lock().values_mut() {
            if random.gen_bool(0.8) {
                resize(synced, written.len());
            }
            for (old, new) in synced.chunks_mut(SECTOR).zip(written.chunks(SECTOR)) {
                if old.len() == new.len() && old != new {
                    if random.gen_bool(0.7) {
                        old.copy_from_slice(new);
                        kept = true;
                    } else {
                        lost = true;
                    }
                }
            }
            written.clone_from(synced);
            dirty.clear();
        }
        kept && lost
    }

    /// Changes a file without its writer's knowledge.
    pub fn tamper(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut files = self.files.lock();
        let content = files.get_mut(name).unwrap();
        change(&mut content.written);
        content.synced.clone_from(&content.written);
    }
}

impl Disk for MemoryDisk {
    fn path(&self) -> &Path {
        Path::new("memory")
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.files.lock().keys().cloned().collect())
    }

    fn read(&self, name: &str, limit: u64) -> io::Result<Vec<u8>> {
        let files = self.files.lock();
        let written = &files.get(name).ok_or(io::ErrorKind::NotFound)?.written;
        Ok(written[..written.len().min(limit as usize)].to_vec())
    }

    fn read_from(&self, name: &str, offset: u64) -> io::Result<Box<dyn io::Read>> {
        let mut file = io::Cursor::new(self.read(name, u64::MAX)?);
        file.set_position(offset);
        Ok(Box::new(file))
    }

    fn create(&self, name: &str, content: &[u8]) -> io::Result<()> {
        let content =
            Content { written: content.to_vec(), synced: content.to_vec(), dirty: vec![] };
        self.injector.guard(|| drop(self.files.lock().insert(name.to_owned(), content)))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(MemoryFile { disk: self.clone(), name: name.to_owned() }))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.injector.guard(|| drop(self.files.lock().remove(name)))
    }
}

struct MemoryFile {
    disk: MemoryDisk,
    name: String,
}

impl MemoryFile {
    fn change<T>(&self, change: impl FnOnce(&mut Content) -> T) -> io::Result<T> {
        Ok(change(self.disk.files.lock().get_mut(&self.name).ok_or(io::ErrorKind::NotFound)?))
    }
}

impl DiskFile for MemoryFile {
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let range = offset as usize..offset as usize + bytes.len();
        self.preallocate(range.end as u64)?;
        self.change(|file| {
            file.written[range.clone()].copy_from_slice(bytes);
            file.dirty.push(range);
        })
    }

    fn preallocate(&mut self, length: u64) -> io::Result<()> {
        self.change(|Content { written, .. }| resize(written, written.len().max(length as usize)))
    }

    fn truncate(&mut self, length: u64) -> io::Result<()> {
        self.change(|file| {
            file.dirty.push(length as usize..file.written.len());
            file.written.truncate(length as usize);
        })
    }

    fn sync(&mut self) -> io::Result<()> {
        self.change(|Content { written, synced, dirty }| {
            let dirty = std::mem::take(dirty);
            self.disk.injector.guard(|| {
                resize(synced, written.len());
                for range in
                    dirty.into_iter().map(|range| range.start..range.end.min(written.len()))
                {
                    if !range.is_empty() {
                        synced[range.clone()].copy_from_slice(&written[range]);
                    }
                }
            })
        })?
    }
}

/// Resizes a vector. `Vec::resize` would write one byte at a time in a debug build.
fn resize(bytes: &mut Vec<u8>, length: usize) {
    bytes.truncate(length);
    bytes.extend_from_slice(&vec![0; length - bytes.len()]);
}
