//! The redb storage engine.

use std::cell::Cell;
use std::fs::OpenOptions;
use std::io;
use std::ops::Bound;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use super::closing::{close_when_unused, lock_when_free};
use super::contract::damage;
use super::held_file::HeldFile;
use super::{Batch, Snapshot, StorageBackend, Store, Table, Visitor, Write};
use crate::storage::{Durability, files};

/// The size of redb's page cache. It is small, because hot values are in the value cache and the
/// kernel caches the file too.
const PAGE_CACHE_BYTES: usize = 16 << 20;

type Raw = &'static [u8];
type RedbResult<T> = Result<T, redb::Error>;

/// The default storage engine, which keeps each store in a [redb](https://www.redb.org) file.
#[derive(Clone, Copy, Debug, Default)]
pub struct Redb(pub(crate) Durability);

struct RedbStore {
    database: Arc<Shared>,
    file: HeldFile,
}

/// A database that is closed under [`guard`]. Closing writes to it, and so can hit a damaged page
/// like any other use.
struct Shared(Option<Database>);

impl StorageBackend for Redb {
    fn name(&self) -> &str {
        "redb"
    }

    fn create(&self, path: &Path) -> io::Result<Box<dyn Store>> {
        let file = files::create_file(path)?;
        lock_when_free(&file)?;
        let file = HeldFile::new(file, self.0);
        file.release()?;
        RedbStore::over(file)
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn Store>> {
        let file = OpenOptions::new().read(true).write(true).open(path)?;
        lock_when_free(&file)?;
        if file.metadata()?.len() == 0 {
            return Err(damage("it is empty"));
        }
        RedbStore::over(HeldFile::new(file, self.0))
    }
}

impl RedbStore {
    fn over(file: HeldFile) -> io::Result<Box<dyn Store>> {
        let database = guard(|| {
            let mut builder = Database::builder();
            Ok(builder.set_cache_size(PAGE_CACHE_BYTES).create_with_backend(file.clone())?)
        })?;
        Ok(Box::new(Self { database: Arc::new(Shared(Some(database))), file }))
    }

    fn database(&self) -> &Database {
        self.database.0.as_ref().expect("it is taken only when dropped")
    }
}

impl Store for RedbStore {
    fn commit(&mut self, batch: &Batch) -> io::Result<()> {
        guard(|| {
            let mut transaction = self.database().begin_write()?;
            // Without quick repair, opening the file after a crash would read all of it.
            transaction.set_quick_repair(true);
            for table in Table::ALL {
                write(&mut transaction.open_table(definition(table))?, batch.writes(table))?;
            }
            Ok(transaction.commit()?)
        })
    }

    fn snapshot(&self) -> io::Result<Box<dyn Snapshot>> {
        let tables = guard(|| {
            let transaction = self.database().begin_read()?;
            Table::ALL.iter().map(|&table| Ok(transaction.open_table(definition(table))?)).collect()
        })?;
        Ok(Box::new(RedbSnapshot { tables, _database: self.database.clone() }))
    }

    fn accept(&self) -> io::Result<()> {
        self.file.release()
    }

    fn verify(&mut self) -> io::Result<()> {
        let database = Arc::get_mut(&mut self.database).and_then(|shared| shared.0.as_mut());
        let database = database.ok_or_else(|| io::Error::other("it is being read"))?;
        let is_valid = guard(|| Ok(database.check_integrity()?))?;
        is_valid.then_some(()).ok_or_else(|| damage("its pages fail their checksums"))
    }

    fn retire(self: Box<Self>) {
        let Self { database, file } = *self;
        drop(file);
        close_when_unused(database);
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        // Every commit is durable already, so a failure here loses nothing.
        let _ = guard(|| Ok(self.0.take().map(drop)));
    }
}

fn write(table: &mut redb::Table<Raw, Raw>, mut writes: &[Write]) -> RedbResult<()> {
    let mut highest = table.last()?.map(|(key, _)| key.value().into()).unwrap_or_default();
    while let Some(first) = writes.first() {
        // Rows keyed by revision come in long ascending runs, which a cursor appends cheaply.
        let mut previous = &highest;
        let ascending = writes.iter().take_while(|write| {
            write.value_with_checksum.is_some()
                && write.key > *std::mem::replace(&mut previous, &write.key)
        });
        let (run, rest) = writes.split_at(ascending.count());
        if let Some(last) = run.last() {
            let mut cursor = table.upper_bound_mut(Bound::<&[u8]>::Unbounded)?;
            for Write { key, value_with_checksum: sealed } in run {
                cursor.insert_before(&key[..], sealed.as_deref().unwrap_or_default())?;
            }
            cursor.close()?;
            highest.clone_from(&last.key);
            writes = rest;
        } else {
            match &first.value_with_checksum {
                Some(sealed) => table.insert(&first.key[..], &sealed[..])?,
                None => table.remove(&first.key[..])?,
            };
            writes = &writes[1..];
        }
    }
    Ok(())
}

struct RedbSnapshot {
    tables: Vec<ReadOnlyTable<Raw, Raw>>,
    /// Keeps the database open, because the tables stop working when it closes.
    _database: Arc<Shared>,
}

impl Snapshot for RedbSnapshot {
    fn get(&self, table: Table, key: &[u8]) -> io::Result<Option<Bytes>> {
        guard(|| {
            Ok(self.tables[table as usize].get(key)?.map(|row| Bytes::copy_from_slice(row.value())))
        })
    }

    fn scan(&self, table: Table, from: Bound<&[u8]>, visit: &mut Visitor) -> io::Result<()> {
        guard(|| {
            for row in self.tables[table as usize].range((from, Bound::Unbounded))? {
                let (key, value) = row?;
                if visit(key.value(), value.value()).is_break() {
                    break;
                }
            }
            Ok(())
        })
    }
}

fn definition(table: Table) -> TableDefinition<'static, Raw, Raw> {
    TableDefinition::new(table.name())
}

thread_local! {
    static GUARDING: Cell<bool> = const { Cell::new(false) };
}

/// Whether a panic on this thread would currently be caught and reported as damage.
pub fn is_guarding() -> bool {
    GUARDING.get()
}

/// Runs a redb operation, and reports a panic as damage. redb verifies nothing as it reads, and may
/// panic on a damaged page.
fn guard<T>(run: impl FnOnce() -> RedbResult<T>) -> io::Result<T> {
    let outer = GUARDING.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(run));
    GUARDING.set(outer);
    outcome.map_err(|_| damage("one of its pages is malformed"))?.map_err(|error| match error {
        redb::Error::Io(error) => error,
        error @ redb::Error::PreviousIo => io::Error::other(error),
        error => damage(error),
    })
}
