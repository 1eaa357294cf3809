//! Taking raft's output apart into what may happen now and what must wait for the disk.

use chainfire_proto::internal::{Entry, HardState, LogRecord, Position};
use raft_rs::eraftpb::{Message, MessageType};

use super::{Replica, Reply, wire};
use crate::server::{Bounds, Error};

/// A record on its way to the disk, and what waits for it.
pub struct PendingWrite {
    number: u64,
    /// The last Ready that it completes: those with nothing to write wait behind it.
    last_ready: u64,
    /// How many ticks it has been waiting.
    pub age: usize,
    /// It has a new term or vote, or the commit of a change of members. A crash could make this
    /// member forget that, so until it is durable nothing at all is sent or applied.
    is_barrier: bool,
    logs_snapshot: bool,
    pub(super) held_messages: Vec<Message>,
    held_entries: Vec<(Entry, Option<Reply>)>,
}

impl Replica {
    /// The write with this number, and all before it, are durable.
    pub fn persisted(&mut self, number: u64) {
        while self.writes.front().is_some_and(|write| write.number <= number)
            && let Some(write) = self.writes.pop_front()
        {
            // In this order: an answer to a held message may rely on raft knowing.
            self.node.on_persist_ready(write.last_ready);
            if write.logs_snapshot {
                self.actions.install = true;
                // The snapshot includes these, but not their results.
                for reply in self.actions.apply.drain(..).filter_map(|(_, reply)| reply) {
                    let _ = reply.send(Err(Error::Timeout));
                }
            }
            self.actions.apply.extend(write.held_entries);
            write.held_messages.into_iter().for_each(|message| self.emit(message));
        }
    }

    pub(super) fn handle_ready(&mut self) {
        let mut ready = self.node.ready();
        let number = ready.number();
        for state in ready.take_read_states() {
            let readers = self.reads.confirmed(&state.request_ctx);
            self.actions.answer_reads.extend(readers.map(|reader| (reader, state.index)));
        }
        let committed = ready.take_committed_entries().into_iter().map(wire::entry_from_raft);
        let committed: Vec<_> = committed
            .map(|entry| {
                let reply = self.proposals.committed(&entry);
                (entry, reply)
            })
            .collect();
        // A new commit index is not worth a sync of its own, and goes along with the next record.
        // But a member that forgot a removal could wait for ever for the member that has left.
        let changes_members = committed.iter().any(|(entry, _)| entry.changes_members);
        if ready.must_sync() || changes_members {
            let snapshot = ready.snapshot().metadata.as_ref();
            let restart = snapshot.map(|at| Position { index: at.index, term: at.term });
            let entries = ready.take_entries().into_iter().map(wire::entry_from_raft).collect();
            self.write(number, restart, entries, changes_members);
        }
        match self.writes.iter_mut().rfind(|write| write.is_barrier) {
            Some(barrier) => barrier.held_entries.extend(committed),
            None => self.actions.apply.extend(committed),
        }

        let (eager, dependent) = (ready.take_messages(), ready.take_persisted_messages());
        self.node.advance_append_async(ready);
        match self.writes.back_mut() {
            Some(write) => write.last_ready = number,
            None => self.node.on_persist_ready(number),
        }

        let may_speak = !self.writes.iter().any(|write| write.is_barrier);
        let eager = eager.into_iter().map(|message| (true, message));
        let dependent =
            dependent.into_iter().map(|message| (says_nothing_of_the_log(&message), message));
        for (needs_no_log, message) in eager.chain(dependent) {
            match self.writes.back_mut() {
                Some(write) if !(may_speak && needs_no_log) => {
                    hold(&mut write.held_messages, message)
                }
                _ => self.emit(message),
            }
        }
    }

    fn write(
        &mut self,
        number: u64,
        restart: Option<Position>,
        entries: Vec<Entry>,
        changes_members: bool,
    ) {
        let (term, vote, commit) = (self.node.raft.term, self.node.raft.vote, self.committed());
        let changes_vote = std::mem::replace(&mut self.written_vote, (term, vote)) != (term, vote);
        let window = self.node.mut_store();
        restart.inspect(|&base| window.restart(base));
        window.append(&entries);

        let hard_state = Some(HardState { term, vote, commit });
        self.actions.write.push((number, LogRecord { restart, entries, hard_state }));
        self.writes.push_back(PendingWrite {
            number,
            last_ready: number,
            age: 0,
            is_barrier: changes_vote || changes_members,
            logs_snapshot: restart.is_some(),
            held_messages: Vec::new(),
            held_entries: Vec::new(),
        });
    }

    pub(super) fn release_delayed_ack(&mut self) {
        if let Some(ack) = self.delayed_ack.take() {
            self.emit(ack);
        }
    }

    /// A follower whose backend is behind makes the leader wait, and so bounds its own memory. It
    /// does that early for entries that are committed already, since no client waits for those.
    fn delays_ack(&self, index: u64) -> bool {
        let Bounds { backlog, unflushed, .. } = self.bounds;
        self.backlog_exceeds(backlog / 2)
            || index <= self.committed() && self.backlog_exceeds(unflushed)
    }

    fn emit(&mut self, mut message: Message) {
        let to = message.to;
        match message.msg_type {
            MessageType::MsgSnapshot => {
                // Held back past the end of its term, it would now be sent in the name of another.
                if self.leads() && message.term == self.node.raft.term {
                    self.restoring.insert(to);
                    self.actions.send_snapshot.push((to, self.node.store().flushed.clone()));
                }
                return;
            }
            MessageType::MsgAppendResponse if !message.reject && self.delays_ack(message.index) => {
                if self.delayed_ack.as_ref().is_none_or(|earlier| supersedes(&message, earlier)) {
                    self.delayed_ack = Some(message);
                }
                return;
            }
            MessageType::MsgAppend => self.empty_if_probe(&mut message),
            _ => {}
        }
        self.actions.send.extend(wire::from_raft(message).map(|message| (to, message)));
    }
}

/// Keeps one message of each kind for each peer, so that a hung disk does not gather an answer to
/// every heartbeat and probe. A leader's appends are all kept, since its window bounds those.
fn hold(held: &mut Vec<Message>, message: Message) {
    let kind = |it: &Message| (it.to, it.msg_type, it.reject);
    if message.msg_type != MessageType::MsgAppend
        && let Some(nth) = held.iter().position(|earlier| kind(earlier) == kind(&message))
    {
        if !supersedes(&message, &held[nth]) {
            return;
        }
        held.remove(nth);
    }
    held.push(message);
}

/// Whether a message makes an earlier one of its kind needless. It does, unless it acknowledges
/// less of the same leader's log.
fn supersedes(later: &Message, earlier: &Message) -> bool {
    let is_ack = later.msg_type == MessageType::MsgAppendResponse && !later.reject;
    !is_ack || (later.term, later.index) >= (earlier.term, earlier.index)
}

/// These need not wait for a follower's disk, which would slow every linearizable read.
fn says_nothing_of_the_log(message: &Message) -> bool {
    matches!(message.msg_type, MessageType::MsgHeartbeatResponse | MessageType::MsgReadIndex)
}
