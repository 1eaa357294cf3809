//! The whole state as a sequence of chunks, for a member that is behind the log.

use chainfire_proto::internal::{SnapshotChunk, SnapshotRow};
use tokio::sync::OwnedSemaphorePermit;

use crate::storage::backend::{Batch, Cursor, Reader, Table};
use crate::storage::{Result, Scratch, StateFiles};
use crate::store::Machine;

const CHUNK_BYTES: usize = 1 << 20;
const COMMIT_BYTES: usize = 16 << 20;

/// A snapshot that has arrived whole, is durable, and loads.
pub struct Snapshot {
    /// That of the leader who sent it.
    pub term: u64,
    pub machine: Machine,
    pub file: Scratch,
    /// Keeps the next snapshot out until this one is installed or dropped.
    pub turn: OwnedSemaphorePermit,
}

impl Snapshot {
    /// Passes a backend's rows to `send`, for as long as that returns true.
    pub fn read(
        reader: &Reader,
        term: u64,
        mut send: impl FnMut(SnapshotChunk) -> bool,
    ) -> Result<()> {
        let mut cursor = Cursor::default();
        while !cursor.is_done() {
            let mut slice = Batch::default();
            cursor.fill(&mut slice, reader, CHUNK_BYTES)?;
            for table in Table::ALL.into_iter().filter(|&table| !slice.writes(table).is_empty()) {
                let rows = slice.writes(table).iter().map(|write| SnapshotRow {
                    key: write.key.to_vec().into(),
                    value: write.sealed.clone().unwrap_or_default(),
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

    /// A failure leaves no file behind, and the member as it was.
    pub fn store(
        chunks: impl Iterator<Item = SnapshotChunk>,
        files: &StateFiles,
        cache_bytes: u64,
        turn: OwnedSemaphorePermit,
    ) -> Result<Self> {
        let mut file = files.scratch("incoming")?;
        let term = write(chunks, &mut file)?;
        let machine = Machine::load(file.engine().reader()?, cache_bytes)?;
        file.name_as_snapshot(machine.view().applied.index)?;
        Ok(Self { term, machine, file, turn })
    }
}

/// Returns the sender's term.
fn write(chunks: impl Iterator<Item = SnapshotChunk>, file: &mut Scratch) -> Result<u64> {
    let mut batch = Batch::default();
    for chunk in chunks {
        if chunk.last {
            return file.engine().commit(&batch).map(|()| chunk.term);
        }
        let table =
            Table::named(&chunk.table).ok_or_else(|| file.damaged("it has an unknown table"))?;
        for SnapshotRow { key, value } in chunk.rows {
            if !batch.put_sealed(table, &key, value) {
                return Err(file.damaged("a row failed its checksum on arrival"));
            }
        }
        if batch.bytes() >= COMMIT_BYTES {
            file.engine().commit(&std::mem::take(&mut batch))?;
        }
    }
    Err(file.damaged("its stream was cut short"))
}
