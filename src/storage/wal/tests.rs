//! Tests of the log on a disk that crashes and is damaged.

use std::ops::ControlFlow;

use chainfire_proto::internal::{Entry, HardState, Identity, LogRecord, Position};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::storage::disk::Disk;
use crate::storage::disk::memory::{FaultInjector, MemoryDisk};
use crate::storage::{Error, Result};

const IDENTITY: Identity = Identity { member_id: 1, cluster_id: 2 };
const START: Position = Position { index: 70, term: 3 };
const FIRST: &str = "0000000000000001.log";

fn create() -> MemoryDisk {
    let disk = MemoryDisk::default();
    Wal::create(&disk, IDENTITY, Log::at(START), 99).unwrap();
    disk
}

fn read(disk: &MemoryDisk) -> Result<Replay> {
    Replay::read(Box::new(disk.clone()), IDENTITY, 0, 0)
}

fn open(disk: &MemoryDisk, segments_to_keep: usize) -> (Wal, Log) {
    read(disk).unwrap().resume(Options { segment_bytes: 8192, segments_to_keep }).unwrap()
}

fn record(index: u64, term: u64, command: Vec<u8>) -> LogRecord {
    let entry = Entry { index, term, changes_members: false, command: command.into() };
    LogRecord { entries: vec![entry], ..Default::default() }
}

