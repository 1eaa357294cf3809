//! Finding the members of an etcd cluster as of the entry that one member's database has applied.
//!
//! Each release keeps its membership in a different place. That place is the one read here, so the
//! quorum stays what it was in etcd:
//!
//! - Up to 3.5, it is raft's configuration: the last `.snap` file, and the log's changes after it.
//!   The database's `members` bucket is not read. A restore by 3.4 leaves the old cluster's members
//!   in it, as zombies, and puts none of the new ones there.
//! - 3.6 lists the members of that bucket, but only those in raft's configuration vote.
//! - 3.7 builds raft's configuration from the bucket.

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{AddMember, EtcdEntry, Member, Membership, Position};
use serde::Deserialize;
use tracing::warn;

use super::Source;
use super::files::{RaftSnapshot, Tail, read_log};
use super::import::Release;
use super::releases::Minor;
use super::translate::membership_change;
use crate::config::Config;
use crate::storage::{DataDir, Error, Result};
use crate::store::Members;
use crate::store::mixed::MemberJson;

/// The term of the entries that add the members of an initial cluster. No other entry has it.
pub const BOOTSTRAP_TERM: u64 = 1;

/// Returns the members as of `applied`, and warns of any that only the database lists.
pub fn members_at(
    applied: Position,
    source: &Source,
    directory: &DataDir,
    config: &Config,
) -> Result<Members> {
    let listed = source.members()?;
    let in_raft = || replay(applied.index, &listed, directory, config);
    let members = match source.release()? {
        // A restored database that has never run does not tell which release restored it.
        _ if applied.term == BOOTSTRAP_TERM => in_raft()?,
        Release::UpTo3_5 => in_raft()?,
        Release::V3_6 => confirm(&listed, &in_raft()?),
        Release::V3_7 => return Ok(listed),
    };
    for zombie in zombies(&listed, &members) {
        warn!(
            member_id = format_args!("{:x}", zombie.id),
            name = zombie.name,
            "etcd's database lists a member that is not in raft's configuration",
        );
    }
    Ok(members)
}

/// Returns the members of a snapshot that an etcd leader has sent, if it describes them.
pub fn members_of_snapshot(
    source: &Source,
    snapshot: &RaftSnapshot,
    release: Minor,
) -> Result<Option<Members>> {
    if release == Minor::V3_5 {
        return Ok(members_in(snapshot));
    }
    let listed = source.members()?;
    let with_role = |learner| move |&id: &u64| (id, learner);
    let roles = snapshot
        .voters
        .iter()
        .map(with_role(false))
        .chain(snapshot.learners.iter().map(with_role(true)));
    let members = roles.map(|(id, learner)| Some(Member { learner, ..listed.find(id)?.clone() }));
    let removed = listed.membership().removed.clone();
    Ok(members.collect::<Option<_>>().map(|members| Membership { members, removed }.into()))
}

/// Yields the members that the database lists, but that are not among `members`.
pub fn zombies<'a>(listed: &'a Members, members: &'a Members) -> impl Iterator<Item = &'a Member> {
    listed.iter().filter(|member| members.find(member.id).is_none())
}

/// Applies a command if it concerns the members. As in etcd, one that is refused changes nothing.
pub fn apply(members: &mut Members, command: Kind) {
    let _ = match command {
        Kind::AddMember(add) => members.add(add),
        Kind::RemoveMember(id) => members.remove(id),
        Kind::PromoteMember(id) => members.promote(id),
        Kind::UpdateMember(member) => members.update(member),
        Kind::AnnounceMember(member) => members.publish(member),
        _ => Ok(()),
    };
}

/// Returns the listed members that are in Raft's configuration, in the roles that it gives them.
fn confirm(listed: &Members, in_raft: &Members) -> Members {
    let confirmed = |member: &Member| {
        Some(Member { learner: in_raft.find(member.id)?.learner, ..member.clone() })
    };
    let members = listed.iter().filter_map(confirmed).collect();
    Membership { members, removed: in_raft.membership().removed.clone() }.into()
}

