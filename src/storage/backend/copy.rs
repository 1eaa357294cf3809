//! Copies a whole backend in slices, for a Raft snapshot or for defragmentation.

use std::ops::{Bound, ControlFlow};

use bytes::Bytes;

use super::{Batch, Reader, Table, Write};
use crate::storage::Result;

/// The position of a copy that goes through every table in key order.
#[derive(Default)]
pub struct Cursor {
    /// An index into `Table::ALL`.
    table: usize,
    /// The last key that was copied from that table.
    after: Option<Vec<u8>>,
}

impl Cursor {
    pub fn is_done(&self) -> bool {
        self.table == Table::ALL.len()
    }

    /// Verifies the next rows and adds them to `batch`, until they fill `budget` bytes or no row is
    /// left.
    pub fn fill(&mut self, batch: &mut Batch, reader: &Reader, budget: usize) -> Result<()> {
        let limit = batch.bytes() + budget;
        while let Some(&table) = Table::ALL.get(self.table) {
            let mut stopped_at = None;
            let from = self.after.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
            reader.scan(table, from, |key, _, sealed| {
                let sealed = Some(Bytes::copy_from_slice(sealed));
                batch.push(table, Write { key: key.into(), value_with_checksum: sealed });
                if batch.bytes() < limit {
                    return Ok(ControlFlow::Continue(()));
                }
                stopped_at = Some(key.to_vec());
                Ok(ControlFlow::Break(()))
            })?;
            self.after = stopped_at;
            if self.after.is_some() {
                break;
            }
            self.table += 1;
        }
        Ok(())
    }

    /// Returns the changes in `batch` to rows that the cursor has already passed.
    ///
    /// A copy ends up equal to its source if it applies these changes for each commit to the
    /// source, and takes each slice from the latest reader.
    pub fn behind(&self, batch: &Batch) -> Batch {
        let mut passed = Batch::default();
        for (nth, table) in Table::ALL.into_iter().enumerate().take(self.table + 1) {
            for write in batch.writes(table) {
                if nth < self.table
                    || self.after.as_ref().is_some_and(|last| write.key[..] <= last[..])
                {
                    passed.push(table, write.clone());
                }
            }
        }
        passed
    }
}
