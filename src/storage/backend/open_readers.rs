//! The bound on what a slow reader costs.
//!
//! redb reuses no page that was freed after its oldest snapshot began, and a snapshot of sled
//! gathers every later change in memory. So no reader keeps its snapshot for long. Once the backend
//! has moved on by [`MAX_LAG_BYTES`], the reader is given the latest one, with a copy of those of
//! its own rows that have changed meanwhile.
//!
//! However long a reader lives, it therefore costs one copy of its rows at most, and it never fails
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

/// About how much an engine may write before the readers of earlier snapshots are moved on.
const MAX_LAG_BYTES: usize = 32 << 20;
/// What an engine is taken to write for a commit, beyond the batch's own bytes.
const COMMIT_OVERHEAD: usize = 256 << 10;

#[derive(Default)]
pub struct OpenReaders {
    /// Oldest first.
    readers: Vec<OpenReader>,
    /// Those since the oldest reader's snapshot, oldest first.
    commits: VecDeque<Commit>,
}

struct OpenReader {
    overlay: Weak<Overlay>,
    /// How many commits there have been since its snapshot.
    behind: usize,
    spill: Spill,
}

struct Commit {
    keys: Vec<(Table, Key)>,
    bytes: usize,
}

impl OpenReaders {
    /// Makes a reader of the latest snapshot.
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

    /// Moves every reader to `latest`, which has the rows of the last commit. An error is one of
    /// reading the store at `path`.
    pub fn rebase(&mut self, latest: &Arc<dyn Snapshot>, path: &Path) -> io::Result<()> {
        let commits = std::mem::take(&mut self.commits);
        // If this fails, they keep their snapshots and are not moved again.
        let readers = std::mem::take(&mut self.readers).into_iter();
        let mut readers =
            Vec::from_iter(readers.filter_map(|it| Some((it.overlay.upgrade()?, it))));

        for (nth, commit) in commits.iter().enumerate() {
            let older = readers.partition_point(|(_, reader)| reader.behind >= commits.len() - nth);
            for (table, key) in &commit.keys {
                // For each of these, this is the first change to the key, so all have the same row.
                let mut affected =
                    readers[..older].iter_mut().filter(|(it, _)| it.depends_on(*table, key));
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
            for (table, key) in commits.iter().rev().take(reader.behind).flat_map(|it| &it.keys) {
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
