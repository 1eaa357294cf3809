//! Reading a bbolt file: etcd's live database, or a snapshot of it.

use std::collections::BTreeMap;
use std::fs::{File, TryLockError};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use aws_lc_rs::digest::{self, SHA256};
use bytes::Buf;

use super::bolt::{BRANCH, BUCKET, ELEMENT, LEAF, Meta, PAGE_HEADER};
use crate::progress;
use crate::storage::{Context, Error, Result};

const TRAILER_BYTES: u64 = 32;
/// The bound on a node's size, which is far above that of a leaf with etcd's largest values.
const MAX_NODE_BYTES: u64 = 256 << 20;
const MAX_DEPTH: usize = 16;
const MAX_BUCKETS: usize = 256;

/// Whether a snapshot ends with the SHA-256 of its content.
#[derive(Debug, PartialEq)]
pub enum Trailer {
    Matches,
    Differs,
    /// The file has no trailer. It was copied from a data directory, or was cut short.
    Absent,
}

/// An open bbolt file. [`Self::open`] takes a shared lock, so etcd cannot open the file meanwhile.
pub struct Database {
    file: File,
    path: PathBuf,
    length: u64,
    meta: Meta,
    /// Each bucket's root page and sequence, followed by its only page if the root is 0.
    buckets: BTreeMap<Vec<u8>, Vec<u8>>,
}

type Visit<'a> = dyn FnMut(u32, &[u8], &[u8]) -> Result<()> + 'a;

impl Database {
    pub fn open(path: &Path) -> Result<Self> {
        let file = open_file(path)?;
        if let Err(TryLockError::WouldBlock) = file.try_lock_shared() {
            return Err(Error::Locked { path: path.to_owned() });
        }
        Self::from_file(file, path)
    }

    /// Opens a file that etcd may be writing, and takes no lock. etcd soon reuses the pages of a
    /// bucket that it changes, and reading those then fails as if they were damaged.
    pub fn open_unlocked(path: &Path) -> Result<Self> {
        Self::from_file(open_file(path)?, path)
    }

    fn from_file(file: File, path: &Path) -> Result<Self> {
        let length = file.metadata().io_context("open", path)?.len();
        let meta_at = |offset: u64| {
            let mut bytes = [0; Meta::BYTES];
            file.read_exact_at(&mut bytes, offset + PAGE_HEADER as u64).ok()?;
            Meta::decode(&bytes)
        };
        // A crash can tear either meta page. The second one's offset is the unknown page size.
        let second = (9..=16)
            .map(|bits| 1 << bits)
            .find_map(|size| meta_at(size).filter(|m| u64::from(m.page_size) == size));
        let meta = meta_at(0).into_iter().chain(second).max_by_key(|meta| meta.transaction);
        let meta = meta.ok_or_else(|| not_a_database(path))?;
        let needed = meta.pages.saturating_mul(meta.page_size.into());
        if needed > length {
            return Err(Error::damaged(
                path,
                format!("it is cut short, at {length} bytes of {needed}"),
            ));
        }

        let mut database =
            Self { file, path: path.to_owned(), length, meta, buckets: BTreeMap::new() };
        let mut buckets = BTreeMap::new();
        database.walk(&meta.root.to_le_bytes(), &mut |flags, name, bucket| {
            if flags != BUCKET || buckets.len() == MAX_BUCKETS {
                return Err(database.damaged("its list of buckets is malformed"));
            }
            buckets.insert(name.to_vec(), bucket.to_vec());
            Ok(())
        })?;
        database.buckets = buckets;
        Ok(database)
    }

    /// Returns the size of the pages in use.
    pub fn bytes(&self) -> u64 {
        self.meta.pages * u64::from(self.meta.page_size)
    }

    /// Checks the trailer, which reads the whole file.
    pub fn trailer(&self) -> Result<Trailer> {
        if self.length % 512 != TRAILER_BYTES {
            return Ok(Trailer::Absent);
        }
        let end = self.length - TRAILER_BYTES;
        let mut hash = digest::Context::new(&SHA256);
        let progress = progress::bytes("Checking its SHA-256", end);
        for offset in (0..end).step_by(1 << 20) {
            progress.set_position(offset);
            hash.update(&self.read(offset, (end - offset).min(1 << 20))?);
        }
        let matches = hash.finish().as_ref() == self.read(end, TRAILER_BYTES)?;
        Ok(if matches { Trailer::Matches } else { Trailer::Differs })
    }

    /// Returns the buckets' names, in order.
    pub fn bucket_names(&self) -> impl Iterator<Item = &[u8]> {
        self.buckets.keys().map(Vec::as_slice)
    }

