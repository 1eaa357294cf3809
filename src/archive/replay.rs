//! A state machine of its own, into which a base is loaded and entries are replayed.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{ArchivePart, ArchivePoint, Command, Entry};
use prost::Message;

use super::error::Result;
use crate::history::time_of;
use crate::server::write_rows;
use crate::storage::backend::{Backend, Redb};
use crate::storage::{Context, Durability};
use crate::store::{self, Change, Machine, View};

const FLUSH_BYTES: usize = 16 << 20;

pub struct Replay {
    machine: Machine,
    backend: Backend,
    /// The latest time of the base, and of the entries so far.
    time: u64,
}

impl Replay {
    /// Loads a base into a file in `folder`. The file has no name, so it cannot be left behind.
    pub fn load(
        folder: &Path,
        parts: impl Iterator<Item = Result<ArchivePart>>,
        time: u64,
    ) -> Result<Self> {
        let path = folder.join(format!(".chainfire-replay-{:016x}", rand::random::<u64>()));
        let mut backend = Backend::create(Arc::new(Redb(Durability::Unsynced)), &path)?;
        fs::remove_file(&path).io_context("remove", &path)?;
        let mut failure = Ok(());
        let parts = parts.map_while(|part| part.map_err(|error| failure = Err(error)).ok());
        let written = write_rows(parts.flat_map(|part| part.chunks), &mut backend);
        failure?;
        written?;
        Ok(Self { machine: Machine::load(backend.reader()?, 0)?, backend, time })
    }

    pub fn view(&self) -> &View {
        self.machine.view()
    }

    pub fn point(&self) -> ArchivePoint {
        ArchivePoint {
            index: self.view().applied.index,
            revision: self.view().revision.0,
            time: self.time,
        }
    }

    /// Applies the next entry, and returns its changes.
    pub fn apply(&mut self, entry: &Entry) -> Result<Vec<Change>> {
        match self.machine.apply(entry, false) {
            Ok(_) | Err(store::Error::Refused(_)) => {}
            Err(error) => return Err(error.into()),
        }
        self.time = self.time.max(time_of(entry).unwrap_or(0));
        let changes = self.machine.take_effects().changes;
        loop {
            if self.machine.unflushed().bytes() >= FLUSH_BYTES {
                self.backend.commit(&self.machine.begin_flush())?;
                self.machine.end_flush(self.backend.reader()?);
            }
            if !self.machine.needs_pruning() {
                return Ok(changes);
            }
            self.machine.prune(10_000);
        }
    }

    /// Returns an entry that makes at most `revisions` revisions. Only a leader's expiries make
    /// several, one for each lease that has keys.
    pub fn limit_revisions(&self, entry: Entry, revisions: usize) -> Entry {
        let Ok(mut command) = Command::decode(entry.command.clone()) else { return entry };
        let Some(Kind::ReviewLeases(review)) = &mut command.kind else { return entry };
        let leases = &self.view().leases;
        let makes_revision = |&(_, &id): &(usize, &i64)| {
            leases.get(id).is_some_and(|lease| lease.granted_at <= review.as_of)
                && !leases.keys(id).is_empty()
        };
        let first_excess = review.expired.iter().enumerate().filter(makes_revision).nth(revisions);
        review.expired.truncate(first_excess.map_or(usize::MAX, |(nth, _)| nth));
        Entry { command: command.encode_to_vec().into(), ..entry }
    }
}

/// Whether an entry changes nothing unless it makes a revision.
pub fn changes_only_keys(entry: &Entry) -> bool {
    let kind = Command::decode(entry.command.clone()).ok().and_then(|command| command.kind);
    matches!(kind, Some(Kind::Put(_) | Kind::DeleteRange(_) | Kind::Txn(_) | Kind::FreeingTxn(_)))
}
