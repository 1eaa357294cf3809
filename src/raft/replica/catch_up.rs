//! Bringing followers that are behind up to date: how much log is retained for them, reading it
//! back from the disk, and how much is sent before they acknowledge it.
//!
//! raft-rs limits the number of unacknowledged messages and not their size, and lets one more go
//! for each heartbeat response. That is safe only while a follower lacks less than
//! [`Bounds::in_flight`](crate::server::Bounds). For a follower that lacks more, raft's window
//! is kept shut, and this module opens it for as many messages as fit the bound.

use chainfire_proto::internal::Entry;
use raft_rs::eraftpb::{Message, MessageType};
use raft_rs::{Progress, ProgressState};
use tracing::warn;

use super::Replica;
use super::log_cache::starting_at;
use crate::raft::log_reader;
use crate::storage;
use crate::store::View;

/// raft's own limit on the unacknowledged messages to one follower.
pub const MAX_INFLIGHT_MESSAGES: usize = 256;

/// A follower whose window in raft is shut. That outlasts a term, and so does this.
#[derive(Default)]
pub struct Lagging {
    is_reading: bool,
}

impl Replica {
    /// Takes the outcome of one of [`Actions::read_log`](super::Actions).
    pub fn log_read(&mut self, job: log_reader::Job, entries: storage::Result<Vec<Entry>>) {
        let Some(lagging) = self.lagging.get_mut(&job.follower) else { return };
        lagging.is_reading = false;
        let window = self.node.mut_store();
        match entries {
            Ok(entries) => drop(window.fetched.insert(job.follower, entries)),
            // They were given up, and their segment removed, while the job waited.
            Err(_) if job.first <= window.base() => {}
            Err(error) => {
                let peer = format_args!("{:x}", job.follower);
                warn!(%error, peer, "cannot read the log for a follower; sending a snapshot");
                window.compact(job.first);
            }
        }
        if self.progress(job.follower).is_some_and(|it| it.state == ProgressState::Probe) {
            self.node.raft.send_append(job.follower);
        }
    }

    /// The log on disk must keep the entries after this index.
    pub fn retained_after(&self) -> u64 {
        let window = self.node.store();
        window.base().min(window.flushed.applied.index)
    }

    /// Gives up the entries that the backend has, and that no follower is likely to need.
    pub(super) fn compact_log(&mut self, view: &View) {
        self.node.mut_store().evict(self.bounds.window);
        let mut restoring = std::mem::take(&mut self.restoring);
        restoring.retain(|&id| {
            self.progress(id)
                .is_some_and(|it| it.state != ProgressState::Replicate || self.is_far_behind(it))
        });
        self.restoring = restoring;

        let window = self.node.store();
        // Whoever joins a lone member begins with a snapshot.
        let spare = if self.members.len() == 1 { 0 } else { self.catch_up_entries };
        let unwanted = view.applied.index.saturating_sub(spare);
        let unwanted = unwanted.max(window.base_within(self.bounds.spare_log));
        // A follower that takes entries faster than they are written has had its snapshot before
        // the log has grown by the size of the store.
        let max_held = self.bounds.held_log.max(2 * view.retained_bytes as usize);
        let followers = self.heard.keys().chain(&self.restoring);
        let held = followers
            .filter_map(|&id| self.progress(id).map(resumes_after))
            .filter(|&index| index >= window.base() && window.bytes_after(index) <= max_held);
        let unwanted = held.fold(unwanted, u64::min);
        self.node.mut_store().compact(unwanted);
    }

    /// Sends what fits to each follower that is far behind, and has the disk read for it. raft must
    /// have no unstable entries. Returns whether raft now has messages to send.
    pub(super) fn serve_lagging_followers(&mut self) -> bool {
        let window = self.node.store();
        let may_lag =
            window.base() < window.memory_base() || window.bytes_after(0) > self.bounds.in_flight;
        if !self.leads() {
            self.node.mut_store().fetched.clear();
            self.restoring.clear();
        } else if may_lag || !self.lagging.is_empty() {
            let (me, members) = (self.node.raft.id, self.members.clone());
            self.lagging.retain(|&id, _| members.find(id).is_some());
            self.node.mut_store().fetched.retain(|id, _| self.lagging.contains_key(id));
            members.iter().filter(|member| member.id != me).for_each(|it| self.serve(it.id));
        }
        !self.node.raft.msgs.is_empty()
    }

