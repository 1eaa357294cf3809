//! Comparing this member's data with that of each etcd member.
//!
//! The hash covers keys and their history, but no leases or users. A difference in those shows once
//! it has decided a write.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use prometheus::{IntCounterVec, IntGauge};
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tracing::{error, info};

use super::client::EtcdClient;
use super::peers::EtcdPeers;
use crate::ids::MemberId;
use crate::server::Server;
use crate::storage::files;
use crate::store::{self, Members, Revision};

/// How long etcd may take to scan its store.
const HASH_TIMEOUT: Duration = Duration::from_secs(600);
/// A round that could not compare with every etcd member is repeated after at most this long.
const RETRY_INTERVAL: Duration = Duration::from_secs(30);
const MARKER_TEXT: &[u8] = b"This member's data was found to differ from etcd's.\n";

pub struct HashChecker {
    peers: Arc<EtcdPeers>,
    server: Arc<Server>,
    /// A file that exists while the member has diverged, so that a restart does not forget it.
    marker: PathBuf,
    comparisons: IntCounterVec,
    diverged: IntGauge,
}

#[derive(Clone, Copy, PartialEq)]
enum Comparison {
    Equal(Revision),
    Different,
}

impl HashChecker {
    /// Restores the outcome of an earlier run, so it must be called before the member serves.
    pub fn new(peers: Arc<EtcdPeers>, server: Arc<Server>, marker: PathBuf) -> Self {
        let registry = &server.metrics.registry;
        let checker = Self {
            comparisons: registry.counters(
                "chainfire_migration_hash_comparisons_total",
                "Comparisons of this member's data with an etcd member's, by result.",
                &["result"],
            ),
            diverged: registry.gauge(
                "chainfire_migration_diverged",
                "1 while this member's data differs from etcd's, and it serves no clients.",
            ),
            peers,
            server,
            marker,
        };
        if checker.marker.exists() {
            checker.stand_down();
        }
        checker
    }

    /// Compares now, and then at each interval, until the mixed mode ends.
    pub async fn run(&self) {
        let interval = self.peers.endpoint.config.etcd_hash_check_time;
        while self.server.store.is_mixed() {
            let is_complete = self.compare_with_all().await;
            sleep(if is_complete { interval } else { interval.min(RETRY_INTERVAL) }).await;
        }
    }

    /// Returns whether there was an etcd member, and each could be compared.
    async fn compare_with_all(&self) -> bool {
        let members = self.peers.connected.lock().clone();
        let (mut verified, mut is_complete) = (None, !members.is_empty());
        for (id, etcd) in members {
            match self.compare_twice(id, &etcd).await {
                Some(Comparison::Equal(revision)) => verified = verified.max(Some(revision)),
                None => is_complete = false,
                Some(Comparison::Different) => {
                    self.record_difference(id);
                    return true;
                }
            }
        }
        if let Some(revision) = verified.filter(|_| is_complete) {
            self.record_match(revision);
        }
        is_complete
    }

    /// A difference counts only if a second comparison finds it too, since a member that is applying
    /// a change of members lists different ones for a moment.
    async fn compare_twice(&self, id: MemberId, etcd: &EtcdClient) -> Option<Comparison> {
        let mut comparison = self.compare(id, etcd).await;
        if comparison == Some(Comparison::Different) {
            sleep(self.peers.endpoint.config.election_timeout).await;
            comparison = self.compare(id, etcd).await;
        }
        let result = match comparison {
            Some(Comparison::Equal(_)) => "equal",
            Some(Comparison::Different) => "different",
            None => "unknown",
        };
        self.comparisons.with_label_values(&[result]).inc();
        comparison
    }

    /// Returns `None` if etcd did not respond, or if a compaction came in between.
    async fn compare(&self, id: MemberId, etcd: &EtcdClient) -> Option<Comparison> {
        let theirs = etcd.hash_kv(0, HASH_TIMEOUT).await.ok()?;
        // This view has applied every entry that etcd had.
        let view = self.server.reads.linearizable_view().await.ok()?;
        // Only a leader is sure to be up to date with the members.
        if self.server.raft.leadership().leader == id
            && Members::from(etcd.members().await.ok()?.1).ids_by_role()
                != view.members.ids_by_role()
        {
            return Some(Comparison::Different);
        }
        let revision = Revision(theirs.header.revision);
        if view.revision < revision {
            return Some(Comparison::Different);
        }
        // As in etcd, naming the revision of a compaction would give that compaction's hash.
        let requested = if view.revision == revision { Revision(0) } else { revision };
        let own = match spawn_blocking(move || view.hash_kv(requested)).await.ok()? {
            Ok(own) => own,
            Err(store::Error::Refused(_)) => return None,
            Err(error) => {
                self.peers.endpoint.halt.fail(error);
                return None;
            }
        };
        (own.compact_revision == theirs.compact_revision).then_some(match own.hash == theirs.hash {
            true => Comparison::Equal(revision),
            false => Comparison::Different,
        })
    }

    fn record_difference(&self, peer: MemberId) {
        self.stand_down();
        error!(%peer, "this member's data differs from etcd's; it serves no clients, and still votes");
        if let Err(error) = files::write_atomically(&self.marker, MARKER_TEXT) {
            self.peers.endpoint.halt.fail(format!("cannot write {:?}: {error}", self.marker));
        }
    }

    fn stand_down(&self) {
        self.peers.withholds_snapshots.store(true, Ordering::Relaxed);
        self.server.divergence.record_difference();
        self.diverged.set(1);
    }

    fn record_match(&self, revision: Revision) {
        info!(revision = revision.0, "this member's hash equals etcd's");
        // If the file stays, the member only waits for another comparison after its next start.
        let _ = fs::remove_file(&self.marker);
        self.peers.withholds_snapshots.store(false, Ordering::Relaxed);
        self.server.divergence.record_match(revision);
        self.diverged.set(0);
    }
}