/// Returns mostly appends, and sometimes an overwrite, a snapshot or a vote. Many commands have
/// whole sectors of zeros.
fn random_record(random: &mut StdRng, log: &Log) -> LogRecord {
    let last = log.last();
    let command = vec![random.gen_range(0..2); random.gen_range(0..2000)];
    match random.gen_range(0..10) {
        0 => record(random.gen_range(log.base.index..=last.index) + 1, last.term + 1, command),
        1 => {
            let restart = Some(Position { index: last.index + 9, term: last.term });
            LogRecord { restart, ..Default::default() }
        }
        2 => {
            let hard_state = Some(HardState { term: last.term, vote: random.r#gen(), commit: 1 });
            LogRecord { hard_state, ..Default::default() }
        }
        _ => record(last.index + 1, last.term, command),
    }
}

#[test]
fn a_crash_keeps_every_synced_frame_and_all_or_none_of_the_last() {
    let (mut kept, mut lost) = (0, 0);
    for seed in 0..50 {
        let mut random = StdRng::seed_from_u64(seed);
        let disk = create();
        let (mut wal, mut model) = open(&disk, 0);
        for _ in 0..40 {
            let before = model.clone();
            let mut records = Vec::new();
            for _ in 0..random.gen_range(1..4) {
                records.push(random_record(&mut random, &model));
                model.take(records[records.len() - 1].clone()).unwrap();
            }
            if random.gen_bool(0.7) {
                wal.append(records).unwrap();
                continue;
            }
            disk.fail_syncs();
            assert!(wal.append(records).unwrap_err().to_string().ends_with("injected failure"));
            disk.crash(&mut random);
            let after = model;
            (wal, model) = open(&disk, 0);
            assert!(model == before || model == after, "seed {seed}");
            *(if model == after { &mut kept } else { &mut lost }) += 1;
        }
    }
    assert!(kept > 20 && lost > 20, "kept {kept}, lost {lost}");
}

#[test]
fn any_flipped_bit_is_reported_even_in_the_last_frame() {
    let disk = create();
    let (mut wal, _) = open(&disk, 0);
    wal.append(vec![record(71, 3, vec![1; 700])]).unwrap();
    wal.append(vec![record(72, 3, vec![0; 1500])]).unwrap();
    for offset in 0..wal.length as usize {
        disk.tamper(FIRST, |file| file[offset] ^= 1);
        let error = read(&disk).err().unwrap_or_else(|| panic!("byte {offset} went unnoticed"));
        assert!(error.to_string().contains(FIRST), "{error}");
        disk.tamper(FIRST, |file| file[offset] ^= 1);
    }
    assert_eq!(read(&disk).unwrap().log.last(), Position { index: 72, term: 3 });
}

#[test]
fn a_lost_sector_before_the_last_frame_is_damage() {
    for (appends, sector) in [(2, 1), (2, 2), (12, 15)] {
        let disk = create();
        let (mut wal, _) = open(&disk, 0);
        for n in 1..=appends {
            wal.append(vec![record(70 + n, 3, vec![1; 1400])]).unwrap();
        }
        disk.tamper(FIRST, |file| file[sector * 512..][..512].fill(0));
        assert!(read(&disk).err().unwrap().to_string().ends_with("is missing in part"));
    }
}

#[test]
fn segments_go_only_behind_the_backend_and_beyond_the_limit() {
    let disk = create();
    let (mut wal, _) = open(&disk, 2);
    for index in 71..=75 {
        wal.append(vec![record(index, 3, vec![1; 9000])]).unwrap();
    }
    wal.purge(71).unwrap();
    assert_eq!(disk.list().unwrap().len(), 4);
    assert_eq!(read(&disk).unwrap().log.base.index, 71);
    wal.purge(75).unwrap();
    assert_eq!(disk.list().unwrap().len(), 2);
    assert_eq!(read(&disk).unwrap().log.base.index, 73);
    let recent = Replay::read(Box::new(disk), IDENTITY, 75, 0).unwrap().log;
    assert_eq!((recent.base.index, recent.last().index, recent.hard_state.term), (74, 75, 3));
}

#[test]
fn a_missing_segment_another_member_and_a_later_format_are_each_named() {
    let disk = create();
    let (mut wal, _) = open(&disk, 0);
    for index in 71..=73 {
        wal.append(vec![record(index, 3, vec![1; 9000])]).unwrap();
    }
    let other = Identity { member_id: 7, ..IDENTITY };
    let foreign = Replay::read(Box::new(disk.clone()), other, 0, 0).err().unwrap();
    assert!(foreign.to_string().ends_with("it is the log of member 1 of cluster 2"));

    disk.remove("0000000000000002.log").unwrap();
    assert!(read(&disk).err().unwrap().to_string().ends_with("0000000000000002.log is missing"));

    disk.tamper(FIRST, |file| file[16] = 2);
    assert!(matches!(read(&disk), Err(Error::UnknownFormat { found: 2, .. })));
}

#[test]
fn a_frame_whose_sync_failed_is_on_disk_once_a_restart_has_read_it() {
    for seed in 0..20 {
        let injector = FaultInjector::default();
        let disk = MemoryDisk::with_faults(&injector);
        Wal::create(&disk, IDENTITY, Log::at(START), 99).unwrap();
        let (mut wal, _) = open(&disk, 0);
        disk.fail_syncs();
        wal.append(vec![record(START.index + 1, START.term, vec![1; 2000])]).unwrap_err();
        injector.reset();
        let (_, restarted) = open(&disk, 0);
        assert_eq!(restarted.entries.len(), 1);
        disk.crash(&mut StdRng::seed_from_u64(seed));
        assert_eq!(open(&disk, 0).1, restarted);
    }
}

#[test]
fn a_reader_gets_the_entries_that_stand_despite_overwrites_snapshots_and_removals() {
    let mut entries_read = 0;
    for seed in 0..50 {
        let mut random = StdRng::seed_from_u64(seed);
        let (mut wal, mut model) = open(&create(), 1);
        let (mut reader, mut released, mut next) = (wal.reader(), 0, 0);
        for _ in 0..60 {
            let mut records = Vec::new();
            for _ in 0..random.gen_range(1..5) {
                let record = random_record(&mut random, &model);
                // What has been read or released is committed, and is never overwritten.
                if record.entries.first().is_none_or(|entry| entry.index >= next) {
                    model.take(record.clone()).unwrap();
                    records.push(record);
                }
            }
            wal.append(records).unwrap();

            let oldest = model.base.index.max(released) + 1;
            let first = if random.gen_bool(0.8) { next.max(oldest) } else { oldest };
            let Some(term) = model.term_at(first).filter(|_| random.gen_bool(0.5)) else {
                continue;
            };
            let expected =
                model.entries.iter().filter(|entry| entry.index >= first && entry.term == term);
            let expected = Vec::from_iter(expected.take(random.gen_range(1..6)).cloned());
            let last = Position { index: first + expected.len() as u64 - 1, term };
            let max_bytes = [1, usize::MAX][random.gen_range(0..2)];
            let read = reader.read(first, last, max_bytes).unwrap();
            assert!(!read.is_empty() && expected.starts_with(&read), "seed {seed}");
            assert!(max_bytes == 1 || read == expected, "seed {seed}");
            entries_read += read.len();
            next = next.max(first + read.len() as u64);
            if random.gen_bool(0.3) {
                released = next - 1;
                wal.purge(released).unwrap();
            }
        }
    }
    assert!(entries_read > 1000, "{entries_read}");
}

#[test]
fn a_reader_names_the_segment_that_is_damaged() {
    let disk = create();
    let (mut wal, _) = open(&disk, 0);
    wal.append(vec![record(71, 3, vec![1; 700])]).unwrap();
    disk.tamper(FIRST, |file| file[1000] ^= 1);
    let error = wal.reader().read(71, Position { index: 71, term: 3 }, 1).unwrap_err().to_string();
    assert!(error.contains(FIRST) && error.ends_with("fails its checksum"), "{error}");
}

#[test]
fn a_visit_sees_each_committed_entry_once_and_none_that_was_overwritten() {
    let mut visited = 0;
    for seed in 0..50 {
        let mut random = StdRng::seed_from_u64(seed);
        let (mut wal, mut model) = open(&create(), 0);
        let (mut reader, mut committed) = (wal.reader(), Vec::<Entry>::new());
        for _ in 0..60 {
            let record = random_record(&mut random, &model);
            let next = committed.last().map_or(0, |entry| entry.index + 1);
            if record.entries.first().is_some_and(|entry| entry.index < next) {
                continue;
            }
            model.take(record.clone()).unwrap();
            wal.append(vec![record]).unwrap();
            if model.entries.is_empty() || random.gen_bool(0.7) {
                continue;
            }
            let first = if random.gen_bool(0.8) { next } else { 0 }.max(model.base.index + 1);
            committed = Vec::from_iter(model.entries.iter().cloned());
            let mut seen = Vec::new();
            let visit = |entry| {
                seen.push(entry);
                ControlFlow::Continue(())
            };
            reader.for_each_committed(first, model.last(), visit).unwrap();
            assert!(seen.iter().eq(committed.iter().filter(|it| it.index >= first)), "seed {seed}");
            visited += seen.len();
        }
    }
    assert!(visited > 1000, "{visited}");
}

#[test]
fn a_hold_keeps_segments_only_up_to_its_bound() {
    let oldest_after_purge = |max_bytes| {
        let disk = create();
        let (mut wal, _) = open(&disk, 1);
        wal.reader().hold(START.index, max_bytes);
        for index in 71..=110 {
            wal.append(vec![record(index, 3, vec![1; 2000])]).unwrap();
        }
        wal.purge(110).unwrap();
        let mut oldest = 0;
        let visit = |entry: Entry| {
            oldest = entry.index;
            ControlFlow::Break(())
        };
        wal.reader().for_each_committed(0, Position { index: 110, term: 3 }, visit).unwrap();
        oldest
    };
    let [whole, bounded, none] = [u64::MAX, 4 * 8192, 0].map(oldest_after_purge);
    assert!(whole == 71 && whole < bounded && bounded < none, "{whole} {bounded} {none}");
}
