//! Reading and writing etcd's write-ahead log.

use std::fs;
use std::path::Path;

use bytes::Buf;
use chainfire_proto::internal::{
    EtcdEntry, EtcdHardState, EtcdIdentity, EtcdRecord, EtcdSnapshotRecord, HardState, Identity,
    Position,
};
use prost::Message;

use super::snap::RaftSnapshot;
use crate::storage::{Context, Error, Result, files};

const SECTOR: usize = 512;
/// A record that runs past the end of the log and claims more than this has a damaged length.
const MAX_RECORD_BYTES: usize = 32 << 20;

// The types of records.
const METADATA: i64 = 1;
const ENTRY: i64 = 2;
const STATE: i64 = 3;
const CRC: i64 = 4;
const SNAPSHOT: i64 = 5;

/// The content of one record.
pub enum WalRecord {
    Identity(Identity),
    Entry(EtcdEntry),
    HardState(HardState),
    /// The member took a snapshot here, or received one.
    Snapshot(Position),
}

/// The log after some entry, without the entries that later ones have replaced.
#[derive(Default)]
pub struct Tail {
    /// The term that the log has at that entry, if the log records it.
    pub base_term: Option<u64>,
    pub entries: Vec<EtcdEntry>,
    pub hard_state: HardState,
}

impl Tail {
    /// Builds the log after entry `base`. Fails if any later entry is missing.
    pub fn after(base: u64, records: Vec<WalRecord>) -> std::result::Result<Self, String> {
        let mut tail = Self::default();
        for record in records {
            match record {
                WalRecord::Entry(entry) if entry.index <= base => {
                    tail.entries.clear();
                    tail.base_term = (entry.index == base).then_some(entry.term);
                }
                WalRecord::Entry(entry) => {
                    let last = base + tail.entries.len() as u64;
                    if entry.index - 1 > last {
                        return Err(format!("entry {} follows entry {last}", entry.index));
                    }
                    tail.entries.truncate((entry.index - 1 - base) as usize);
                    tail.entries.push(entry);
                }
                WalRecord::Snapshot(at) if at.index == base => {
                    // A snapshot from a leader replaces any conflicting entries.
                    if tail.base_term.replace(at.term) != Some(at.term) {
                        tail.entries.clear();
                    }
                }
                WalRecord::HardState(hard_state) => tail.hard_state = hard_state,
                WalRecord::Snapshot(_) | WalRecord::Identity(_) => {}
            }
        }
        Ok(tail)
    }
}

/// Reads the records of every segment from the one that holds entry `index`. A torn write at the
/// end of the last segment is dropped.
pub fn read_log(directory: &Path, index: u64) -> Result<Vec<WalRecord>> {
    let names = files::list(directory).io_context("list", directory)?;
    let segments: Vec<_> =
        names.iter().filter_map(|name| Some((name, parse_name(name)?))).collect();
    let first = segments.iter().rposition(|(_, (_, first_index))| *first_index <= index);
    let segments = &segments[first.ok_or_else(|| {
        Error::damaged(directory, format!("no log of etcd's here holds entry {index}"))
    })?..];
    if !segments.is_sorted_by(|(_, a), (_, b)| a.0.checked_add(1) == Some(b.0)) {
        return Err(Error::damaged(directory, "one of etcd's log segments is missing"));
    }

    let mut reader = Reader { checksum: None, records: Vec::new() };
    for (nth, (name, _)) in segments.iter().enumerate() {
        let path = directory.join(name);
        let segment = fs::read(&path).io_context("read", &path)?;
        reader.segment(&segment, nth + 1 == segments.len()).map_err(|offset| {
            Error::damaged(
                &path,
                format!("the record at byte {offset} is malformed or fails its checksum"),
            )
        })?;
    }
    Ok(reader.records)
}

