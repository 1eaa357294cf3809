//! Writing the backend. Everything that replaces the backend's file happens here too, so no two
//! such things can cross.

use std::sync::Arc;
use std::time::Instant;

use crossbeam_channel::Sender;
use tokio::sync::oneshot;
use tracing::{info, warn};

use super::Error;
use super::metrics::Metrics;
use crate::clock;
use crate::storage::backend::{Backend, Batch, Cursor, Reader};
use crate::storage::{Result, Scratch, StateFiles};

pub type Defragmented = oneshot::Sender<super::Result<()>>;

pub enum Job {
    Commit(Batch),
    Defragment(Defragmented),
    Install(Scratch),
}

pub enum Report {
    Committed(Reader),
    /// A copy has taken the backend's place.
    Defragmented(Reader),
    Installed,
}

pub struct Flusher {
    live: Backend,
    files: StateFiles,
    slice_bytes: usize,
    reports: Sender<Report>,
    metrics: Arc<Metrics>,
    copy: Option<Copy>,
    /// Those who wait for the copy.
    waiting: Vec<Defragmented>,
}

struct Copy {
    target: Scratch,
    began: Instant,
    cursor: Cursor,
    /// What the last commit changed of the rows already copied.
    missed: Batch,
    /// Grows with the last commit, so that the copy gains on any rate of writes.
    budget: usize,
}

impl Flusher {
    pub(crate) fn new(
        live: Backend,
        files: StateFiles,
        slice_bytes: usize,
        reports: Sender<Report>,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self { live, files, slice_bytes, reports, metrics, copy: None, waiting: Vec::new() }
    }

    /// Whether it has use for a turn without a job.
    pub fn is_copying(&self) -> bool {
        self.copy.is_some()
    }

    /// Does the job, and a slice of any copy. An error is the live backend's, and final.
    pub fn turn(&mut self, job: Option<Job>) -> Result<()> {
        match job {
            Some(Job::Commit(batch)) => self.commit(&batch)?,
            Some(Job::Defragment(reply)) => self.begin_copy(reply),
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
            copy.missed = copy.cursor.behind(batch);
            copy.budget += 2 * batch.bytes();
        }
        Ok(())
    }

    fn begin_copy(&mut self, reply: Defragmented) {
        self.waiting.push(reply);
        if self.copy.is_none() {
            info!("starting defragment");
            match self.files.scratch("defragment") {
                Ok(target) => {
                    let (cursor, missed) = Default::default();
                    self.copy = Some(Copy {
                        target,
                        began: clock::now(),
                        cursor,
                        missed,
                        budget: self.slice_bytes,
                    });
                }
                Err(error) => self.give_up(&error),
            }
        }
    }

    fn continue_copy(&mut self) -> Result<()> {
        let Some(mut copy) = self.copy.take() else { return Ok(()) };
        let budget = std::mem::replace(&mut copy.budget, self.slice_bytes);
        let mut slice = std::mem::take(&mut copy.missed);
        copy.cursor.fill(&mut slice, &self.live.reader()?, budget)?;
        match copy.target.engine().commit(&slice) {
            Err(error) => self.give_up(&error),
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
        self.answer(&Ok(()));
    }

    fn give_up(&mut self, error: &crate::storage::Error) {
        warn!(%error, "failed to defragment");
        self.answer(&Err(Error::DefragmentFailed(error.to_string())));
    }

    fn answer(&mut self, outcome: &super::Result<()>) {
        for reply in self.waiting.drain(..) {
            let _ = reply.send(outcome.clone());
        }
    }
}
