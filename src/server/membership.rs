//! Changing the members and the leader, with etcd's checks against losing the quorum.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::internal::leader_request::Kind;
use chainfire_proto::internal::leader_response::Verdict;
use chainfire_proto::internal::{AddMember, LeaderResponse, Member, Provenance};
use tracing::{info, warn};

use super::command::Command;
use super::error::{Error, Result};
use super::leader_client::{LeaderClient, not_leader, verdict};
use super::proposer::Proposer;
use super::reads::Reads;
use super::state_machine::RaftGroup;
use super::timeout::{request_timeout, with_timeout};
use crate::config::{Config, Url};
use crate::ids::{LogIndex, MemberId};
use crate::store::{Members, Refusal, Store, member_id};
use crate::{clock, version};

/// How long a peer must have been connected to count as healthy.
const HEALTHY_AFTER: Duration = Duration::from_secs(5);

/// Proposes changes of members. Any member may, and each change returns the members after it.
///
/// The checks here depend on this member's connections and flags. Those that must come out the same
/// on every member are made when the change is applied.
pub struct MembershipManager {
    pub(super) config: Arc<Config>,
    pub(super) store: Arc<Store>,
    pub(super) raft: Arc<RaftGroup>,
    pub(super) proposer: Arc<Proposer>,
    pub(super) reads: Arc<Reads>,
    pub(super) leader: Arc<LeaderClient>,
}

impl MembershipManager {
    /// Records this member's name, client URLs and protocol level. It waits for a quorum, however
    /// long that takes.
    pub async fn publish(&self) -> Result<()> {
        let id = self.raft.member_id();
        let member = Member {
            id: id.0,
            name: self.config.name.clone(),
            client_urls: self.config.advertise_client_urls.iter().map(Url::to_string).collect(),
            protocol: version::PROTOCOL,
            ..Default::default()
        };
        loop {
            // Publishing twice has the same effect as publishing once.
            match self.proposer.propose(Command::publish_member(member.clone())).await {
                Err(Error::Timeout) => warn!("still waiting for a quorum of the cluster"),
                // The Raft driver stops a removed member, once the others no longer need its vote.
                Err(_) if self.store.view().members.was_removed(id) => pending().await,
                outcome => return outcome.map(drop),
            }
        }
    }

    /// Adds a member under a new id, and returns that id too.
    pub async fn add(
        &self,
        peer_urls: Vec<String>,
        learner: bool,
        by: Provenance,
    ) -> Result<(MemberId, Arc<Members>)> {
        let id = member_id(&peer_urls, &clock::unix_time().as_secs().to_string());
        let member = Member { id, peer_urls, learner, ..Default::default() };
        Ok((MemberId(id), self.add_with_id(member, by).await?))
    }

    pub async fn add_with_id(&self, member: Member, by: Provenance) -> Result<Arc<Members>> {
        let Member { id, learner, .. } = member;
        let members = self.members();
        let voters = members.voters().count();
        // A cluster of one could never grow if it had to pass these checks.
        if self.config.strict_reconfig_check && voters > 1 {
            if !learner && count_started(members.voters()) < quorum(voters + 1) {
                return Err(Refusal::NotEnoughStartedMembers.into());
            }
            if self.count_healthy_voters(&members) < quorum(voters + 1) {
                return Err(Error::Unhealthy);
            }
        }
        let add = AddMember { member: Some(member), max_learners: self.config.max_learners };
        self.change(Command::add_member(add).with_provenance(by), "added member", MemberId(id))
            .await
    }

    pub async fn remove(&self, id: MemberId, by: Provenance) -> Result<Arc<Members>> {
        let members = self.members();
        if self.config.strict_reconfig_check && !members.is_learner(id) {
            let others = || members.voters().filter(|voter| id != voter.id);
            let quorum = quorum(others().count());
            if count_started(others()) < quorum {
                return Err(Refusal::NotEnoughStartedMembers.into());
            }
            if self.raft.is_connected_to(id) && self.count_healthy_voters(&members) <= quorum {
                return Err(Error::Unhealthy);
            }
        }
        // A leader that left without a transfer would cost the cluster an election timeout.
        if self.raft.leadership().leader == id && members.voters().count() > 1 {
            let transfer =
                self.leader.send(Kind::TransferLeadership(id.0), || self.handle_transfer(id));
            if transfer.await?.verdict() != Verdict::Yes {
                return Err(Error::Unhealthy);
            }
        }
        self.change(Command::remove_member(id).with_provenance(by), "removed member", id).await
    }

