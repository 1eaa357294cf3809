//! Applying committed entries, publishing the result, and then answering.

use std::sync::Arc;
use std::time::{Duration, Instant};

use chainfire_proto::internal::Entry;
use crossbeam_channel::Sender;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit};
use tracing::info;

use super::flusher::{Defragmented, Report};
use super::lessor::expiry::LeaseClock;
use super::metrics::ApplyMetrics;
use super::snapshot::Snapshot;
use super::{Bounds, flusher};
use crate::config::Config;
use crate::raft::replica::{Applied, Reply};
use crate::store::Machine;
use crate::watch::Hub;
use crate::{clock, store};

/// A turn ends, and its answers go out, after this many entries or this much time.
const GROUP_ENTRIES: u64 = 1024;
const GROUP_TIME: Duration = Duration::from_millis(5);
/// This many callers are answered without waiting for the rest of their group, so that their
/// answers go out while it is being applied.
const ANSWERS_TOGETHER: usize = 96;

pub enum Job {
    Apply {
        entries: Vec<(Entry, Option<Reply>)>,
        /// The term in which this member leads, if it does.
        leading: Option<u64>,
    },
    Install(Box<Snapshot>),
    Defragment(Defragmented),
    /// Take no more jobs, and flush everything.
    Stop,
}

/// Never blocks but to read a cold value. Give it a [turn](Self::turn) when there is a job that it
/// [takes](Self::takes_jobs), after each [report](Self::hear), and when its
/// [patience](Self::patience) ends.
pub struct Applier {
    pub(crate) machine: Machine,
    pub(crate) config: Arc<Config>,
    pub(crate) bounds: Bounds,
    pub(crate) hub: Arc<Hub>,
    pub(crate) metrics: ApplyMetrics,
    pub(crate) lease_clock: Arc<Mutex<LeaseClock>>,
    /// A send fails only when the flusher has failed, and that has stopped the member already.
    pub(crate) flusher: Sender<flusher::Job>,
    /// Tells the driver that there is a new checkpoint or new members to see.
    pub(crate) driver: Arc<Notify>,
    pub(crate) pending: Pending,
}

#[derive(Default)]
pub(crate) struct Pending {
    /// What is left of the last job.
    entries: std::vec::IntoIter<(Entry, Option<Reply>)>,
    answers: Vec<(Reply, super::Result<Applied>)>,
    /// Held until the garbage is gone, or the copy would include it.
    defragments: Vec<Defragmented>,
    flush_at: Option<Instant>,
    leading: Option<u64>,
    /// The state of a snapshot whose file the flusher is making live.
    successor: Option<(Machine, OwnedSemaphorePermit)>,
    stop: bool,
}

impl Applier {
    pub fn takes_jobs(&self) -> bool {
        self.can_apply() && self.pending.entries.len() == 0
    }

    fn can_apply(&self) -> bool {
        !self.pending.stop
            && self.pending.successor.is_none()
            && self.machine.unflushed().bytes() < self.bounds.unflushed
    }

    /// How long the next turn can wait, if no job and no report comes.
    pub fn patience(&self) -> Option<Duration> {
        if self.has_pruning_to_do() || self.can_apply() && self.pending.entries.len() > 0 {
            return Some(Duration::ZERO);
        }
        let flush_at = self.pending.flush_at.filter(|_| !self.machine.is_flushing())?;
        Some(flush_at.saturating_duration_since(clock::now()))
    }

    /// Whether it was told to stop, and the backend has everything.
    pub fn has_stopped(&self) -> bool {
        self.pending.stop && !self.machine.is_dirty() && !self.machine.is_flushing()
    }

    pub fn hear(&mut self, report: Report) {
        match report {
            Report::Committed(reader) => self.machine.end_flush(reader),
            Report::Defragmented(reader) => self.machine.change_backend(reader),
            Report::Installed => {
                let (machine, _turn) = self.pending.successor.take().expect("it was asked for");
                self.machine = machine;
                self.metrics.set_installing(false);
                self.hub.jump_to(self.machine.view().clone());
                self.driver.notify_one();
                info!(index = self.machine.view().applied.index, "applied snapshot");
            }
        }
    }

