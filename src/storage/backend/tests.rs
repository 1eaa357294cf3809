//! Tests of each engine against the contract, and of readers and copies under writes.

use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::LazyLock;
use std::time::Instant;

use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::closing::LOCK_TIMEOUT;
use super::*;
use crate::storage::Durability::Unsynced;
use crate::storage::Result;

type Rows = Vec<(Table, Vec<u8>, Vec<u8>)>;

fn redb() -> Arc<dyn StorageBackend> {
    Arc::new(Redb(Unsynced))
}

fn rows(engine: &Backend) -> Result<Rows> {
    rows_in(&engine.reader()?)
}

fn rows_in(reader: &Reader) -> Result<Rows> {
    let mut rows = Vec::new();
    for table in Table::ALL {
        reader.for_each(table, |key, value| {
            rows.push((table, key.to_vec(), value.to_vec()));
            Ok(())
        })?;
    }
    Ok(rows)
}

/// Returns ascending runs of keys, like those of revisions, mixed with overwrites and deletions.
fn random_batch(random: &mut StdRng, highest: &mut u16) -> Batch {
    let mut batch = Batch::default();
    for _ in 0..random.gen_range(0..60) {
        let table = Table::ALL[random.gen_range(0..Table::ALL.len())];
        let value = vec![random.r#gen(); random.gen_range(0..300)];
        *highest += 1;
        let old = random.gen_range(0..=*highest).to_be_bytes();
        match random.gen_range(0..6) {
            0 => batch.delete(table, &old),
            1 => drop(batch.put(table, &old, &value)),
            _ => drop(batch.put(table, &highest.to_be_bytes(), &value)),
        }
    }
    batch
}

#[test]
fn redb_keeps_the_contract() {
    check_contract(Arc::new(Redb::default()));
}

#[test]
#[cfg(feature = "sled")]
fn sled_keeps_the_contract() {
    check_contract(Arc::new(Sled::default()));
}

#[test]
fn memory_keeps_the_contract() {
    check_contract(Arc::new(Memory::default()));
}

fn check_contract(kind: Arc<dyn StorageBackend>) {
    let directory = tempfile::tempdir().unwrap();
    let [live, next] = ["live", "next"].map(|name| directory.path().join(name));
    assert!(Backend::open(kind.clone(), &live).is_err());
    let mut replaced = Backend::create(kind.clone(), &live).unwrap();
    let mut readers = commit_randomly(&mut replaced, 3);

    let mut store = Backend::create(kind.clone(), &next).unwrap();
    readers.extend(commit_randomly(&mut store, 4));
    store.rename(&live).unwrap();
    replaced.retire();
    store.commit(&Batch::formatted()).unwrap();
    let latest = rows(&store).unwrap();
    drop(store);
    for (reader, expected) in readers {
        check_reads(&reader, &expected);
    }

    let is_listed =
        |path: &Path| kind.list(directory.path()).unwrap().iter().any(|name| path.ends_with(name));
    assert!(is_listed(&live) && !is_listed(&next));
    let mut reopened = Backend::open(kind.clone(), &live).unwrap();
    reopened.verify().unwrap();
    reopened.accept().unwrap();
    assert!(rows(&reopened).unwrap() == latest);
    kind.remove(&live).unwrap();
    assert!(!is_listed(&live) && rows(&reopened).unwrap() == latest);
    drop(reopened);
    let deadline = Instant::now() + LOCK_TIMEOUT;
    while let [name, ..] = &kind.list(directory.path()).unwrap()[..] {
        assert!(Instant::now() < deadline, "{name} stays");
        std::thread::yield_now();
    }
}

/// Commits random batches. It returns readers from after some of them, each with the rows that it
/// should see.
fn commit_randomly(store: &mut Backend, seed: u64) -> Vec<(Reader, Rows)> {
    let (mut random, mut highest) = (StdRng::seed_from_u64(seed), 0);
    let (mut model, mut readers) = (BTreeMap::new(), Vec::new());
    for round in 0..12u16 {
        let mut batch = random_batch(&mut random, &mut highest);
        batch.put(Table::Values, &(round % 5 * 20).to_be_bytes(), &vec![round as u8; 150_000]);
        store.commit(&batch).unwrap();
        for (table, key, sealed) in batch.changes() {
            match sealed {
                Some(sealed) => {
                    model.insert((table, key.to_vec()), sealed[..sealed.len() - 4].to_vec())
                }
                None => model.remove(&(table, key.to_vec())),
            };
        }
        if round % 3 == 0 {
            let rows = model.clone().into_iter().map(|((table, key), value)| (table, key, value));
            readers.push((store.reader().unwrap(), rows.collect()));
        }
    }
    readers
}

fn check_reads(reader: &Reader, expected: &Rows) {
    assert!(rows_in(reader).unwrap() == *expected);
    for (table, key) in Table::ALL.into_iter().flat_map(|table| (0..400).map(move |n| (table, n))) {
        let key = u16::to_be_bytes(key);
        let mut later =
            expected.iter().filter(|row| row.0 == table && row.1[..] >= key[..]).peekable();
        let value = later.next_if(|row| row.1 == key).map(|row| &row.2[..]);
        assert!(reader.get(table, &key).unwrap().as_deref() == value);
        let mut found = Vec::new();
        let first = |key: &[u8], _: &[u8], _: &[u8]| {
            found.push(key.to_vec());
            Ok(ControlFlow::Break(()))
        };
        reader.scan(table, Bound::Excluded(&key), first).unwrap();
        assert_eq!(found, Vec::from_iter(later.next().map(|row| row.1.clone())));
    }
}

#[test]
fn a_copy_made_under_writes_ends_up_equal() {
    let directory = tempfile::tempdir().unwrap();
    let mut source = Backend::create(redb(), &directory.path().join("source")).unwrap();
    let (mut model, mut copy) = (Backend::in_memory(), Backend::in_memory());
    let (mut random, mut highest) = (StdRng::seed_from_u64(1), 0);
    let (mut cursor, mut rounds) = (Cursor::default(), 0);
    while !cursor.is_done() {
        let batch = random_batch(&mut random, &mut highest);
        source.commit(&batch).unwrap();
        model.commit(&batch).unwrap();
        rounds += 1;
        if rounds > 30 {
            let mut slice = cursor.behind(&batch);
            cursor.fill(&mut slice, &source.reader().unwrap(), 8000).unwrap();
            copy.commit(&slice).unwrap();
        }
    }
    assert!(rounds > 50);
    assert_eq!(rows(&source).unwrap(), rows(&model).unwrap());
    assert_eq!(rows(&copy).unwrap(), rows(&model).unwrap());
}

/// Returns a batch that is large enough to make all earlier readers be rebased.
fn heavy_batch() -> Batch {
    static ROW: LazyLock<Batch> = LazyLock::new(|| {
        let mut batch = Batch::default();
        batch.put(Table::Tokens, b"heavy", &vec![1; 32 << 20]);
        batch.delete(Table::Tokens, b"heavy");
        batch
    });
    let mut batch = Batch::default();
    ROW.writes(Table::Tokens).iter().for_each(|write| batch.push(Table::Tokens, write.clone()));
    batch
}

#[test]
fn readers_see_no_change_while_their_snapshots_are_replaced() {
    let directory = tempfile::tempdir().unwrap();
    let create =
        || Backend::create(Arc::new(Memory::default()), &directory.path().join("live")).unwrap();
    for seed in 0..4 {
        let (mut random, mut highest) = (StdRng::seed_from_u64(seed), 0);
        let (mut store, mut readers) = (create(), Vec::<(Reader, Rows)>::new());
        for round in 0..80u16 {
            let mut batch = random_batch(&mut random, &mut highest);
            // This is enough for the oldest readers to spill to a file.
            batch.put(Table::Values, &(round % 8).to_be_bytes(), &vec![round as u8; 200_000]);
            store.commit(&batch).unwrap();
            match random.gen_range(0..10) {
                0..=2 => readers.push((store.reader().unwrap(), rows(&store).unwrap())),
                3 if !readers.is_empty() => {
                    drop(readers.remove(random.gen_range(0..readers.len())))
                }
                4 | 5 => store.commit(&heavy_batch()).unwrap(),
                6 => {
                    let (mut copy, mut all) = (create(), Batch::default());
                    Cursor::default().fill(&mut all, &store.reader().unwrap(), 1 << 30).unwrap();
                    copy.commit(&all).unwrap();
                    copy.take_readers_of(&mut store).unwrap();
                    store = copy;
                }
                _ => {}
            }
        }
        assert!(readers.iter().any(|(reader, _)| reader.rows.differences() > 0));
        readers.iter().for_each(|(reader, expected)| check_reads(reader, expected));
    }
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_reader_keeps_nothing_of_rows_that_it_never_had() {
    let (mut store, mut first) = (Backend::in_memory(), Batch::default());
    first.put(Table::Leases, &[200], b"last");
    store.commit(&first).unwrap();
    let (reader, expected) = (store.reader().unwrap(), rows(&store).unwrap());
    for n in 1..100 {
        let mut batch = heavy_batch();
        batch.put(Table::Keys, &[n], b"appended");
        batch.put(Table::Leases, &[n], b"short-lived");
        batch.delete(Table::Leases, &[n - 1]);
        store.commit(&batch).unwrap();
    }
    assert_eq!((reader.rows.differences(), rows_in(&reader).unwrap()), (1, expected));
}

#[test]
fn a_reader_whose_rows_cannot_be_set_aside_keeps_its_snapshot() {
    let mut store =
        Backend::create(Arc::new(Memory::default()), Path::new("/dev/null/live")).unwrap();
    let (mut put, mut delete) = (Batch::default(), heavy_batch());
    put.put(Table::Values, b"k", &vec![1; 2 << 20]);
    delete.delete(Table::Values, b"k");
    store.commit(&put).unwrap();
    let (reader, expected) = (store.reader().unwrap(), rows(&store).unwrap());
    (0..3).for_each(|_| store.commit(&delete).unwrap());
    assert!(rows_in(&reader).unwrap() == expected && rows(&store).unwrap().is_empty());
}

#[test]
fn a_reader_that_never_ends_does_not_grow_the_file() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("live");
    let (mut store, mut batch) = (Backend::create(redb(), &path).unwrap(), Batch::default());
    batch.put(Table::Values, b"k", b"first");
    store.commit(&batch).unwrap();
    let reader = store.reader().unwrap();
    batch.put(Table::Values, b"k", &vec![1; 1_000_000]);
    (0..150).for_each(|_| store.commit(&batch).unwrap());
    assert!(path.metadata().unwrap().blocks() * 512 < 48 << 20);
    assert_eq!(reader.get(Table::Values, b"k").unwrap().unwrap(), "first");
}

#[test]
fn opening_a_crashed_file_changes_nothing_until_released() {
    let directory = tempfile::tempdir().unwrap();
    let (live, crashed) = (directory.path().join("live"), directory.path().join("crashed"));
    let mut engine = Backend::create(redb(), &live).unwrap();
    engine.commit(&random_batch(&mut StdRng::seed_from_u64(2), &mut 0)).unwrap();
    std::fs::copy(&live, &crashed).unwrap();
    let before = std::fs::read(&crashed).unwrap();

    assert_eq!(rows(&Backend::open(redb(), &crashed).unwrap()).unwrap(), rows(&engine).unwrap());
    assert!(std::fs::read(&crashed).unwrap() == before);

    let mut reopened = Backend::open(redb(), &crashed).unwrap();
    reopened.accept().unwrap();
    reopened.commit(&Batch::formatted()).unwrap();
    drop(reopened);
    Backend::open(redb(), &crashed).unwrap().reader().unwrap().check_format().unwrap();
}

#[test]
fn a_flipped_bit_in_a_row_is_reported_and_never_returned() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("state");
    let mut batch = Batch::default();
    batch.put(Table::Values, b"k", b"a value to find");
    Backend::create(redb(), &path).unwrap().commit(&batch).unwrap();

    let mut file = std::fs::read(&path).unwrap();
    let offset = file.windows(15).position(|bytes| bytes == b"a value to find").unwrap();
    file[offset] ^= 1;
    std::fs::write(&path, file).unwrap();

    let reader = Backend::open(redb(), &path).unwrap().reader().unwrap();
    let error = reader.get(Table::Values, b"k").unwrap_err().to_string();
    assert!(
        error.ends_with("is damaged: row 6b of the values table fails its checksum"),
        "{error}"
    );
}
