//! Reading and writing etcd's `.snap` files, which hold raft's configuration and the v2 store at one entry.

use std::fs;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use chainfire_proto::internal::etcd_raft_snapshot::{ConfState, Metadata};
use chainfire_proto::internal::{EtcdRaftSnapshot, EtcdSnapFile, Position};
use prost::Message;

use crate::storage::{Context, Error, Result, files};

pub struct RaftSnapshot {
    pub position: Position,
    pub voters: Vec<u64>,
    pub learners: Vec<u64>,
    /// The v2 store, in JSON.
    pub v2_store: Bytes,
}

impl RaftSnapshot {
    /// Lists the `.snap` files in a folder, newest first. Their names begin with the term and the
    /// index.
    pub fn list(folder: &Path) -> Result<Vec<PathBuf>> {
        let names = files::list(folder).io_context("list", folder)?;
        let names = names.iter().rev().filter(|name| name.ends_with(".snap"));
        Ok(names.map(|name| folder.join(name)).collect())
    }

    pub fn read(path: &Path) -> Result<Self> {
        let file = fs::read(path).io_context("read", path)?;
        let snapshot = EtcdSnapFile::decode(Bytes::from(file))
            .ok()
            .filter(|file| file.checksum == crc32c::crc32c(&file.snapshot))
            .and_then(|file| Self::decode(file.snapshot));
        snapshot.ok_or_else(|| Error::damaged(path, "it is malformed or fails its checksum"))
    }

    /// Returns the name and the content of a `.snap` file.
    pub fn to_file(&self) -> (String, Vec<u8>) {
        let snapshot = self.encode();
        let file = EtcdSnapFile { checksum: crc32c::crc32c(&snapshot), snapshot };
        let Position { index, term } = self.position;
        (format!("{term:016x}-{index:016x}.snap"), file.encode_to_vec())
    }

    pub fn encode(&self) -> Bytes {
        let Position { index, term } = self.position;
        let metadata = Some(Metadata { conf_state: Some(self.conf_state()), index, term });
        EtcdRaftSnapshot { v2_store: self.v2_store.clone(), metadata }.encode_to_vec().into()
    }

    pub(super) fn conf_state(&self) -> ConfState {
        let (voters, learners) = (self.voters.clone(), self.learners.clone());
        ConfState { voters, learners, auto_leave: Some(false) }
    }

    /// Decodes what the file's checksum covers.
    pub fn decode(bytes: Bytes) -> Option<Self> {
        let EtcdRaftSnapshot { v2_store, metadata } = EtcdRaftSnapshot::decode(bytes).ok()?;
        let metadata = metadata?;
        let (position, roles) =
            (Position { index: metadata.index, term: metadata.term }, metadata.conf_state?);
        Some(Self { position, voters: roles.voters, learners: roles.learners, v2_store })
    }
}
