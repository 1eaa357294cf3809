//! Bounds the cost of a slow reader.
//!
//! redb reuses no page that was freed after its oldest snapshot began, and a snapshot of sled keeps
//! the old value of every later change in memory. So no reader keeps its snapshot for long. Once
//! [`MAX_LAG_BYTES`] have been committed, the reader is rebased: it gets the latest snapshot, and a
//! copy of each of its rows that has changed meanwhile.
//!
//! However long a reader lives, it therefore costs at most one copy of its rows, and it never fails
//! or sees a change. Readers that need the same row share one copy of it.

use std::collections::VecDeque;
use std::io;
use std::path::Path;
use std::sync::{Arc, Weak};

use tracing::warn;

use super::batch::Key;
use super::overlay::Overlay;
use super::spill::Spill;
use super::{Batch, Snapshot, Table};

/// Roughly how much an engine may write before the readers of earlier snapshots are rebased.
const MAX_LAG_BYTES: usize = 32 << 20;
/// The bytes that an engine is assumed to write for each commit, in addition to the batch.
const COMMIT_OVERHEAD: usize = 256 << 10;

#[derive(Default)]
pub struct OpenReaders {
    /// The open readers, oldest first.
    readers: Vec<OpenReader>,
    /// The commits since the oldest reader's snapshot, oldest first.
    commits: VecDeque<Commit>,
}

struct OpenReader {
    overlay: Weak<Overlay>,
    /// The number of commits since this reader's snapshot.
    behind: usize,
    spill: Spill,
}

struct Commit {
    keys: Vec<(Table, Key)>,
    bytes: usize,
}

impl OpenReaders {
    /// Registers and returns a reader of the latest snapshot.
    pub fn open(&mut self, latest: Arc<dyn Snapshot>) -> Arc<Overlay> {
        let overlay = Arc::new(Overlay::new(latest));
        self.forget_closed();
        self.readers.push(OpenReader {
            overlay: Arc::downgrade(&overlay),
            behind: 0,
            spill: Spill::default(),
        });
        overlay
    }

    pub fn record(&mut self, committed: &Batch) {
        if !self.readers.is_empty() {
            self.readers.iter_mut().for_each(|reader| reader.behind += 1);
            let keys = committed.changes().map(|(table, key, _)| (table, Key::from_slice(key)));
            self.commits.push_back(Commit {
                keys: keys.collect(),
                bytes: committed.bytes() + COMMIT_OVERHEAD,
            });
        }
    }

    pub fn lag_too_far(&mut self) -> bool {
        self.forget_closed();
        self.commits.iter().map(|commit| commit.bytes).sum::<usize>() >= MAX_LAG_BYTES
    }

    /// Moves every reader to `latest`, which has the rows of the last commit. It fails only if the
    /// store at `path` cannot be read.
    pub fn rebase(&mut self, latest: &Arc<dyn Snapshot>, path: &Path) -> io::Result<()> {
        let commits = std::mem::take(&mut self.commits);
        // If rebasing fails, the readers keep their snapshots and are never rebased again.
        let readers = std::mem::take(&mut self.readers).into_iter();
        let mut readers =
            Vec::from_iter(readers.filter_map(|reader| Some((reader.overlay.upgrade()?, reader))));

        for (nth, commit) in commits.iter().enumerate() {
            let older = readers.partition_point(|(_, reader)| reader.behind >= commits.len() - nth);
            for (table, key) in &commit.keys {
                // For each of these readers, this is the first change to the key, so they all see
                // the same row.
                let mut affected = readers[..older]
                    .iter_mut()
                    .filter(|(overlay, _)| overlay.depends_on(*table, key));
                let Some((overlay, oldest)) = affected.next() else { continue };
                let saved = overlay.get(*table, key)?.map(|row| oldest.spill.save(row, path));
                let saved = match saved.transpose() {
                    Ok(saved) => saved,
                    Err(error) => {
                        warn!(%error, "cannot set aside the rows of a slow reader; the backend grows until it ends");
                        return Ok(());
                    }
                };
                overlay.preserve(*table, key, saved.clone())?;
                affected.try_for_each(|(other, _)| other.preserve(*table, key, saved.clone()))?;
            }
        }

        for (overlay, reader) in readers {
            overlay.rebase(latest.clone());
            for (table, key) in
                commits.iter().rev().take(reader.behind).flat_map(|commit| &commit.keys)
            {
                overlay.forget_if_absent(*table, key)?;
            }
            self.readers.push(OpenReader { behind: 0, ..reader });
        }
        Ok(())
    }

    fn forget_closed(&mut self) {
        self.readers.retain(|reader| reader.overlay.strong_count() > 0);
        let needed = self.readers.first().map_or(0, |oldest| oldest.behind);
        self.commits.drain(..self.commits.len() - needed);
    }
}