    fn serve(&mut self, id: u64) {
        let Some(progress) = self.progress(id) else { return };
        if self.is_far_behind(progress) {
            self.lagging.entry(id).or_default();
            self.fill_window(id);
            self.node.raft.adjust_max_inflight_msgs(id, 0);
            self.prefetch(id);
        } else if self.lagging.remove(&id).is_some() {
            self.node.mut_store().fetched.remove(&id);
            self.fill_window(id);
            // It may have missed the news of a commit.
            self.node.raft.send_append(id);
        }
    }

    fn is_far_behind(&self, progress: &Progress) -> bool {
        let window = self.node.store();
        progress.matched < window.memory_base()
            || window.bytes_after(progress.matched) > self.bounds.in_flight
    }

    /// Opens raft's window, and sends until the bytes in flight reach their bound.
    fn fill_window(&mut self, id: u64) {
        self.node.raft.adjust_max_inflight_msgs(id, MAX_INFLIGHT_MESSAGES);
        let mut tried = 0;
        while let Some(&Progress { state, matched, next_idx, .. }) = self.progress(id)
            && state == ProgressState::Replicate
            && (tried + 1..=self.node.raft.raft_log.last_index()).contains(&next_idx)
            && let window = self.node.store()
            && window.bytes_after(matched).saturating_sub(window.bytes_after(next_idx - 1))
                < self.bounds.in_flight
        {
            tried = next_idx;
            self.node.raft.send_append(id);
        }
    }

    /// Asks for the follower's next entries, if they are on disk only. They are then read while
    /// the earlier ones travel.
    fn prefetch(&mut self, id: u64) {
        let Some(&Progress { state, next_idx: first, .. }) = self.progress(id) else { return };
        let is_wanted = state != ProgressState::Snapshot && self.heard.contains_key(&id);
        let window = self.node.mut_store();
        if is_wanted && window.fetched.get(&id).is_some_and(|it| starting_at(it, first).is_some()) {
            return;
        }
        window.fetched.remove(&id);
        if let Some(last) = window.end_of_term_on_disk(first).filter(|_| is_wanted)
            && let Some(lagging) = self.lagging.get_mut(&id)
            && !std::mem::replace(&mut lagging.is_reading, true)
        {
            self.actions.read_log.push(log_reader::Job { follower: id, first, last });
        }
    }

    /// Sends an empty append behind the entries in flight. The follower rejects it if any were
    /// lost, and otherwise repeats its acknowledgement, which may have been lost too.
    pub(super) fn probe_lagging_followers(&mut self) {
        for &to in self.lagging.keys() {
            if let Some(&Progress { state, next_idx, .. }) = self.progress(to)
                && state == ProgressState::Replicate
                && let Ok(log_term @ 1..) = self.node.raft.raft_log.term(next_idx - 1)
            {
                let (from, term, commit) =
                    (self.node.raft.id, self.node.raft.term, self.committed());
                self.node.raft.msgs.push(Message {
                    msg_type: MessageType::MsgAppend,
                    from,
                    to,
                    term,
                    index: next_idx - 1,
                    log_term,
                    commit,
                    ..Default::default()
                });
            }
        }
    }

    /// Empties an append to a lagging follower whose place in the log is in doubt. raft repeats
    /// that append for each heartbeat response, until one is acknowledged.
    pub(super) fn empty_if_probe(&self, append: &mut Message) {
        if self.lagging.contains_key(&append.to)
            && self.progress(append.to).is_some_and(|it| it.state == ProgressState::Probe)
        {
            append.clear_entries();
        }
    }

    /// Takes the acknowledgement of an empty probe, which raft ignores if it tells nothing new.
    pub(super) fn end_probe(&mut self, from: u64, index: u64) {
        if self.lagging.contains_key(&from)
            && self.leads()
            && let Some(progress) = self.node.raft.mut_prs().get_mut(from)
            && progress.state == ProgressState::Probe
            && (progress.matched, progress.next_idx) == (index, index + 1)
        {
            progress.become_replicate();
        }
    }

    /// `None` unless this member leads.
    fn progress(&self, id: u64) -> Option<&Progress> {
        self.node.raft.prs().get(id).filter(|_| self.leads())
    }
}

/// The index after which a follower needs the log.
fn resumes_after(progress: &Progress) -> u64 {
    match progress.state {
        ProgressState::Snapshot => progress.pending_snapshot,
        ProgressState::Probe => progress.next_idx - 1,
        ProgressState::Replicate => progress.matched,
    }
}
