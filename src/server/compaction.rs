//! Compaction in the background: the automatic schedule, and the work that follows each compaction.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::{info, warn};

use super::command::Command;
use super::error::Error;
use super::proposer::Proposer;
use super::state_machine::RaftGroup;
use crate::config::{AutoCompaction, Config};
use crate::halt::Halt;
use crate::store::{Refusal, Revision, Store};

const REVISION_MODE_INTERVAL: Duration = Duration::from_secs(5 * 60);
const MAX_PERIODIC_INTERVAL: Duration = Duration::from_secs(60 * 60);

pub struct Compactor {
    pub(super) config: Arc<Config>,
    pub(super) store: Arc<Store>,
    pub(super) raft: Arc<RaftGroup>,
    pub(super) proposer: Arc<Proposer>,
    pub(super) halt: Halt,
}

impl Compactor {
    /// Compacts as `--auto-compaction-retention` asks. Only the leader proposes, but every member
    /// keeps the schedule, so that a new leader can continue it.
    pub async fn compact_on_schedule(&self) {
        let Some(mode) = self.config.auto_compaction else { return };
        let mut schedule = Schedule::new(mode, Instant::now(), self.store.view().revision.0);
        loop {
            tokio::time::sleep(schedule.step()).await;
            let view = self.store.view();
            let due = schedule.due(Instant::now(), view.revision.0);
            let Some(revision) =
                due.filter(|&due| view.compact_revision < due && self.raft.is_leader())
            else {
                continue;
            };
            drop(view);
            match self.proposer.propose(Command::compact(Revision(revision))).await {
                Ok(_) | Err(Error::Refused(Refusal::Compacted)) => {
                    schedule.compacted = Some(Instant::now());
                    info!(revision, "completed auto compaction");
                }
                Err(error) => warn!(revision, ?error, "failed auto compaction"),
            }
        }
    }

    /// Computes each compaction's hash, which frees the history that is kept for it. Never returns.
    pub async fn finish_each(&self) {
        // After a start, the last compaction is finished again, in case it was interrupted.
        let mut revision = -1;
        loop {
            let hashes = {
                let view = self.store.view_when(|view| view.compact_revision > revision).await;
                revision = view.compact_revision.0;
                view.compaction_hashes().to_vec()
            };
            let hashed = tokio::task::spawn_blocking(move || {
                hashes.iter().try_for_each(|hash| hash.get().map(drop))
            });
            if let Ok(Err(error)) = hashed.await {
                self.halt.fail(error);
            }
            self.store.view_when(|view| view.pruned_revision >= revision).await;
            info!(compact_revision = revision, "finished scheduled compaction");
        }
    }
}

struct Schedule {
    mode: AutoCompaction,
    /// The store's revision at past times, back to the last sample that is older than the retention.
    samples: VecDeque<(Instant, i64)>,
    compacted: Option<Instant>,
}

impl Schedule {
    fn new(mode: AutoCompaction, now: Instant, revision: i64) -> Self {
        Self { mode, samples: VecDeque::from([(now, revision)]), compacted: None }
    }

    /// How often to call [`Self::due`].
    fn step(&self) -> Duration {
        match self.mode {
            AutoCompaction::Periodic(retention) => retention.min(MAX_PERIODIC_INTERVAL) / 10,
            AutoCompaction::Revision(_) => REVISION_MODE_INTERVAL,
        }
    }

    /// The revision to compact at now, given the current one.
    fn due(&mut self, now: Instant, revision: i64) -> Option<i64> {
        let retention = match self.mode {
            AutoCompaction::Revision(kept) => return Some(revision - kept).filter(|&due| due > 0),
            AutoCompaction::Periodic(retention) => retention,
        };
        self.samples.push_back((now, revision));
        let old = self.samples.partition_point(|&(then, _)| now - then >= retention);
        self.samples.drain(..old.checked_sub(1)?);
        let is_interval_over =
            self.compacted.is_none_or(|then| now - then >= retention.min(MAX_PERIODIC_INTERVAL));
        is_interval_over.then_some(self.samples[0].1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The minute and revision of each compaction, in a store that gains a revision a minute.
    fn compactions(mode: AutoCompaction, minutes: i64) -> Vec<(i64, i64)> {
        let start = Instant::now();
        let mut schedule = Schedule::new(mode, start, 1);
        let step = schedule.step().as_secs() as usize / 60;
        let due = (step as i64..=minutes).step_by(step).filter_map(|minute| {
            let now = start + Duration::from_secs(60 * minute as u64);
            let revision = schedule.due(now, 1 + minute)?;
            schedule.compacted = Some(now);
            Some((minute, revision))
        });
        due.collect()
    }

    #[test]
    fn periodic_mode_keeps_its_retention_and_compacts_at_least_hourly() {
        let periodic = |minutes: u64| AutoCompaction::Periodic(Duration::from_secs(60 * minutes));
        assert_eq!(compactions(periodic(30), 90), [(30, 1), (60, 31), (90, 61)]);
        assert_eq!(compactions(periodic(180), 300), [(180, 1), (240, 61), (300, 121)]);
    }

    #[test]
    fn revision_mode_keeps_its_count_and_looks_every_five_minutes() {
        assert_eq!(compactions(AutoCompaction::Revision(8), 15), [(10, 3), (15, 8)]);
    }
}