    pub async fn promote(&self, id: MemberId, by: Provenance) -> Result<Arc<Members>> {
        let members = self.reads.linearizable_view().await?.members.clone();
        if !members.find(id).ok_or(Refusal::MemberNotFound)?.learner {
            return Err(Refusal::MemberNotLearner.into());
        }
        let check = self.leader.send(Kind::CheckLearner(id.0), || self.handle_check_learner(id));
        if check.await?.verdict() != Verdict::Yes {
            return Err(Error::LearnerNotReady);
        }
        let needed = quorum(members.voters().count() + 1);
        if self.config.strict_reconfig_check && count_started(members.voters()) + 1 < needed {
            return Err(Refusal::NotEnoughStartedMembers.into());
        }
        self.change(Command::promote_member(id).with_provenance(by), "promote member", id).await
    }

    pub async fn update(
        &self,
        id: MemberId,
        peer_urls: Vec<String>,
        by: Provenance,
    ) -> Result<Arc<Members>> {
        let update = Member { id: id.0, peer_urls, ..Default::default() };
        self.change(Command::update_member(update).with_provenance(by), "updated member", id).await
    }

    /// Transfers the leadership from this member to the voter `to`.
    pub async fn move_leader(&self, to: MemberId) -> Result<()> {
        if !self.raft.is_leader() {
            return Err(Error::NotLeader);
        }
        if self.members().find(to).is_none_or(|member| member.learner) {
            return Err(Error::BadTransferee);
        }
        let moved = self.raft.transfer_leadership(Some(to), request_timeout(&self.config)).await;
        moved.then_some(()).ok_or(Error::TransferTimeout)
    }

    /// Transfers the leadership to the best placed voter, if this member has it. Returns whether
    /// another member is now the leader.
    pub async fn transfer_leadership(&self) -> bool {
        self.raft.transfer_leadership(None, self.config.election_timeout).await
    }

    /// Completes once every voter has on disk all the entries that this member has applied.
    pub async fn await_all_voters(&self) -> Result<()> {
        let index = LogIndex(self.store.view().applied.index);
        let wait = self.leader.send(Kind::AwaitVoters(index.0), || self.handle_await_voters(index));
        let response = with_timeout(2 * self.config.election_timeout, wait).await;
        response.map(drop).map_err(|_| Error::NotOnAllVoters)
    }

    pub(super) async fn handle_check_learner(&self, id: MemberId) -> Result<LeaderResponse> {
        Ok(self.raft.has_caught_up(id).await?.map_or_else(not_leader, verdict))
    }

    pub(super) async fn handle_await_voters(&self, index: LogIndex) -> Result<LeaderResponse> {
        Ok(if self.raft.wait_until_on_all_voters(index).await? {
            verdict(true)
        } else {
            not_leader()
        })
    }

    /// Makes sure that `from` is not the leader.
    pub(super) async fn handle_transfer(&self, from: MemberId) -> Result<LeaderResponse> {
        Ok(verdict(from != self.raft.member_id() || self.transfer_leadership().await))
    }

    async fn change(
        &self,
        command: Command<Arc<Members>>,
        log_message: &str,
        member: MemberId,
    ) -> Result<Arc<Members>> {
        let members = self.proposer.propose(command).await?.output;
        info!(%member, "{log_message}");
        Ok(members)
    }

    fn members(&self) -> Arc<Members> {
        self.store.view().members.clone()
    }

    fn count_healthy_voters(&self, members: &Members) -> usize {
        let is_healthy =
            |id| id == self.raft.member_id() || self.raft.connected_for(id) >= Some(HEALTHY_AFTER);
        members.voters().filter(|voter| is_healthy(MemberId(voter.id))).count()
    }
}

/// A member counts as started once it has published itself.
fn count_started<'a>(members: impl Iterator<Item = &'a Member>) -> usize {
    members.filter(|member| member.protocol != 0).count()
}

fn quorum(voters: usize) -> usize {
    voters / 2 + 1
}
