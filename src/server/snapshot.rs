//! The snapshots that members send each other: the rows of the backend, as a sequence of chunks.

use std::sync::Arc;

use chainfire_proto::internal::{Position, SnapshotChunk, SnapshotRow};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::ids::Term;
use crate::raft::{ReceivedSnapshot, SnapshotSource};
use crate::storage::backend::{Backend, Batch, Cursor, Table};
use crate::storage::{Error, Result, Scratch, StateFiles};
use crate::store::{FlushedState, Machine, Members};

const CHUNK_BYTES: usize = 1 << 20;
const COMMIT_BYTES: usize = 16 << 20;

impl SnapshotSource for FlushedState {
    fn position(&self) -> Position {
        self.applied
    }

    fn members(&self) -> &Arc<Members> {
        &self.members
    }

    fn read(&self, Term(term): Term, send: &mut dyn FnMut(SnapshotChunk) -> bool) -> Result<()> {
        let mut cursor = Cursor::default();
        while !cursor.is_done() {
            let mut slice = Batch::default();
            cursor.fill(&mut slice, &self.reader, CHUNK_BYTES)?;
            for table in Table::ALL.into_iter().filter(|&table| !slice.writes(table).is_empty()) {
                let rows = slice.writes(table).iter().map(|write| SnapshotRow {
                    key: write.key.to_vec().into(),
                    value: write.value_with_checksum.clone().unwrap_or_default(),
                });
                let (table, rows) = (table.name().into(), rows.collect());
                if !send(SnapshotChunk { term, table, rows, last: false }) {
                    return Ok(());
                }
            }
        }
        send(SnapshotChunk { term, last: true, ..Default::default() });
        Ok(())
    }
}

/// What receiving a snapshot needs, in whichever protocol it comes.
pub struct SnapshotReceiver {
    pub files: StateFiles,
    pub cache_bytes: u64,
    /// It has one permit, so snapshots are received one at a time.
    slot: Arc<Semaphore>,
}

impl SnapshotReceiver {
    pub(super) fn new(files: StateFiles, cache_bytes: u64) -> Self {
        Self { files, cache_bytes, slot: Arc::new(Semaphore::new(1)) }
    }

    /// Returns the permit to receive a snapshot, or the reason for which there is none.
    pub fn begin(&self) -> std::result::Result<OwnedSemaphorePermit, &'static str> {
        self.slot.clone().try_acquire_owned().or(Err("another snapshot is being installed"))
    }

    /// Whether a snapshot is arriving or being installed.
    pub(super) fn is_busy(&self) -> bool {
        self.slot.available_permits() == 0
    }
}

/// A snapshot that has arrived whole, is durable, and has been loaded.
pub struct IncomingSnapshot {
    /// The term of the leader that sent it.
    term: Term,
    pub(super) machine: Machine,
    pub(super) file: Scratch,
    /// Keeps the next snapshot out until this one is installed or dropped.
    pub(super) permit: OwnedSemaphorePermit,
}

impl IncomingSnapshot {
    /// Writes the chunks to a new file, and loads that. A failure leaves no file behind.
    pub fn write(
        chunks: impl Iterator<Item = SnapshotChunk>,
        files: &StateFiles,
        cache_bytes: u64,
        permit: OwnedSemaphorePermit,
    ) -> Result<Self> {
        Self::build(files, cache_bytes, permit, |file| write_rows(chunks, file.engine()))
    }

    /// Like [`Self::write`], but `fill` commits the rows, and returns the sender's term.
    pub fn build(
        files: &StateFiles,
        cache_bytes: u64,
        permit: OwnedSemaphorePermit,
        fill: impl FnOnce(&mut Scratch) -> Result<Term>,
    ) -> Result<Self> {
        let mut file = files.scratch("incoming")?;
        let term = fill(&mut file)?;
        let machine = Machine::load(file.engine().reader()?, cache_bytes)?;
        file.name_as_snapshot(machine.view().applied.index)?;
        Ok(Self { term, machine, file, permit })
    }
}

impl ReceivedSnapshot for IncomingSnapshot {
    fn term(&self) -> Term {
        self.term
    }

    fn contents(&self) -> &dyn SnapshotSource {
        &*self.machine.view().flushed
    }

    fn keep(&mut self) {
        self.file.keep();
    }
}

/// Commits a snapshot's rows to an empty backend, and returns the sender's term.
pub fn write_rows(
    chunks: impl Iterator<Item = SnapshotChunk>,
    backend: &mut Backend,
) -> Result<Term> {
    let mut batch = Batch::default();
    for chunk in chunks {
        if chunk.last {
            return backend.commit(&batch).map(|()| Term(chunk.term));
        }
        let table = Table::named(&chunk.table)
            .ok_or_else(|| Error::damaged(backend.path(), "it has an unknown table"))?;
        for SnapshotRow { key, value } in chunk.rows {
            if !batch.put_sealed(table, &key, value) {
                return Err(Error::damaged(backend.path(), "a row failed its checksum on arrival"));
            }
        }
        if batch.bytes() >= COMMIT_BYTES {
            backend.commit(&std::mem::take(&mut batch))?;
        }
    }
    Err(Error::damaged(backend.path(), "its stream was cut short"))
}