    /// Visits a bucket's rows in key order. A missing bucket has none.
    pub fn for_each(
        &self,
        bucket: impl AsRef<[u8]>,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<()>,
    ) -> Result<()> {
        let Some(root) = self.buckets.get(bucket.as_ref()) else { return Ok(()) };
        self.walk(root, &mut |flags, key, value| match flags {
            0 => visit(key, value),
            _ => Err(self.damaged("it has a bucket within a bucket, which etcd never makes")),
        })
    }

    /// Looks up one row. It visits every row, so it suits only small buckets.
    pub fn get(&self, bucket: &str, key: &str) -> Result<Option<Vec<u8>>> {
        let mut found = None;
        self.for_each(bucket, |other, value| {
            if other == key.as_bytes() {
                found = Some(value.to_vec());
            }
            Ok(())
        })?;
        Ok(found)
    }

    pub fn damaged(&self, detail: impl std::fmt::Display) -> Error {
        Error::damaged(&self.path, detail)
    }

    fn walk(&self, mut bucket: &[u8], visit: &mut Visit) -> Result<()> {
        let mut walk = Walk { database: self, pages_left: self.meta.pages, last_key: None, visit };
        match bucket.try_get_u64_le() {
            Ok(0) => walk.node(bucket.get(8..).unwrap_or_default(), MAX_DEPTH),
            Ok(root) => walk.page(root, 0),
            Err(_) => Err(self.damaged("a bucket has no root")),
        }
    }

    fn read(&self, offset: u64, length: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length as usize];
        self.file.read_exact_at(&mut bytes, offset).io_context("read", &self.path).map(|()| bytes)
    }
}

struct Walk<'a> {
    database: &'a Database,
    /// The pages that the walk may still visit. No tree has more pages than the file, so running
    /// out means a loop.
    pages_left: u64,
    last_key: Option<Vec<u8>>,
    visit: &'a mut Visit<'a>,
}

impl Walk<'_> {
    fn page(&mut self, id: u64, depth: usize) -> Result<()> {
        let database = self.database;
        let bad = |what| database.damaged(format!("page {id} {what}"));
        let page_size = u64::from(database.meta.page_size);
        if !(2..database.meta.pages).contains(&id) {
            return Err(bad("is linked to, but lies outside the file"));
        }
        let header = database.read(id * page_size, PAGE_HEADER as u64)?;
        let pages = 1 + u64::from((&header[12..]).get_u32_le());
        if (&header[..]).get_u64_le() != id {
            return Err(bad("has another page's number"));
        }
        if pages > database.meta.pages - id || pages * page_size > MAX_NODE_BYTES {
            return Err(bad("claims an impossible size"));
        }
        let left = self.pages_left.checked_sub(pages).filter(|_| depth < MAX_DEPTH);
        self.pages_left = left.ok_or_else(|| bad("is part of a loop"))?;
        self.node(&database.read(id * page_size, pages * page_size)?, depth)
    }

    fn node(&mut self, node: &[u8], depth: usize) -> Result<()> {
        let database = self.database;
        let malformed = || database.damaged("one of its pages is malformed");
        let mut header = node.get(8..12).ok_or_else(malformed)?;
        let (kind, count) = (header.get_u16_le(), usize::from(header.get_u16_le()));
        if kind != LEAF && kind != BRANCH {
            return Err(malformed());
        }
        let mut children = Vec::new();
        // Rows that overlapped could make a small page stand for any amount of data.
        let mut end_of_last = PAGE_HEADER + ELEMENT * count;
        for at in (PAGE_HEADER..end_of_last).step_by(ELEMENT) {
            let mut element = node.get(at..at + ELEMENT).ok_or_else(malformed)?;
            if kind == BRANCH {
                children.push((&element[8..]).get_u64_le());
                continue;
            }
            let flags = element.get_u32_le();
            let [offset, key_length, value_length] =
                std::array::from_fn(|_| element.get_u32_le() as usize);
            let start =
                Some(at + offset).filter(|&start| start >= end_of_last).ok_or_else(malformed)?;
            end_of_last = start + key_length + value_length;
            let (key, value) =
                node.get(start..end_of_last).ok_or_else(malformed)?.split_at(key_length);
            if self.last_key.replace(key.to_vec()).is_some_and(|last| *last >= *key) {
                return Err(database.damaged("its keys are out of order"));
            }
            (self.visit)(flags, key, value)?;
        }
        children.into_iter().try_for_each(|child| self.page(child, depth + 1))
    }
}

fn open_file(path: &Path) -> Result<File> {
    // Opening a pipe would wait for a writer.
    if !path.metadata().io_context("open", path)?.is_file() {
        return Err(not_a_database(path));
    }
    File::open(path).io_context("open", path)
}

fn not_a_database(path: &Path) -> Error {
    Error::Unrecognised { path: path.to_owned(), expected: "an etcd snapshot or database" }
}
