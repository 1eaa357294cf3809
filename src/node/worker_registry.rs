//! Records the workers as keys, on the leader.
//!
//! The leader writes only the keys that differ from what gossip reports, so the same loop also
//! reconciles them after a change of leader.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use chainfire_proto::etcdserverpb::compare::{CompareResult, CompareTarget, TargetUnion};
use chainfire_proto::etcdserverpb::{Compare, TxnRequest};
use tracing::debug;

use crate::gossip::{Gossip, GossipView, Presence, WORKERS_PREFIX, WorkerRecord, recorded_workers};
use crate::halt::Halt;
use crate::server::{Command, Server};
use crate::store::{Prefix, ops};

const INTERVAL: Duration = Duration::from_millis(200);
/// How long the leader looks for a worker that is recorded as alive but is unknown to gossip,
/// before it records the worker as failed.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(10);
/// The number of workers that keep their keys after they have left or failed.
const KEPT_DEPARTED: usize = 1024;
const CHANGES_PER_TXN: usize = 128;

#[derive(Default)]
struct WorkerRegistry {
    /// The stored records by worker id, each with the revision that wrote it.
    recorded: BTreeMap<String, (i64, WorkerRecord)>,
    /// The revision of the last change to the keys, as of when they were read.
    last_change: i64,
    missing_since: BTreeMap<String, Instant>,
}

/// Keeps the workers' keys up to date while this member is the leader. It returns only if the
/// member cannot read its own data.
pub async fn record_workers(server: &Server, gossip: &Gossip, halt: &Halt) {
    // The records are reserved keys, which are written only once etcd has left the cluster.
    server.store.view_when(|view| view.mixed.is_none()).await;
    let mut registry = WorkerRegistry::default();
    loop {
        tokio::time::sleep(INTERVAL).await;
        if !server.raft.is_leader() {
            registry = WorkerRegistry::default();
            continue;
        }
        let view = server.store.view();
        let last_change = view.last_change(Prefix::new(WORKERS_PREFIX).range()).0;
        if last_change != registry.last_change {
            match tokio::task::spawn_blocking(move || recorded_workers(&view)).await {
                Ok(Ok(recorded)) => {
                    (registry.recorded, registry.last_change) = (recorded, last_change)
                }
                Ok(Err(error)) => return halt.fail(error),
                Err(_) => return,
            }
        } else {
            drop(view);
        }
        let gossip_view = gossip.gossip_view.borrow().clone();
        let changes = registry.changes(&gossip_view, Instant::now());
        let missing = registry.missing_since.keys().map(|id| &registry.recorded[id].1.address);
        missing
            .flat_map(|address| address.parse())
            .for_each(|address| gossip.request_meta(address));
        if !changes.is_empty()
            && let Err(error) =
                server.proposer.propose(Command::txn(registry.txn(changes)).internal()).await
        {
            debug!(?error, "could not record the workers");
            tokio::time::sleep(10 * INTERVAL).await;
        }
    }
}

impl WorkerRegistry {
    /// Returns the records to write, by worker id. `None` deletes a record.
    fn changes(
        &mut self,
        gossip_view: &GossipView,
        now: Instant,
    ) -> BTreeMap<String, Option<WorkerRecord>> {
        let is_alive = |record: &WorkerRecord| record.state == Presence::Alive;
        let mut changes = BTreeMap::new();
        for (id, worker) in &gossip_view.workers {
            let (seen, recorded) = (WorkerRecord::from(worker), self.recorded.get(id));
            let has_changed = match recorded {
                None => is_alive(&seen),
                // An earlier leader may have received a leave message that this one missed.
                Some((_, old)) if old.state == Presence::Left => is_alive(&seen),
                Some((_, old)) => *old != seen,
            };
            changes.extend(has_changed.then(|| (id.clone(), Some(seen))));
        }

        let missing = self
            .recorded
            .iter()
            .filter(|(id, (_, record))| is_alive(record) && !gossip_view.workers.contains_key(*id));
        let earlier = std::mem::take(&mut self.missing_since);
        for (id, (_, record)) in missing {
            let since = earlier.get(id).copied().unwrap_or(now);
            self.missing_since.insert(id.clone(), since);
            if now - since >= SEARCH_TIMEOUT {
                changes.insert(
                    id.clone(),
                    Some(WorkerRecord { state: Presence::Failed, ..record.clone() }),
                );
            }
        }

        let departed = self.recorded.iter().filter(|(_, (_, record))| !is_alive(record));
        let mut departed = Vec::from_iter(departed.map(|(id, (revision, _))| (revision, id)));
        departed.sort_unstable();
        for (_, id) in departed.into_iter().rev().skip(KEPT_DEPARTED) {
            changes.entry(id.clone()).or_insert(None);
        }
        changes
    }

