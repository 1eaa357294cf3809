//! Converting between our peer messages and raft-rs's. raft-rs trusts its input, and panics on some
//! malformed messages, so those are dropped here.

use chainfire_proto::internal::peer_message::Kind;
use chainfire_proto::internal::{Entry, PeerMessage};
use raft_rs::eraftpb::{self, EntryType, Message, MessageType};

/// The largest index or term accepted. It is far beyond any real one, and far from overflow.
pub const MAX_INDEX_OR_TERM: u64 = 1 << 62;

/// The kinds of message that raft-rs may receive from a peer.
const KINDS: [(Kind, MessageType); 11] = [
    (Kind::Append, MessageType::MsgAppend),
    (Kind::AppendReply, MessageType::MsgAppendResponse),
    (Kind::Heartbeat, MessageType::MsgHeartbeat),
    (Kind::HeartbeatReply, MessageType::MsgHeartbeatResponse),
    (Kind::PreVote, MessageType::MsgRequestPreVote),
    (Kind::PreVoteReply, MessageType::MsgRequestPreVoteResponse),
    (Kind::Vote, MessageType::MsgRequestVote),
    (Kind::VoteReply, MessageType::MsgRequestVoteResponse),
    (Kind::TimeoutNow, MessageType::MsgTimeoutNow),
    (Kind::ReadIndex, MessageType::MsgReadIndex),
    (Kind::ReadIndexReply, MessageType::MsgReadIndexResp),
];

pub fn is_vote_request_without_transfer(message: &PeerMessage) -> bool {
    matches!(message.kind(), Kind::PreVote | Kind::Vote)
        && message.context != raft_rs::CAMPAIGN_TRANSFER
}

/// raft-rs parses the data of an entry that changes members, so such an entry's command goes in its
/// context.
pub fn entry_to_raft(Entry { index, term, changes_members, command }: Entry) -> eraftpb::Entry {
    let entry = eraftpb::Entry { index, term, ..Default::default() };
    match changes_members {
        true => {
            eraftpb::Entry { entry_type: EntryType::EntryConfChange, context: command, ..entry }
        }
        false => eraftpb::Entry { data: command, ..entry },
    }
}

pub fn entry_from_raft(entry: eraftpb::Entry) -> Entry {
    let changes_members = entry.entry_type != EntryType::EntryNormal;
    let command = if changes_members { entry.context } else { entry.data };
    Entry { index: entry.index, term: entry.term, changes_members, command }
}

pub fn from_raft(mut message: Message) -> Option<PeerMessage> {
    let &(kind, _) = KINDS.iter().find(|(_, theirs)| *theirs == message.msg_type)?;
    if matches!(kind, Kind::ReadIndex | Kind::ReadIndexReply) {
        message.context = message.entries.pop()?.data;
    }
    let Message {
        term, log_term, index, commit, commit_term, reject, reject_hint, context, ..
    } = message;
    let entries = message.entries.into_iter().map(entry_from_raft).collect();
    let kind = kind.into();
    Some(PeerMessage {
        kind,
        term,
        log_term,
        index,
        entries,
        commit,
        commit_term,
        reject,
        reject_hint,
        context,
        lease: None,
    })
}

/// Returns `None` for a message that no correct member would send.
pub fn to_raft(from: u64, to: u64, message: PeerMessage) -> Option<Message> {
    let &(kind, msg_type) = KINDS.iter().find(|(ours, _)| *ours == message.kind())?;
    if !is_well_formed(kind, &message) {
        return None;
    }
    let PeerMessage {
        term,
        log_term,
        index,
        commit,
        commit_term,
        reject,
        reject_hint,
        mut context,
        ..
    } = message;
    let entries = match kind {
        Kind::ReadIndex | Kind::ReadIndexReply => {
            vec![eraftpb::Entry { data: std::mem::take(&mut context), ..Default::default() }]
        }
        _ => message.entries.into_iter().map(entry_to_raft).collect(),
    };
    let entries = entries.into();
    Some(Message {
        msg_type,
        from,
        to,
        term,
        log_term,
        index,
        entries,
        commit,
        commit_term,
        reject,
        reject_hint,
        context,
        ..Default::default()
    })
}

fn is_well_formed(kind: Kind, message: &PeerMessage) -> bool {
    let PeerMessage {
        term, log_term, index, commit, commit_term, reject_hint, ref entries, ..
    } = *message;
    if [term, log_term, index, commit, commit_term, reject_hint]
        .iter()
        .any(|&n| n > MAX_INDEX_OR_TERM)
    {
        return false;
    }
    match kind {
        Kind::ReadIndex => term == 0 && !message.context.is_empty(),
        // raft-rs takes term 0 to mean "from myself", and skips its checks.
        _ if term == 0 => false,
        Kind::Append => {
            let last = entries.iter().try_fold((index, log_term), |(index, term), entry| {
                (entry.index == index + 1 && entry.term >= term)
                    .then_some((entry.index, entry.term))
            });
            // raft-rs takes term 0 to match any index beyond its log. Only an append from the very
            // start of the log, which etcd sends to a new member, may have it.
            let is_from_start = index == 0 && entries.first().is_none_or(|first| first.term != 0);
            (log_term != 0 || is_from_start) && last.is_some_and(|(_, last_term)| last_term <= term)
        }
        _ => entries.is_empty(),
    }
}
