//! The names and the headers of segment files.

use std::collections::VecDeque;

use chainfire_proto::internal::{Entry, Identity, LogFrame, LogRecord, SegmentHeader};

use super::frame::{self, PADDING, SECTOR};
use crate::storage::disk::Disk;
use crate::storage::envelope::{self, Magic};
use crate::storage::error::{Context, Error, Result};

const MAGIC: &Magic = b"chainfire log\0\0\0";

pub fn segment_name(sequence: u64) -> String {
    format!("{sequence:016x}.log")
}

/// Returns the sequence number in a file's name, if the file is a segment.
pub fn segment_sequence(name: &str) -> Option<u64> {
    let sequence = u64::from_str_radix(name.strip_suffix(".log")?, 16).ok()?;
    (segment_name(sequence) == name).then_some(sequence)
}

pub fn create_segment(
    disk: &dyn Disk,
    header: &SegmentHeader,
    entries: VecDeque<Entry>,
) -> Result<()> {
    let (mut content, mut buffer) = (envelope::seal(MAGIC, header), Vec::new());
    content.resize(SECTOR, PADDING);
    for entry in entries {
        let records = vec![LogRecord { entries: vec![entry], ..Default::default() }];
        frame::encode(&LogFrame { records }, header.salt, content.len() as u64, &mut buffer);
        content.extend(&buffer);
    }
    let name = segment_name(header.sequence);
    disk.create(&name, &content).io_context("create", &disk.path().join(&name))
}

pub fn read_header(disk: &dyn Disk, identity: Identity, sequence: u64) -> Result<SegmentHeader> {
    let name = segment_name(sequence);
    let path = disk.path().join(&name);
    let sector = disk.read(&name, SECTOR as u64).io_context("read", &path)?;
    let header: SegmentHeader = envelope::open(MAGIC, &sector, &path)?;
    let padding = sector.get(envelope::seal(MAGIC, &header).len()..).unwrap_or_default();
    if sector.len() < SECTOR || padding.iter().any(|&byte| byte != PADDING) {
        return Err(Error::damaged(&path, "its first sector is not as it was written"));
    }
    if header.identity != Some(identity) {
        let Identity { member_id, cluster_id } = header.identity.unwrap_or_default();
        let detail = format!("it is the log of member {member_id:x} of cluster {cluster_id:x}");
        return Err(Error::foreign(&path, detail));
    }
    if header.sequence != sequence {
        return Err(Error::damaged(&path, "it was written under another name"));
    }
    Ok(header)
}