/// Returns the members at entry `applied`, from the last `.snap` file and the log after it.
fn replay(applied: u64, listed: &Members, directory: &DataDir, config: &Config) -> Result<Members> {
    let LastSnapshot { index, mut members, entries, .. } = last_snapshot(applied, directory)?;
    let Some(entries) = entries.get(..(applied - index) as usize) else {
        return Err(Error::Unadoptable {
            path: directory.log_folder().to_owned(),
            reason: format!(
                "it ends before entry {applied}, which the database has applied; start etcd \
                 again, let it catch up, and stop it with SIGTERM"
            ),
        });
    };
    for mut command in entries.iter().filter_map(|entry| membership_change(entry, config)) {
        // The limit on learners at that time is not recorded, but an admitted learner is either
        // listed or removed.
        if let Kind::AddMember(AddMember { member: Some(member), max_learners }) = &mut command {
            let was_admitted = listed.find(member.id).is_some() || listed.was_removed(member.id);
            *max_learners = if was_admitted { u32::MAX } else { 1 };
        }
        apply(&mut members, command);
    }
    Ok(members)
}

/// The `.snap` file from which etcd would restart, and the log after it.
#[derive(Default)]
pub struct LastSnapshot {
    index: u64,
    members: Members,
    pub v2_store: Bytes,
    pub entries: Vec<EtcdEntry>,
}

/// Finds the last snapshot up to entry `applied`. Like etcd, it skips a file that is damaged or
/// that the log does not confirm. With no file left, it reads the log from its start.
pub fn last_snapshot(applied: u64, directory: &DataDir) -> Result<LastSnapshot> {
    let log_folder = directory.log_folder();
    let tail_after = |index| {
        let records = read_log(log_folder, index)?;
        Tail::after(index, records).map_err(|reason| Error::damaged(log_folder, reason))
    };
    for path in RaftSnapshot::list(&directory.etcd_snapshots())? {
        match read_snapshot(&path) {
            Ok((RaftSnapshot { position: Position { index, term }, v2_store, .. }, members))
                if index <= applied =>
            {
                let tail = tail_after(index)?;
                if tail.base_term == Some(term) {
                    return Ok(LastSnapshot { index, members, v2_store, entries: tail.entries });
                }
            }
            Ok(_) => {}
            Err(error) => warn!(%error, "passing over a snapshot of etcd's"),
        }
    }
    let tail = tail_after(0).map_err(|error| Error::Unadoptable {
        path: directory.etcd_snapshots(),
        reason: format!("no .snap file in it gives raft's configuration, and {error}"),
    })?;
    Ok(LastSnapshot { entries: tail.entries, ..Default::default() })
}

fn read_snapshot(path: &Path) -> Result<(RaftSnapshot, Members)> {
    let snapshot = RaftSnapshot::read(path)?;
    let members = members_in(&snapshot)
        .ok_or_else(|| Error::damaged(path, "its v2 store does not describe raft's members"))?;
    Ok((snapshot, members))
}

/// Returns the members in a snapshot's configuration, as its v2 store describes them.
pub fn members_in(snapshot: &RaftSnapshot) -> Option<Members> {
    let store: V2Store = serde_json::from_slice(&snapshot.v2_store).ok()?;
    let cluster = store.root.children.cluster;
    let describe = |id: u64, learner| {
        let node = cluster.child("members")?.child(&format!("{id:x}"))?;
        let part =
            |name| Some(Member::from(MemberJson::parse(node.child(name)?.value.as_bytes())?));
        // A member has no attributes until it has started.
        let attributes = part("attributes").unwrap_or_default();
        Some(Member { id, learner, peer_urls: part("raftAttributes")?.peer_urls, ..attributes })
    };
    let voters = snapshot.voters.iter().map(|&id| describe(id, false));
    let learners = snapshot.learners.iter().map(|&id| describe(id, true));
    let removed = cluster.child("removed_members").into_iter().flat_map(V2Node::names);
    let membership = Membership {
        members: voters.chain(learners).collect::<Option<_>>()?,
        removed: removed.map(|id| u64::from_str_radix(id, 16).ok()).collect::<Option<_>>()?,
    };
    Some(Members::from(membership)).filter(Members::is_valid)
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct V2Store {
    root: V2Root,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct V2Root {
    children: V2Folders,
}

/// The top folders of the v2 store. The users' keys in `/1` are skipped, since they may be nested
/// deeper than the parser allows.
#[derive(Deserialize)]
struct V2Folders {
    #[serde(rename = "0")]
    cluster: V2Node,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct V2Node {
    value: String,
    children: Option<BTreeMap<String, V2Node>>,
}

impl V2Node {
    fn child(&self, name: &str) -> Option<&Self> {
        self.children.as_ref()?.get(name)
    }

    fn names(&self) -> impl Iterator<Item = &String> {
        self.children.iter().flat_map(BTreeMap::keys)
    }
}