    /// Builds the transaction for `changes`. It has no effect if another leader has written to the
    /// keys meanwhile.
    fn txn(&self, changes: BTreeMap<String, Option<WorkerRecord>>) -> TxnRequest {
        let unchanged = Compare {
            key: WORKERS_PREFIX.into(),
            range_end: Prefix::new(WORKERS_PREFIX).end,
            target: CompareTarget::Mod.into(),
            result: CompareResult::Less.into(),
            target_union: Some(TargetUnion::ModRevision(self.last_change + 1)),
        };
        let writes = changes.into_iter().take(CHANGES_PER_TXN).map(|(id, record)| {
            let key = format!("{WORKERS_PREFIX}{id}");
            match record {
                Some(record) => ops::put(key, serde_json::json!(record).to_string()),
                None => ops::delete(key),
            }
        });
        TxnRequest { compare: vec![unchanged], success: writes.collect(), failure: Vec::new() }
    }
}

#[cfg(test)]
mod tests {
    use Presence::*;

    use super::*;
    use crate::gossip::Worker;

    fn worker(presence: Presence) -> Worker {
        Worker { meta: Default::default(), presence }
    }

    fn states(changes: BTreeMap<String, Option<WorkerRecord>>) -> Vec<(String, Option<Presence>)> {
        changes.into_iter().map(|(id, record)| (id, record.map(|record| record.state))).collect()
    }

    #[test]
    fn only_changes_are_written_and_an_unknown_worker_is_first_looked_for() {
        let (mut registry, mut gossip_view) = (WorkerRegistry::default(), GossipView::default());
        for (id, recorded, seen) in [
            ("back", Some(Failed), Some(Alive)),
            ("died", Some(Alive), Some(Failed)),
            ("farewell missed", Some(Left), Some(Failed)),
            ("new", None, Some(Alive)),
            ("never recorded", None, Some(Failed)),
            ("steady", Some(Alive), Some(Alive)),
            ("unknown", Some(Alive), None),
        ] {
            registry
                .recorded
                .extend(recorded.map(|state| (id.into(), (2, (&worker(state)).into()))));
            gossip_view.workers.extend(seen.map(|state| (id.into(), worker(state))));
        }
        let mut expected = Vec::from(
            [("back", Alive), ("died", Failed), ("new", Alive)]
                .map(|(id, state)| (id.into(), Some(state))),
        );
        let now = Instant::now();
        assert_eq!(states(registry.changes(&gossip_view, now)), expected);
        expected.push(("unknown".into(), Some(Failed)));
        assert_eq!(states(registry.changes(&gossip_view, now + SEARCH_TIMEOUT)), expected);
    }

    #[test]
    fn the_workers_that_departed_longest_ago_lose_their_keys() {
        let records = (0..=KEPT_DEPARTED)
            .map(|nth| (nth.to_string(), (5000 - nth as i64, (&worker(Left)).into())));
        let mut registry =
            WorkerRegistry { recorded: records.collect(), ..WorkerRegistry::default() };
        let changes = registry.changes(&GossipView::default(), Instant::now());
        assert_eq!(states(changes), [(KEPT_DEPARTED.to_string(), None)]);
    }
}
