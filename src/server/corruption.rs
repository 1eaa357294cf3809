//! Comparing the members' hashes, to find one whose data is wrong in a way that no checksum shows.
//!
//! A member that is behind, ahead or unreachable is left out of a comparison, and never suspected.

use std::sync::Arc;

use chainfire_proto::etcdserverpb::alarm_request::AlarmAction;
use chainfire_proto::etcdserverpb::{AlarmRequest, AlarmType};
use chainfire_proto::internal::{HashRequest, HashResponse};
use futures_util::future::join_all;
use tracing::{error, info};

use super::command::Command;
use super::peer_client::PeerRequests;
use super::proposer::Proposer;
use super::state_machine::RaftGroup;
use crate::clock;
use crate::config::Config;
use crate::halt::Halt;
use crate::ids::MemberId;
use crate::store::{self, KvHash, Revision, Store};

/// The id that an alarm names when no hash has a majority.
const UNKNOWN_MEMBER: u64 = 0;

/// Runs etcd's three corruption checks, and raises the CORRUPT alarm.
pub struct CorruptionChecker {
    pub(super) config: Arc<Config>,
    pub(super) store: Arc<Store>,
    pub(super) raft: Arc<RaftGroup>,
    pub(super) proposer: Arc<Proposer>,
    pub(super) peers: Arc<dyn PeerRequests>,
    pub(super) halt: Halt,
}

struct Comparison {
    /// How many members' hashes were compared, including this member's.
    compared: usize,
    suspects: Vec<u64>,
}

impl CorruptionChecker {
    /// Returns whether this member may serve clients. It may if no peer's hash differs from its own,
    /// or if a majority has its hash.
    pub async fn passes_initial_check(&self) -> bool {
        info!("starting initial corruption check");
        let suspects = self.compare(self.store.view().revision).await.suspects;
        let passes =
            !suspects.contains(&self.raft.member_id().0) && !suspects.contains(&UNKNOWN_MEMBER);
        if passes {
            info!("initial corruption checking passed; no corruption");
        }
        passes
    }

    /// Returns whether any two members have different hashes at this member's revision.
    pub async fn finds_difference(&self) -> bool {
        !self.compare(self.store.view().revision).await.suspects.is_empty()
    }

    /// With `--corrupt-check-time`, the leader compares hashes of the whole history at that interval.
    pub async fn check_periodically(&self) {
        let Some(interval) = self.config.corrupt_check_time else { return };
        loop {
            clock::sleep(interval).await;
            if self.raft.is_leader() {
                let Comparison { compared, suspects } =
                    self.compare(self.store.view().revision).await;
                self.raise_alarms(suspects).await;
                info!(
                    number_of_peers_checked = compared.saturating_sub(1),
                    "finished peer corruption check"
                );
            }
        }
    }

    /// With the `CompactHashCheck` gate, the leader compares the hashes that each compaction takes.
    pub async fn check_compactions(&self) {
        if !self.config.compact_hash_check {
            return;
        }
        let interval = self.config.compact_hash_check_time;
        let mut agreed = Revision(i64::MIN);
        loop {
            clock::sleep(interval).await;
            if !self.raft.is_leader() {
                continue;
            }
            let (revisions, members) = {
                let view = self.store.view();
                (
                    Vec::from_iter(view.compaction_hashes().iter().map(|hash| hash.revision)),
                    view.members.len(),
                )
            };
            for revision in revisions.into_iter().rev() {
                if revision <= agreed {
                    break;
                }
                let Comparison { compared, suspects } = self.compare(revision).await;
                if compared == members || !suspects.is_empty() {
                    agreed = revision;
                }
                self.raise_alarms(suspects).await;
            }
            info!("finished compaction hash check");
        }
    }

    /// Returns `None` if this member has no hash that can be compared with the requester's.
    pub(super) async fn own_hash(&self, request: HashRequest) -> Option<HashResponse> {
        let (revision, of_compaction) = (Revision(request.revision), request.of_compaction);
        let caught_up = self.store.view_when(|view| view.revision >= revision);
        let view = clock::timeout(self.config.election_timeout, caught_up).await.ok()?;
        if is_compaction(&view, revision) != of_compaction {
            return None;
        }
        match tokio::task::spawn_blocking(move || view.hash_kv(revision)).await.ok()? {
            Ok(KvHash { hash, compact_revision, .. }) => {
                Some(HashResponse { hash, compact_revision: compact_revision.0 })
            }
            Err(store::Error::Refused(_)) => None,
            Err(error) => {
                self.halt.fail(error);
                None
            }
        }
    }

    async fn compare(&self, revision: Revision) -> Comparison {
        let (request, members) = {
            let view = self.store.view();
            (
                HashRequest { revision: revision.0, of_compaction: is_compaction(&view, revision) },
                view.members.clone(),
            )
        };
        let hashes = members.iter().map(async |member| match member.id {
            id if id == self.raft.member_id().0 => Some((id, self.own_hash(request).await?)),
            id => Some((id, self.peers.hash(MemberId(id), request).await?)),
        });
        let hashes: Vec<_> = join_all(hashes).await.into_iter().flatten().collect();
        let own = hashes
            .iter()
            .find(|(id, _)| *id == self.raft.member_id().0)
            .map(|(_, own)| own.compact_revision);
        let comparable = hashes.iter().filter(|(_, theirs)| Some(theirs.compact_revision) == own);
        let hashes: Vec<_> = comparable.map(|(id, theirs)| (*id, theirs.hash)).collect();

        let suspects = suspects(&hashes, members.len());
        if !suspects.is_empty() {
            error!(
                revision = revision.0,
                hashes = format_args!("{hashes:x?}"),
                "found different hash values among members"
            );
        }
        Comparison { compared: hashes.len(), suspects }
    }

    async fn raise_alarms(&self, suspects: Vec<u64>) {
        // The alarm would stop the writes of etcd's members too, whose data is not in doubt.
        if self.store.is_mixed() {
            return;
        }
        for member_id in suspects {
            let (action, alarm) = (AlarmAction::Activate.into(), AlarmType::Corrupt.into());
            if let Err(error) = self
                .proposer
                .propose(Command::alarm(AlarmRequest { action, member_id, alarm }))
                .await
            {
                error!(?error, "could not raise the CORRUPT alarm");
            }
        }
    }
}

/// A compaction's hash follows different rules from HashKV's, so the two cannot be compared.
fn is_compaction(view: &store::View, revision: Revision) -> bool {
    view.compaction_hashes().iter().any(|hash| hash.revision == revision)
}

/// Returns the members whose hash differs from that of a majority of all `members`.
fn suspects(hashes: &[(u64, u32)], members: usize) -> Vec<u64> {
    let holders = |hash| hashes.iter().filter(|&&(_, other)| other == hash).count();
    match hashes.iter().map(|&(_, hash)| hash).find(|&hash| holders(hash) > members / 2) {
        Some(right) => {
            hashes.iter().filter(|&&(_, hash)| hash != right).map(|&(id, _)| id).collect()
        }
        None if hashes.is_sorted_by(|a, b| a.1 == b.1) => Vec::new(),
        None => vec![UNKNOWN_MEMBER],
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_majority_can_name_the_culprit() {
        assert_eq!(suspects(&[(1, 7), (2, 8), (3, 8)], 3), [1]);
        assert_eq!(suspects(&[(1, 7), (2, 8)], 3), [UNKNOWN_MEMBER]);
        assert!(suspects(&[(1, 7), (2, 7)], 5).is_empty());
    }
}
