//! Writing the backend. A defragmented copy and a snapshot replace the backend's file here too, on
//! the same thread, so none of these can overlap.

use std::sync::Arc;
use std::time::Instant;

use crossbeam_channel::Sender;
use tokio::sync::oneshot;
use tracing::{info, warn};

use super::error::{self, Error};
use super::metrics::Metrics;
use crate::clock;
use crate::storage::backend::{Backend, Batch, Cursor, Reader};
use crate::storage::{Result, Scratch, StateFiles};

pub type DefragmentResponder = oneshot::Sender<error::Result<()>>;

pub enum Job {
    Commit(Batch),
    Defragment(DefragmentResponder),
    Install(Scratch),
}

/// What the flusher tells the applier. A reader sees the backend as it is after the job.
pub enum Report {
    Committed(Reader),
    /// A copy has taken the backend's place.
    Defragmented(Reader),
    Installed,
}

/// Owns the live backend. Call [`Self::step`] for each job, and also without one while it
/// [is copying](Self::is_copying). A defragmented copy is made in slices between the commits.
pub struct Flusher {
    live: Backend,
    files: StateFiles,
    slice_bytes: usize,
    reports: Sender<Report>,
    metrics: Arc<Metrics>,
    copy: Option<DefragmentCopy>,
    /// The requests that wait for the copy.
    waiting: Vec<DefragmentResponder>,
}

/// A defragmented copy that is under way.
struct DefragmentCopy {
    target: Scratch,
    began: Instant,
    cursor: Cursor,
    /// The last commit's changes to rows that were copied already.
    writes_to_replay: Batch,
    /// The size of the next slice. It grows with the last commit, so that the copy finishes at any
    /// rate of writes.
    budget: usize,
}

impl Flusher {
    pub(super) fn new(
        live: Backend,
        files: StateFiles,
        slice_bytes: usize,
        reports: Sender<Report>,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self { live, files, slice_bytes, reports, metrics, copy: None, waiting: Vec::new() }
    }

    /// Returns whether a defragmented copy is under way.
    pub fn is_copying(&self) -> bool {
        self.copy.is_some()
    }

    /// Does the job, and then copies one slice if a copy is under way. An error means that the live
    /// backend has failed, and the flusher must not be used again.
    pub fn step(&mut self, job: Option<Job>) -> Result<()> {
        match job {
            Some(Job::Commit(batch)) => self.commit(&batch)?,
            Some(Job::Defragment(responder)) => self.begin_copy(responder),
            Some(Job::Install(snapshot)) => {
                // A snapshot is written in order, so it is as compact as the copy would be.
                self.copy = None;
                self.replace(snapshot.into_live()?);
                let _ = self.reports.send(Report::Installed);
            }
            None => {}
        }
        self.continue_copy()?;
        self.metrics.defragmenting.set(self.copy.is_some().into());
        Ok(())
    }

    fn commit(&mut self, batch: &Batch) -> Result<()> {
        self.metrics.backend_commit.observe_closure_duration(|| self.live.commit(batch))?;
        let _ = self.reports.send(Report::Committed(self.live.reader()?));
        if let Some(copy) = &mut self.copy {
            copy.writes_to_replay = copy.cursor.behind(batch);
            copy.budget += 2 * batch.bytes();
        }
        Ok(())
    }

    fn begin_copy(&mut self, responder: DefragmentResponder) {
        self.waiting.push(responder);
        if self.copy.is_none() {
            info!("starting defragment");
            match self.files.scratch("defragment") {
                Ok(target) => {
                    let (cursor, missed) = Default::default();
                    self.copy = Some(DefragmentCopy {
                        target,
                        began: clock::now(),
                        cursor,
                        writes_to_replay: missed,
                        budget: self.slice_bytes,
                    });
                }
                Err(error) => self.abandon_copy(&error),
            }
        }
    }

    fn continue_copy(&mut self) -> Result<()> {
        let Some(mut copy) = self.copy.take() else { return Ok(()) };
        let budget = std::mem::replace(&mut copy.budget, self.slice_bytes);
        let mut slice = std::mem::take(&mut copy.writes_to_replay);
        copy.cursor.fill(&mut slice, &self.live.reader()?, budget)?;
        match copy.target.engine().commit(&slice) {
            Err(error) => self.abandon_copy(&error),
            Ok(()) if copy.cursor.is_done() => {
                let mut successor = copy.target.into_live()?;
                successor.take_readers_of(&mut self.live)?;
                self.replace(successor);
                let took = clock::now() - copy.began;
                self.metrics.defragment.observe(took.as_secs_f64());
                info!(?took, "finished defragment");
                let _ = self.reports.send(Report::Defragmented(self.live.reader()?));
            }
            Ok(()) => self.copy = Some(copy),
        }
        Ok(())
    }

    fn replace(&mut self, successor: Backend) {
        std::mem::replace(&mut self.live, successor).retire();
        self.respond(&Ok(()));
    }

    fn abandon_copy(&mut self, error: &crate::storage::Error) {
        warn!(%error, "failed to defragment");
        self.respond(&Err(Error::DefragmentFailed(error.to_string())));
    }

    fn respond(&mut self, outcome: &error::Result<()>) {
        for responder in self.waiting.drain(..) {
            let _ = responder.send(outcome.clone());
        }
    }
}
