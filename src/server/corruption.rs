//! Comparing members' hashes, to catch one whose data has gone wrong in a way that no checksum
//! shows. A member that is behind, ahead or unreachable is left out, never blamed.

use std::time::Duration;

use chainfire_proto::etcdserverpb::alarm_request::AlarmAction;
use chainfire_proto::etcdserverpb::{AlarmRequest, AlarmType};
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{HashRequest, HashResponse};
use futures_util::future::join_all;
use tracing::{error, info};

use super::Consensus;
use crate::store::KvHash;
use crate::{clock, store};

/// Stands for the culprit when no hash has a majority.
const UNKNOWN_MEMBER: u64 = 0;

struct Comparison {
    /// Including this member.
    compared: usize,
    suspects: Vec<u64>,
}

impl Consensus {
    /// Whether this member may serve: either no peer contradicts it, or a majority backs it.
    pub async fn passes_initial_check(&self) -> bool {
        info!("starting initial corruption check");
        let suspects = self.compare(self.hub.view().revision).await.suspects;
        let passes = !suspects.contains(&self.member_id) && !suspects.contains(&UNKNOWN_MEMBER);
        if passes {
            info!("initial corruption checking passed; no corruption");
        }
        passes
    }

    /// While this member leads, compares the whole history at each interval.
    pub async fn check_periodically(&self, interval: Option<Duration>) {
        let Some(interval) = interval else { return };
        loop {
            clock::sleep(interval).await;
            if self.leads() {
                let Comparison { compared, suspects } =
                    self.compare(self.hub.view().revision).await;
                self.raise_alarms(suspects).await;
                info!(
                    number_of_peers_checked = compared.saturating_sub(1),
                    "finished peer corruption check"
                );
            }
        }
    }

    /// While this member leads, compares the hashes that compactions take anyway.
    pub async fn check_compactions(&self, interval: Option<Duration>) {
        let Some(interval) = interval else { return };
        let mut agreed = i64::MIN;
        loop {
            clock::sleep(interval).await;
            if !self.leads() {
                continue;
            }
            let (revisions, members) = {
                let view = self.hub.view();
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

    /// Gives `None` if this member has no hash that is comparable with the asker's.
    pub(crate) async fn hash_history(&self, question: HashRequest) -> Option<HashResponse> {
        let HashRequest { revision, of_compaction } = question;
        let caught_up = self.hub.view_when(|view| view.revision >= revision);
        let view = clock::timeout(self.config.election_timeout, caught_up).await.ok()?;
        if is_compaction(&view, revision) != of_compaction {
            return None;
        }
        match tokio::task::spawn_blocking(move || view.hash_kv(revision)).await.ok()? {
            Ok(KvHash { hash, compact_revision, .. }) => {
                Some(HashResponse { hash, compact_revision })
            }
            Err(store::Error::Refused(_)) => None,
            Err(error) => {
                self.halt.fail(error);
                None
            }
        }
    }

    async fn compare(&self, revision: i64) -> Comparison {
        let (question, members) = {
            let view = self.hub.view();
            (
                HashRequest { revision, of_compaction: is_compaction(&view, revision) },
                view.members.clone(),
            )
        };
        let hashes = members.iter().map(async |member| match member.id {
            id if id == self.member_id => Some((id, self.hash_history(question).await?)),
            id => Some((id, self.peers.hash(id, question).await?)),
        });
        let hashes: Vec<_> = join_all(hashes).await.into_iter().flatten().collect();
        let own = hashes
            .iter()
            .find(|(id, _)| *id == self.member_id)
            .map(|(_, own)| own.compact_revision);
        let comparable = hashes.iter().filter(|(_, theirs)| Some(theirs.compact_revision) == own);
        let hashes: Vec<_> = comparable.map(|(id, theirs)| (*id, theirs.hash)).collect();

        let suspects = suspects(&hashes, members.len());
        if !suspects.is_empty() {
            error!(
                revision,
                hashes = format_args!("{hashes:x?}"),
                "found different hash values among members"
            );
        }
        Comparison { compared: hashes.len(), suspects }
    }

    async fn raise_alarms(&self, suspects: Vec<u64>) {
        for member_id in suspects {
            let (action, alarm) = (AlarmAction::Activate.into(), AlarmType::Corrupt.into());
            if let Err(error) =
                self.propose(Kind::Alarm(AlarmRequest { action, member_id, alarm })).await
            {
                error!(?error, "could not raise the CORRUPT alarm");
            }
        }
    }
}

/// A compaction's hash is taken by other rules than any other, so the two do not compare.
fn is_compaction(view: &store::View, revision: i64) -> bool {
    view.compaction_hashes().iter().any(|hash| hash.revision == revision)
}

/// The members whose hash differs from that of a majority of all `members`.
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