/// Returns the first and only segment of a log that continues from `snapshot`.
pub fn encode_log(
    Identity { member_id, cluster_id }: Identity,
    snapshot: &RaftSnapshot,
    entries: &[EtcdEntry],
    HardState { term, vote, commit }: HardState,
) -> Vec<u8> {
    let (mut segment, mut checksum) = (Vec::new(), 0);
    let mut append = |kind, data: Vec<u8>| {
        checksum = crc32c::crc32c_append(checksum, &data);
        let record = EtcdRecord { kind, checksum, data: data.into() }.encode_to_vec();
        let padding = record.len().next_multiple_of(8) - record.len();
        let flags = if padding == 0 { 0 } else { 0x80 | padding as u64 };
        segment.extend((flags << 56 | record.len() as u64).to_le_bytes());
        segment.extend(record);
        segment.resize(segment.len() + padding, 0);
    };
    append(CRC, Vec::new());
    append(METADATA, EtcdIdentity { member_id, cluster_id }.encode_to_vec());
    let Position { index, term: snapshot_term } = snapshot.position;
    let conf_state = Some(snapshot.conf_state());
    append(SNAPSHOT, EtcdSnapshotRecord { index, term: snapshot_term, conf_state }.encode_to_vec());
    entries.iter().for_each(|entry| append(ENTRY, entry.encode_to_vec()));
    append(STATE, EtcdHardState { term, vote, commit }.encode_to_vec());
    segment
}

/// Returns a segment's sequence number, and the index of its first entry.
fn parse_name(name: &str) -> Option<(u64, u64)> {
    let (sequence, index) = name.strip_suffix(".wal")?.split_once('-')?;
    u64::from_str_radix(sequence, 16).ok().zip(u64::from_str_radix(index, 16).ok())
}

struct Reader {
    /// The running CRC of the data of every record, which continues across segments.
    checksum: Option<u32>,
    records: Vec<WalRecord>,
}

impl Reader {
    /// Reads one segment's records. The error is the offset of the damage.
    fn segment(&mut self, segment: &[u8], is_last: bool) -> std::result::Result<(), usize> {
        let mut offset = 0;
        while let Ok(frame @ 1..) = (&segment[offset..]).try_get_u64_le() {
            let length = (frame & (u64::MAX >> 8)) as usize;
            let padding = if frame >> 63 == 1 { (frame >> 56 & 7) as usize } else { 0 };
            let start = offset + 8;
            let Some(body) = segment.get(start..start + length + padding) else {
                return if is_last && length <= MAX_RECORD_BYTES { Ok(()) } else { Err(offset) };
            };
            if self.record(&body[..length]).is_none() {
                // etcd writes over zeros, so a sector of them is the mark of a torn write.
                let (head, rest) = body.split_at((SECTOR - start % SECTOR).min(body.len()));
                let is_torn = std::iter::once(head)
                    .chain(rest.chunks(SECTOR))
                    .any(|part| part.iter().all(|&byte| byte == 0));
                return if is_last && is_torn { Ok(()) } else { Err(offset) };
            }
            offset = start + body.len();
        }
        Ok(())
    }

    fn record(&mut self, bytes: &[u8]) -> Option<()> {
        let EtcdRecord { kind, checksum, data } = EtcdRecord::decode(bytes).ok()?;
        let expected =
            self.checksum.map_or(checksum, |so_far| crc32c::crc32c_append(so_far, &data));
        self.checksum = Some(Some(checksum).filter(|&found| found == expected)?);
        self.records.push(match kind {
            METADATA => {
                EtcdIdentity::decode(data).ok().map(|EtcdIdentity { member_id, cluster_id }| {
                    WalRecord::Identity(Identity { member_id, cluster_id })
                })?
            }
            ENTRY => WalRecord::Entry(EtcdEntry::decode(data).ok()?),
            STATE => {
                EtcdHardState::decode(data).ok().map(|EtcdHardState { term, vote, commit }| {
                    WalRecord::HardState(HardState { term, vote, commit })
                })?
            }
            // This record opens a segment, and only carries the running CRC over.
            CRC => return Some(()),
            SNAPSHOT => WalRecord::Snapshot(Position::decode(data).ok()?),
            _ => return None,
        });
        Some(())
    }
}
