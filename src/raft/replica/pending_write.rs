//! A write to the log that is not yet durable, and the messages and entries that wait for it.

use raft_rs::eraftpb::{Message, MessageType};

use crate::raft::state_machine::CommittedEntry;

pub struct PendingWrite<O> {
    /// The number of the `Ready` that it came from.
    pub ready_number: u64,
    /// The number to pass to `on_persist_ready` once this write is durable. A later `Ready` that
    /// has nothing to write raises it.
    pub last_ready: u64,
    /// For how many ticks it has been the oldest write.
    pub ticks: usize,
    /// Whether it has a new term or vote, or the commit of a change of members. A crash could make
    /// this member forget those, so nothing is sent or applied until the write is durable.
    pub is_barrier: bool,
    pub records_snapshot: bool,
    pub held_messages: Vec<Message>,
    pub held_entries: Vec<CommittedEntry<O>>,
}

impl<O> PendingWrite<O> {
    /// Holds a message until the write is durable. Only one message of each kind is kept for each
    /// peer, so that responses to heartbeats and probes do not pile up behind a hung disk. A
    /// leader's appends are all kept, since flow control bounds them.
    pub fn hold(&mut self, message: Message) {
        let kind = |message: &Message| (message.to, message.msg_type, message.reject);
        if message.msg_type != MessageType::MsgAppend
            && let Some(nth) =
                self.held_messages.iter().position(|held| kind(held) == kind(&message))
        {
            if !supersedes(&message, &self.held_messages[nth]) {
                return;
            }
            self.held_messages.remove(nth);
        }
        self.held_messages.push(message);
    }
}

/// Returns whether `later` can replace `earlier`, which is of the same kind. It can, unless it is a
/// successful append response with a lower term, or with a lower index in the same term.
pub fn supersedes(later: &Message, earlier: &Message) -> bool {
    let is_ack = later.msg_type == MessageType::MsgAppendResponse && !later.reject;
    !is_ack || (later.term, later.index) >= (earlier.term, earlier.index)
}
