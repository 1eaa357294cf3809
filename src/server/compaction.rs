//! Compaction in the background: on a schedule, and the work that follows each one.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use chainfire_proto::internal::command::Kind;
use tracing::{info, warn};

use super::{Consensus, Error};
use crate::config::AutoCompaction;
use crate::halt::Halt;
use crate::store::Refusal;

const REVISION_MODE_INTERVAL: Duration = Duration::from_secs(5 * 60);
const MAX_PERIODIC_INTERVAL: Duration = Duration::from_secs(60 * 60);

/// Every member keeps the schedule, so that a new leader can go on with it.
pub async fn compact_automatically(consensus: &Consensus, mode: Option<AutoCompaction>) {
    let Some(mode) = mode else { return };
    let mut schedule = Schedule::new(mode, Instant::now(), consensus.hub.view().revision);
    loop {
        tokio::time::sleep(schedule.step()).await;
        let view = consensus.hub.view();
        let due = schedule.due(Instant::now(), view.revision);
        let Some(revision) = due.filter(|&due| due > view.compact_revision && consensus.leads())
        else {
            continue;
        };
        drop(view);
        match consensus.propose(Kind::Compact(revision)).await {
            Ok(_) | Err(Error::Refused(Refusal::Compacted)) => {
                schedule.compacted = Some(Instant::now());
                info!(revision, "completed auto compaction");
            }
            Err(error) => warn!(revision, ?error, "failed auto compaction"),
        }
    }
}

/// Takes each compaction's hash, which frees the history that it pins. Never returns.
pub async fn finish_each(consensus: &Consensus, halt: &Halt) {
    // A start goes over the last compaction again, in case it was interrupted.
    let mut revision = -1;
    loop {
        let hashes = {
            let view = consensus.hub.view_when(|view| view.compact_revision > revision).await;
            revision = view.compact_revision;
            view.compaction_hashes().to_vec()
        };
        let hashed = tokio::task::spawn_blocking(move || {
            hashes.iter().try_for_each(|hash| hash.get().map(drop))
        });
        if let Ok(Err(error)) = hashed.await {
            halt.fail(error);
        }
        consensus.hub.view_when(|view| view.pruned_revision >= revision).await;
        info!(compact_revision = revision, "finished scheduled compaction");
    }
}

struct Schedule {
    mode: AutoCompaction,
    /// When the store was at which revision, back to the last sample older than the retention.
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
        let has_rested =
            self.compacted.is_none_or(|then| now - then >= retention.min(MAX_PERIODIC_INTERVAL));
        has_rested.then_some(self.samples[0].1)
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
