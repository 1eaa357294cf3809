//! The cluster's membership. Raft's configuration is derived from it, and is stored nowhere else.

use std::ops::Deref;

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use chainfire_proto::internal::{AddMember, Member, Membership};

use super::error::Refusal;
use crate::ids::MemberId;

/// The members of the cluster, in order of id, and the ids of the removed members.
///
/// No change removes the last voter, reuses a removed id, or gives two members the same peer URL.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Members(Membership);

impl From<Membership> for Members {
    fn from(mut membership: Membership) -> Self {
        membership.members.sort_by_key(|member| member.id);
        Self(membership)
    }
}

impl Deref for Members {
    type Target = [Member];

    fn deref(&self) -> &[Member] {
        &self.0.members
    }
}

impl Members {
    pub fn membership(&self) -> &Membership {
        &self.0
    }

    pub fn find(&self, id: impl Into<MemberId>) -> Option<&Member> {
        let MemberId(id) = id.into();
        self.iter().find(|member| member.id == id)
    }

    pub fn voters(&self) -> impl Iterator<Item = &Member> {
        self.iter().filter(|member| !member.learner)
    }

    /// Returns the ids of the voters and the ids of the learners.
    pub fn ids_by_role(&self) -> (Vec<u64>, Vec<u64>) {
        let ids = |learner| {
            self.iter().filter(move |member| member.learner == learner).map(|member| member.id)
        };
        (ids(false).collect(), ids(true).collect())
    }

    pub fn is_learner(&self, id: impl Into<MemberId>) -> bool {
        self.find(id).is_some_and(|member| member.learner)
    }

    pub fn was_removed(&self, id: impl Into<MemberId>) -> bool {
        self.0.removed.contains(&id.into().0)
    }

    /// Whether a membership from a peer or a file is well formed: it has a voter, and its ids are
    /// distinct and not 0.
    pub fn is_valid(&self) -> bool {
        self.voters().next().is_some() && self[0].id != 0 && self.is_sorted_by(|a, b| a.id < b.id)
    }

    pub fn add(&mut self, add: AddMember) -> Result<(), Refusal> {
        let member = add.member.unwrap_or_default();
        if member.id == 0 || self.was_removed(member.id) {
            return Err(Refusal::MemberNotFound);
        }
        let Err(slot) = self.binary_search_by_key(&member.id, |member| member.id) else {
            return Err(Refusal::MemberExists);
        };
        self.check_urls(&member)?;
        if member.learner && self.len() - self.voters().count() >= add.max_learners as usize {
            return Err(Refusal::TooManyLearners);
        }
        self.0.members.insert(slot, member);
        Ok(())
    }

    /// Whether every member that has ever started supports this protocol level.
    pub fn all_support(&self, protocol: u32) -> bool {
        self.iter().all(|member| member.protocol == 0 || member.protocol >= protocol)
    }

    pub fn remove(&mut self, id: u64) -> Result<(), Refusal> {
        self.find_mut(id)?;
        if self.voters().all(|voter| voter.id == id) {
            return Err(Refusal::NotEnoughStartedMembers);
        }
        self.0.members.retain(|member| member.id != id);
        self.0.removed.push(id);
        Ok(())
    }

    pub fn promote(&mut self, id: u64) -> Result<(), Refusal> {
        let was_learner = std::mem::take(&mut self.find_mut(id)?.learner);
        was_learner.then_some(()).ok_or(Refusal::MemberNotLearner)
    }

    /// Changes a member's peer URLs.
    pub fn update(&mut self, update: Member) -> Result<(), Refusal> {
        self.find_mut(update.id)?;
        self.check_urls(&update)?;
        self.find_mut(update.id)?.peer_urls = update.peer_urls;
        Ok(())
    }

    /// Records what a member publishes about itself: its name, client URLs and protocol level.
    pub fn publish(&mut self, published: Member) -> Result<(), Refusal> {
        let member = self.find_mut(published.id)?;
        let peer_urls = std::mem::take(&mut member.peer_urls);
        *member = Member { peer_urls, learner: member.learner, ..published };
        Ok(())
    }

    pub fn set_protocol_of_all(&mut self, protocol: u32) {
        self.0.members.iter_mut().for_each(|member| member.protocol = protocol);
    }

    fn find_mut(&mut self, id: u64) -> Result<&mut Member, Refusal> {
        self.0.members.iter_mut().find(|member| member.id == id).ok_or(Refusal::MemberNotFound)
    }

    fn check_urls(&self, member: &Member) -> Result<(), Refusal> {
        let others = self.iter().filter(|other| other.id != member.id);
        let mut taken = others.flat_map(|other| &other.peer_urls);
        match taken.any(|url| member.peer_urls.contains(url)) {
            true => Err(Refusal::PeerUrlExists),
            false => Ok(()),
        }
    }
}

/// Computes a member's id as etcd does. `salt` is the cluster token for a member of the initial
/// cluster, and the Unix time in seconds for a member that is added later.
pub fn member_id(peer_urls: &[String], salt: &str) -> u64 {
    let mut sorted = peer_urls.to_vec();
    sorted.sort();
    short_sha1((sorted.concat() + salt).as_bytes())
}

/// Computes a cluster's id as etcd does, from the members of the initial cluster.
pub fn cluster_id(initial_cluster: &Members) -> u64 {
    short_sha1(
        &initial_cluster.iter().flat_map(|member| member.id.to_be_bytes()).collect::<Vec<_>>(),
    )
}

fn short_sha1(bytes: &[u8]) -> u64 {
    digest(&SHA1_FOR_LEGACY_USE_ONLY, bytes).as_ref()[..8]
        .iter()
        .fold(0, |id, &byte| id << 8 | u64::from(byte))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn member(id: u64, learner: bool) -> Member {
        Member { id, learner, peer_urls: vec![format!("http://m{id}:2380")], ..Default::default() }
    }

    #[test]
    fn the_default_member_and_cluster_have_the_ids_that_etcd_gives_them() {
        let id = member_id(&["http://localhost:2380".into()], "etcd-cluster");
        assert_eq!(id, 0x8e9e_05c5_2164_694d);
        let initial_cluster =
            Members::from(Membership { members: vec![member(id, false)], removed: vec![] });
        assert_eq!(cluster_id(&initial_cluster), 0xcdf8_1819_4e3a_8c32);
    }

    #[test]
    fn changes_keep_roles_urls_and_a_voter() {
        let add = |member| AddMember { member: Some(member), max_learners: 1 };
        let mut members = Members::default();
        members.add(add(member(1, false))).unwrap();
        members.add(add(member(2, true))).unwrap();
        assert_eq!(members.add(add(member(3, true))), Err(Refusal::TooManyLearners));
        assert_eq!(
            members.update(Member { id: 2, ..member(1, true) }),
            Err(Refusal::PeerUrlExists)
        );
        assert_eq!(members.remove(1), Err(Refusal::NotEnoughStartedMembers));

        members.update(Member { id: 2, ..member(9, false) }).unwrap();
        members.publish(Member { name: "b".into(), ..member(2, false) }).unwrap();
        assert_eq!(members[1], Member { id: 2, name: "b".into(), ..member(9, true) });

        members.promote(2).unwrap();
        assert_eq!(members.promote(2), Err(Refusal::MemberNotLearner));
        members.remove(1).unwrap();
        assert_eq!(members.add(add(member(1, false))), Err(Refusal::MemberNotFound));
    }
}
