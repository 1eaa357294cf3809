//! Wrapping etcd's entries for Chainfire's log, and unwrapping them for etcd.

use bytes::Bytes;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{
    Command, Entry, EtcdEntry, EtcdMemberChange, EtcdRequestHead, EtcdSettings, WrappedEntry,
};
use prost::Message;

use crate::clock;
use crate::config::Config;
use crate::ids::MemberId;

// The values of raftpb's `EntryType`.
pub(super) const ENTRY_NORMAL: i32 = 0;
pub(super) const ENTRY_CONF_CHANGE: i32 = 1;

/// etcd's request ids begin with the low 16 bits of the proposer's id, and end with this many bits
/// of a counter.
const COUNTER_BITS: u32 = 48;

/// Returns the settings with which etcd 3.`minor` would apply entries, given this member's flags.
pub fn settings(config: &Config, minor: u32) -> EtcdSettings {
    // etcd 3.5 has no flag for the number of learners.
    let max_learners = if minor <= 5 { 1 } else { config.max_learners };
    EtcdSettings { minor, max_learners, min_lease_ttl: config.min_lease_ttl() }
}

/// Returns a random request id in etcd's form, far enough from the end of the member's ids that
/// counting up never leaves them. Every etcd member looks each id up among its own requests, so an
/// id of any other form could be taken for one of theirs.
pub fn first_request_id(member: MemberId, random: u64) -> u64 {
    member.0 << COUNTER_BITS | random >> (u64::BITS - COUNTER_BITS + 1)
}

/// Whether a request id in etcd's form is one of this member's.
pub fn is_request_of(member: MemberId, request_id: u64) -> bool {
    request_id >> COUNTER_BITS << COUNTER_BITS == member.0 << COUNTER_BITS
}

/// Wraps an entry, whether or not it can be applied. Returns `None` for a type that etcd's server
/// never uses.
pub fn wrap(entry: EtcdEntry, settings: EtcdSettings) -> Option<Entry> {
    let EtcdEntry { kind, term, index, data } = entry;
    let (request, is_login) = match kind {
        ENTRY_NORMAL if data.is_empty() => return Some(Entry { index, term, ..Entry::default() }),
        ENTRY_NORMAL => {
            let head = EtcdRequestHead::decode(data.clone()).unwrap_or_default();
            (head.header.map_or(head.id, |header| header.id), head.authenticate.is_some())
        }
        ENTRY_CONF_CHANGE => (EtcdMemberChange::decode(data.clone()).unwrap_or_default().id, false),
        _ => return None,
    };
    let is_conf_change = kind == ENTRY_CONF_CHANGE;
    let wrapped_at = if is_login { clock::unix_time().as_secs() } else { 0 };
    let wrapped = WrappedEntry { is_conf_change, data, settings: Some(settings), wrapped_at };
    let command = Command { request, kind: Some(Kind::Wrapped(wrapped)), ..Command::default() };
    let command = command.encode_to_vec().into();
    Some(Entry { index, term, changes_members: is_conf_change, command })
}

/// Returns the entry as etcd has it, or `None` if it holds a native command.
pub fn unwrap(entry: &Entry) -> Option<EtcdEntry> {
    let (kind, data) = match Command::decode(entry.command.clone()).ok()?.kind {
        None if entry.command.is_empty() => (ENTRY_NORMAL, Bytes::new()),
        Some(Kind::Wrapped(wrapped)) if wrapped.is_conf_change => (ENTRY_CONF_CHANGE, wrapped.data),
        Some(Kind::Wrapped(wrapped)) => (ENTRY_NORMAL, wrapped.data),
        _ => return None,
    };
    Some(EtcdEntry { kind, term: entry.term, index: entry.index, data })
}
