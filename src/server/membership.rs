//! Changing the members and the leader, with etcd's checks against losing the quorum.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::leader_request::Kind as Question;
use chainfire_proto::internal::leader_response::Verdict;
use chainfire_proto::internal::{AddMember, Member};
use tracing::{info, warn};

use super::{Consensus, Error, Result};
use crate::config::Url;
use crate::raft::driver::Request;
use crate::store::{Members, Output, Refusal, member_id};
use crate::{clock, version};

/// How long a peer must have been connected to count as healthy.
const HEALTHY_AFTER: Duration = Duration::from_secs(5);

impl Consensus {
    /// Records this member's name and client URLs. It takes a quorum, and waits for one.
    pub async fn announce(&self) -> Result<()> {
        let member = Member {
            id: self.member_id,
            name: self.config.name.clone(),
            client_urls: self.config.advertise_client_urls.iter().map(Url::to_string).collect(),
            protocol: version::PROTOCOL,
            ..Default::default()
        };
        loop {
            // Announcing twice is the same as announcing once.
            match self.propose(Kind::AnnounceMember(member.clone())).await {
                Err(Error::Timeout) => warn!("still waiting for a quorum of the cluster"),
                // The driver stops the member, once the others can do without it.
                Err(_) if self.hub.view().members.was_removed(self.member_id) => pending().await,
                outcome => return outcome.map(drop),
            }
        }
    }

    /// Returns the new member's id too.
    pub async fn add_member(
        &self,
        peer_urls: Vec<String>,
        learner: bool,
    ) -> Result<(u64, Arc<Members>)> {
        let id = member_id(&peer_urls, &clock::since_1970().as_secs().to_string());
        Ok((id, self.admit(Member { id, peer_urls, learner, ..Default::default() }).await?))
    }

    /// Adds a member whose id is chosen already.
    pub async fn admit(&self, member: Member) -> Result<Arc<Members>> {
        let Member { id, learner, .. } = member;
        let members = self.hub.view().members.clone();
        let voters = members.voters().count();
        // A cluster of one could never grow if it had to meet these.
        if self.config.strict_reconfig_check && voters > 1 {
            if !learner && started(members.voters()) < quorum(voters + 1) {
                return Err(Refusal::NotEnoughStartedMembers.into());
            }
            if self.healthy_voters(&members) < quorum(voters + 1) {
                return Err(Error::Unhealthy);
            }
        }
        let add = AddMember { member: Some(member), max_learners: self.config.max_learners };
        self.change_members(Kind::AddMember(add), "added member", id).await
    }

    pub async fn remove_member(&self, id: u64) -> Result<Arc<Members>> {
        let members = self.hub.view().members.clone();
        if self.config.strict_reconfig_check && !members.is_learner(id) {
            let others = || members.voters().filter(|voter| voter.id != id);
            if started(others()) < quorum(others().count()) {
                return Err(Refusal::NotEnoughStartedMembers.into());
            }
            if self.is_connected_to(id) && self.healthy_voters(&members) <= quorum(others().count())
            {
                return Err(Error::Unhealthy);
            }
        }
        // A leader that simply left would cost the cluster an election timeout.
        if self.leadership().leader == id
            && members.voters().count() > 1
            && self.ask_leader(Question::HandOver(id)).await?.verdict() != Verdict::Yes
        {
            return Err(Error::Unhealthy);
        }
        self.change_members(Kind::RemoveMember(id), "removed member", id).await
    }

    pub async fn promote_member(&self, id: u64) -> Result<Arc<Members>> {
        let members = self.linearizable_view().await?.members.clone();
        if !members.find(id).ok_or(Refusal::MemberNotFound)?.learner {
            return Err(Refusal::MemberNotLearner.into());
        }
        if self.ask_leader(Question::CheckLearner(id)).await?.verdict() != Verdict::Yes {
            return Err(Error::LearnerNotReady);
        }
        let needed = quorum(members.voters().count() + 1);
        if self.config.strict_reconfig_check && started(members.voters()) + 1 < needed {
            return Err(Refusal::NotEnoughStartedMembers.into());
        }
        self.change_members(Kind::PromoteMember(id), "promote member", id).await
    }

    pub async fn update_member(&self, id: u64, peer_urls: Vec<String>) -> Result<Arc<Members>> {
        let update = Member { id, peer_urls, ..Default::default() };
        self.change_members(Kind::UpdateMember(update), "updated member", id).await
    }

    pub async fn move_leader(&self, to: u64) -> Result<()> {
        if !self.leads() {
            return Err(Error::NotLeader);
        }
        if self.hub.view().members.find(to).is_none_or(|member| member.learner) {
            return Err(Error::BadTransferee);
        }
        let moved = self.transfer(Some(to), self.request_timeout()).await;
        moved.then_some(()).ok_or(Error::TransferTimeout)
    }

    /// Passes the leadership on, if this member has it. Returns whether another now leads.
    pub async fn hand_over(&self) -> bool {
        self.transfer(None, self.config.election_timeout).await
    }

    async fn transfer(&self, to: Option<u64>, patience: Duration) -> bool {
        let mut changes = self.leadership_changes();
        let is_done =
            |leader| to.map_or(leader != 0 && leader != self.member_id, |to| leader == to);
        if self.ask_driver(|reply| Request::HandOver(to, reply)).await == Ok(true) {
            info!("leadership transfer starting");
            let _ = clock::timeout(patience, changes.wait_for(|now| is_done(now.leader))).await;
        }
        is_done(self.leadership().leader)
    }

    async fn change_members(&self, kind: Kind, event: &str, id: u64) -> Result<Arc<Members>> {
        let Output::Members(members) = self.propose(kind).await?.output else {
            unreachable!("a change of members answers with the members")
        };
        info!(member = format_args!("{id:x}"), "{event}");
        Ok(members)
    }

    fn healthy_voters(&self, members: &Members) -> usize {
        let is_healthy =
            |id| id == self.member_id || self.peers.connected_for(id) >= Some(HEALTHY_AFTER);
        members.voters().filter(|voter| is_healthy(voter.id)).count()
    }
}

/// Counts those that have announced themselves.
fn started<'a>(members: impl Iterator<Item = &'a Member>) -> usize {
    members.filter(|member| member.protocol != 0).count()
}

fn quorum(voters: usize) -> usize {
    voters / 2 + 1
}
