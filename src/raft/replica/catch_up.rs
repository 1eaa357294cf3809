//! Bringing followers that are behind up to date: how much log is retained for them, reading it
//! back from the disk, and how much is sent before they acknowledge it.
//!
//! raft-rs limits the number of unacknowledged messages but not their size, and lets one more go
//! for each heartbeat response. That is safe only while a follower lacks less than
//! [`Limits::max_inflight_bytes`]. For a follower that lacks more, raft-rs's limit is kept at zero,
//! and this module raises it briefly for as many messages as fit the bound.

use std::collections::{BTreeMap, BTreeSet};

use chainfire_proto::internal::Entry;
use raft_rs::eraftpb::{Message, MessageType};
use raft_rs::{Progress, ProgressState, StateRole};
use tracing::warn;

use super::log_cache::{LogCache, starting_at};
use super::settings::Settings;
use crate::ids::MemberId;
use crate::raft::limits::Limits;
use crate::raft::log_reader;
use crate::raft::state_machine::AppliedState;
use crate::storage;
use crate::store::Members;

type Raft = raft_rs::Raft<LogCache>;

/// raft-rs's own limit on the unacknowledged messages to one follower.
pub const MAX_INFLIGHT_MESSAGES: usize = 256;

/// What a leader knows about its followers, beyond raft-rs's `Progress`.
pub struct CatchUp {
    /// The peers that sent a message within the last election timeout, and how many ticks ago.
    active: BTreeMap<u64, usize>,
    /// The followers whose limit in raft-rs is zero. That limit outlasts a term, and so does this
    /// map.
    lagging: BTreeMap<u64, Lagging>,
    /// The followers that have been sent a snapshot, and have yet to catch up from it. The log is
    /// retained for them even while they are inactive.
    restoring: BTreeSet<u64>,
    catch_up_entries: u64,
    limits: Limits,
}

#[derive(Default)]
struct Lagging {
    /// Whether the log reader has a job for this follower.
    is_reading: bool,
}

impl CatchUp {
    pub fn new(settings: &Settings) -> Self {
        Self {
            active: BTreeMap::new(),
            lagging: BTreeMap::new(),
            restoring: BTreeSet::new(),
            catch_up_entries: settings.catch_up_entries,
            limits: settings.limits,
        }
    }

    pub fn is_active(&self, peer: u64) -> bool {
        self.active.contains_key(&peer)
    }

    pub fn tick(&mut self, raft: &mut Raft) {
        self.probe_lagging_followers(raft);
        self.active.values_mut().for_each(|ticks| *ticks += 1);
        self.active.retain(|_, ticks| *ticks <= raft.election_timeout());
    }

    /// Must see each message from a peer before raft-rs does.
    pub fn handle_message(&mut self, raft: &mut Raft, message: &Message) {
        let Message { from, index, .. } = *message;
        if raft.prs().get(from).is_some() {
            self.active.insert(from, 0);
        }
        // raft-rs ignores the acknowledgement of an empty probe if it reports no new entries, and
        // would go on probing.
        if message.msg_type == MessageType::MsgAppendResponse
            && !message.reject
            && message.term == raft.term
            && raft.state == StateRole::Leader
            && self.lagging.contains_key(&from)
            && let Some(progress) = raft.mut_prs().get_mut(from)
            && progress.state == ProgressState::Probe
            && (progress.matched, progress.next_idx) == (index, index + 1)
        {
            progress.become_replicate();
        }
    }

    pub fn handle_unreachable(&mut self, peer: u64) {
        self.active.remove(&peer);
    }

    pub fn handle_snapshot_begun(&mut self, to: u64) {
        self.restoring.insert(to);
    }

    pub fn handle_snapshot_failed(&mut self, to: u64) {
        self.restoring.remove(&to);
    }

    pub fn handle_log_read(
        &mut self,
        raft: &mut Raft,
        job: log_reader::Job,
        entries: storage::Result<Vec<Entry>>,
    ) {
        let Some(lagging) = self.lagging.get_mut(&job.follower) else { return };
        lagging.is_reading = false;
        let cache = raft.mut_store();
        match entries {
            Ok(entries) => drop(cache.fetched.insert(job.follower, entries)),
            // The entries were compacted, and their segment removed, while the job waited.
            Err(_) if job.first <= cache.truncated_index() => {}
            Err(error) => {
                let peer = MemberId(job.follower);
                warn!(%error, %peer, "cannot read the log for a follower; sending a snapshot");
                cache.compact(job.first);
            }
        }
        if is_probing(raft, job.follower) {
            raft.send_append(job.follower);
        }
    }

    /// Compacts the entries that are flushed, and that no follower is likely to need.
    pub fn compact_log(&mut self, raft: &mut Raft, applied: &AppliedState) {
        raft.mut_store().evict(self.limits.max_log_cache_bytes);
        self.restoring.retain(|&id| {
            progress(raft, id).is_some_and(|progress| {
                progress.state != ProgressState::Replicate
                    || is_far_behind(raft, progress, &self.limits)
            })
        });
        let cache = raft.store();
        // A single member needs no spare entries, since a member that joins begins with a snapshot.
        let spare = if applied.members.len() == 1 { 0 } else { self.catch_up_entries };
        let unneeded = applied.index.saturating_sub(spare);
        let unneeded =
            unneeded.max(cache.base_within(self.limits.max_log_bytes_for_inactive_follower));
        // If a follower takes data faster than clients write it, its snapshot arrives before the
        // log has grown by the size of a snapshot.
        let max_held =
            self.limits.max_log_bytes_for_lagging_follower.max(2 * applied.snapshot_bytes);
        let followers = self.active.keys().chain(&self.restoring);
        let held =
            followers.filter_map(|&id| progress(raft, id).map(resumes_after)).filter(|&index| {
                index >= cache.truncated_index() && cache.bytes_after(index) <= max_held
            });
        let unneeded = held.fold(unneeded, u64::min);
        raft.mut_store().compact(unneeded);
    }