    /// Applies one group of entries. After an error it must not be used again.
    pub fn turn(&mut self, mut jobs: impl Iterator<Item = Job>) -> store::Result<()> {
        if self.pending.successor.is_some() {
            return Ok(());
        }
        let group_end = self.machine.view().applied.index + GROUP_ENTRIES;
        let mut now = clock::now();
        let deadline = now + GROUP_TIME;
        while self.can_apply() && self.machine.view().applied.index < group_end && now < deadline {
            if let Some((entry, reply)) = self.pending.entries.next() {
                now = self.apply(&entry, reply, now)?;
                continue;
            }
            match jobs.next() {
                Some(Job::Apply { entries, leading }) => {
                    (self.pending.entries, self.pending.leading) = (entries.into_iter(), leading);
                }
                Some(Job::Install(snapshot)) => {
                    self.begin_install(*snapshot);
                    return Ok(());
                }
                Some(Job::Defragment(reply)) => self.pending.defragments.push(reply),
                Some(Job::Stop) => self.pending.stop = true,
                None => break,
            }
        }
        if self.has_pruning_to_do() {
            let began = clock::now();
            let versions = self.machine.prune(self.config.compaction_batch_limit);
            self.metrics.pruned(began, versions, !self.machine.has_garbage());
        }
        self.publish();
        self.flush_if_due();
        Ok(())
    }

    /// Returns the time at which it ended.
    fn apply(
        &mut self,
        entry: &Entry,
        reply: Option<Reply>,
        began: Instant,
    ) -> store::Result<Instant> {
        let result = match self.machine.apply(entry, reply.is_some()) {
            Ok(output) => Ok(Applied { output, revision: self.machine.view().revision }),
            Err(store::Error::Refused(refusal)) => Err(refusal.into()),
            Err(error) => return Err(error),
        };
        let success = result.is_ok();
        self.pending.answers.extend(reply.map(|reply| (reply, result)));
        if self.pending.answers.len() >= ANSWERS_TOGETHER {
            self.publish();
        }
        let now = clock::now();
        if let Some(operation) = self.machine.last_operation() {
            self.metrics.applied(entry, operation, success, now - began);
        }
        Ok(now)
    }

    fn begin_install(&mut self, Snapshot { machine, file, turn, .. }: Snapshot) {
        self.publish();
        (self.pending.flush_at, self.pending.leading) = (None, None);
        self.pending.successor = Some((machine, turn));
        self.metrics.set_installing(true);
        let _ = self.flusher.send(flusher::Job::Install(file));
    }

    fn has_pruning_to_do(&self) -> bool {
        self.machine.has_garbage() && self.can_apply()
    }

    /// The order matters: whoever sees an answer finds it in the view, and whoever sees a lease
    /// in the view finds it on the clock.
    fn publish(&mut self) {
        let effects = self.machine.take_effects();
        let (view, published) = (self.machine.view(), self.hub.view());
        let leads = self.pending.leading == Some(view.applied.term);
        self.lease_clock.lock().follow(view, &effects.leases, leads, clock::now());
        self.metrics.count(&effects);
        self.hub.publish(view.clone(), effects.changes);
        if !Arc::ptr_eq(&view.flushed, &published.flushed)
            || !Arc::ptr_eq(&view.members, &published.members)
        {
            self.driver.notify_one();
        }
        for (reply, result) in self.pending.answers.drain(..) {
            let _ = reply.send(result);
        }
    }

    fn flush_if_due(&mut self) {
        if self.machine.is_dirty() {
            if !self.is_flush_due() || self.machine.is_flushing() {
                return;
            }
            self.pending.flush_at = None;
            let _ = self.flusher.send(flusher::Job::Commit(self.machine.begin_flush()));
        }
        if !self.machine.has_garbage() {
            for reply in self.pending.defragments.drain(..) {
                let _ = self.flusher.send(flusher::Job::Defragment(reply));
            }
        }
    }

    /// The first call since a flush starts the interval to the next.
    fn is_flush_due(&mut self) -> bool {
        let (now, view, batch) = (clock::now(), self.machine.view(), self.machine.unflushed());
        now >= *self.pending.flush_at.get_or_insert(now + self.config.backend_batch_interval)
            || batch.len() >= self.config.backend_batch_limit.saturating_mul(2)
            || batch.bytes() >= self.bounds.flush
            || self.pending.stop
            || !self.pending.defragments.is_empty()
            // A new member can only be sent a checkpoint that lists it.
            || !Arc::ptr_eq(&view.members, &view.flushed.members)
    }
}
