//! Translating etcd's log entries into native ones, for a member that will never meet etcd again.
//!
//! One member may find in its database what another replays from its log, so each command must have
//! exactly the effect that it had in etcd.

use bytes::Bytes;
use chainfire_proto::internal::auth_command::Change;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{AuthCommand, Command, Entry, EtcdEntry};
use prost::Message;

use super::releases::Minor;
use crate::config::Config;
use crate::store::{is_conf_change, is_valid_proposal, mixed};

/// Translates one entry, and keeps its index and term. Fails if its kind is unknown.
pub fn translate(entry: EtcdEntry, config: &Config) -> Result<Entry, String> {
    let EtcdEntry { index, term, .. } = entry;
    let command = decode(entry, config, config.bcrypt_cost)
        .filter(|command| command.kind.as_ref().is_none_or(is_valid_proposal))
        .ok_or_else(|| unknown_kind(index))?;
    let changes_members = command.kind.as_ref().is_some_and(is_conf_change);
    let command = match command.kind {
        Some(Kind::Auth(AuthCommand { change: Some(Change::IssueToken(_)) }))
        | Some(Kind::MigrationStep(_))
        | None => Bytes::new(),
        Some(_) => command.encode_to_vec().into(),
    };
    Ok(Entry { index, term, changes_members, command })
}

/// Returns an entry's command, if it changes the membership or a member's attributes.
pub fn membership_change(entry: &EtcdEntry, config: &Config) -> Option<Kind> {
    // The cost of a password's hash does not matter here, so it is the least.
    let kind = decode(entry.clone(), config, 4)?.kind?;
    (is_conf_change(&kind) || matches!(kind, Kind::UpdateMember(_) | Kind::AnnounceMember(_)))
        .then_some(kind)
}

pub fn unknown_kind(index: u64) -> String {
    format!("entry {index} of etcd's log is of a kind that is not known here")
}

/// The release that wrote the entry is not known, so it is decoded by the latest one's rules. The
/// replay check finds the entries for which that matters.
fn decode(entry: EtcdEntry, config: &Config, bcrypt_cost: u32) -> Option<Command> {
    let wrapped = mixed::wrap(entry, mixed::settings(config, Minor::LATEST.number()))?;
    match Command::decode(wrapped.command).ok()?.kind {
        Some(Kind::Wrapped(wrapped)) => mixed::decode(&wrapped, bcrypt_cost),
        _ => Some(Command::default()),
    }
}