    /// Makes raft-rs send entries to each lagging follower, up to the limit on bytes in flight, and
    /// adds jobs to `read_log` for their next entries. raft-rs must have no unstable entries.
    pub fn serve_lagging_followers(
        &mut self,
        raft: &mut Raft,
        members: &Members,
        read_log: &mut Vec<log_reader::Job>,
    ) {
        let cache = raft.store();
        let may_lag = cache.truncated_index() < cache.last_evicted_index()
            || cache.bytes_after(0) > self.limits.max_inflight_bytes;
        if raft.state != StateRole::Leader {
            raft.mut_store().fetched.clear();
            self.restoring.clear();
        } else if may_lag || !self.lagging.is_empty() {
            self.lagging.retain(|&id, _| members.find(id).is_some());
            raft.mut_store().fetched.retain(|id, _| self.lagging.contains_key(id));
            let own_id = raft.id;
            for follower in members.iter().filter(|member| member.id != own_id) {
                read_log.extend(self.serve(raft, follower.id));
            }
        }
    }

    /// Removes the entries from an append that probes a lagging follower. raft-rs repeats that
    /// append for each heartbeat response, until one is acknowledged.
    pub fn clear_entries_if_probe(&self, raft: &Raft, append: &mut Message) {
        if self.lagging.contains_key(&append.to) && is_probing(raft, append.to) {
            append.clear_entries();
        }
    }

    fn serve(&mut self, raft: &mut Raft, id: u64) -> Option<log_reader::Job> {
        if is_far_behind(raft, progress(raft, id)?, &self.limits) {
            self.lagging.entry(id).or_default();
            self.send_up_to_bound(raft, id);
            raft.adjust_max_inflight_msgs(id, 0);
            return self.prefetch(raft, id);
        }
        if self.lagging.remove(&id).is_some() {
            raft.mut_store().fetched.remove(&id);
            self.send_up_to_bound(raft, id);
            // The follower may not have been sent the latest commit index.
            raft.send_append(id);
        }
        None
    }

    /// Restores raft-rs's limit on messages, and sends until the bytes in flight reach their bound.
    fn send_up_to_bound(&self, raft: &mut Raft, id: u64) {
        raft.adjust_max_inflight_msgs(id, MAX_INFLIGHT_MESSAGES);
        let mut tried = 0;
        while let Some(&Progress { state, matched, next_idx, .. }) = progress(raft, id)
            && state == ProgressState::Replicate
            && (tried + 1..=raft.raft_log.last_index()).contains(&next_idx)
            && let cache = raft.store()
            && cache.bytes_after(matched).saturating_sub(cache.bytes_after(next_idx - 1))
                < self.limits.max_inflight_bytes
        {
            tried = next_idx;
            raft.send_append(id);
        }
    }

    /// Returns a job for the follower's next entries, if they are only on disk. They are then read
    /// while the earlier ones are in flight.
    fn prefetch(&mut self, raft: &mut Raft, id: u64) -> Option<log_reader::Job> {
        let &Progress { state, next_idx: first, .. } = progress(raft, id)?;
        let is_needed = state != ProgressState::Snapshot && self.is_active(id);
        let cache = raft.mut_store();
        let fetched = cache.fetched.get(&id).and_then(|entries| starting_at(entries, first));
        if is_needed && fetched.is_some() {
            return None;
        }
        cache.fetched.remove(&id);
        let last = cache.end_of_term_on_disk(first).filter(|_| is_needed)?;
        let was_reading = std::mem::replace(&mut self.lagging.get_mut(&id)?.is_reading, true);
        (!was_reading).then_some(log_reader::Job { follower: id, first, last })
    }

    /// Sends an empty append behind the entries in flight. The follower rejects it if any were
    /// lost, and otherwise repeats its acknowledgement, which may have been lost too.
    fn probe_lagging_followers(&self, raft: &mut Raft) {
        for &to in self.lagging.keys() {
            if let Some(&Progress { state, next_idx, .. }) = progress(raft, to)
                && state == ProgressState::Replicate
                && let Ok(log_term @ 1..) = raft.raft_log.term(next_idx - 1)
            {
                let probe = Message {
                    msg_type: MessageType::MsgAppend,
                    from: raft.id,
                    to,
                    term: raft.term,
                    index: next_idx - 1,
                    log_term,
                    commit: raft.raft_log.committed,
                    ..Default::default()
                };
                raft.msgs.push(probe);
            }
        }
    }
}

/// Returns a follower's progress, if this member is the leader.
fn progress(raft: &Raft, id: u64) -> Option<&Progress> {
    raft.prs().get(id).filter(|_| raft.state == StateRole::Leader)
}

fn is_probing(raft: &Raft, id: u64) -> bool {
    progress(raft, id).is_some_and(|progress| progress.state == ProgressState::Probe)
}

fn is_far_behind(raft: &Raft, progress: &Progress, limits: &Limits) -> bool {
    let cache = raft.store();
    progress.matched < cache.last_evicted_index()
        || cache.bytes_after(progress.matched) > limits.max_inflight_bytes
}

/// Returns the index after which a follower needs the log.
fn resumes_after(progress: &Progress) -> u64 {
    match progress.state {
        ProgressState::Snapshot => progress.pending_snapshot,
        ProgressState::Probe => progress.next_idx - 1,
        ProgressState::Replicate => progress.matched,
    }
}
