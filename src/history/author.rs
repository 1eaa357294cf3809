//! Recording the origin of a command, and reading it back.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::provenance::Address;
use chainfire_proto::internal::{Command, CommandHead, Entry, Provenance};
use chainfire_proto::mvccpb::KeyValue;
use chainfire_proto::v1::{Author, KeyChange, key_change};
use prost::Message;

use crate::store::mixed::unwrap_command;

/// Returns the provenance of a command for this client. The proposer adds the time.
pub fn provenance_of(client: Option<SocketAddr>) -> Provenance {
    let client = client.map(|address| {
        let ip = match address.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped().to_bits(),
            IpAddr::V6(ip) => ip.to_bits(),
        };
        Address { high: (ip >> 64) as u64, low: ip as u64, port: address.port().into() }
    });
    Provenance { client, ..Provenance::default() }
}

/// Returns the Unix time in milliseconds at which an entry was proposed, if it records that.
pub fn time_of(entry: &Entry) -> Option<u64> {
    let outer = CommandHead::decode(entry.command.clone()).ok()?.provenance;
    let provenance =
        outer.or_else(|| unwrap_command(Command::decode(entry.command.clone()).ok()?)?.provenance);
    Some(provenance?.time)
}

/// The author of an entry, and the reason for which it deletes keys.
#[derive(Clone, Default)]
pub struct Origin {
    /// `None` if the entry is not known.
    pub author: Option<Author>,
    deletion: Option<key_change::Kind>,
}

impl Origin {
    pub fn of_entry(entry: &Entry) -> Self {
        let command = Command::decode(entry.command.clone()).ok().and_then(unwrap_command);
        command.as_ref().map(Self::of).unwrap_or_default()
    }

    pub fn of(command: &Command) -> Self {
        let Provenance { time, client, user } = command.provenance.clone().unwrap_or_default();
        let user = command.caller.as_ref().map_or(user, |caller| caller.user.clone());
        let client = client.map_or_else(String::new, |Address { high, low, port }| {
            let ip = Ipv6Addr::from_bits(u128::from(high) << 64 | u128::from(low));
            SocketAddr::new(ip.to_canonical(), port as u16).to_string()
        });
        Self { author: Some(Author { time, user, client }), deletion: deletion_by(command) }
    }

    /// Describes one of the entry's changes.
    pub fn describe(&self, kv: KeyValue, with_value: bool) -> KeyChange {
        let kind = match kv.version {
            0 => self.deletion.unwrap_or(key_change::Kind::Delete),
            _ => key_change::Kind::Put,
        };
        let value = if with_value { kv.value } else { Default::default() };
        let (kind, author) = (kind.into(), self.author.clone());
        KeyChange { kind, key: kv.key, revision: kv.mod_revision, value, author }
    }
}

fn deletion_by(command: &Command) -> Option<key_change::Kind> {
    match command.kind.as_ref()? {
        Kind::ReviewLeases(_) => Some(key_change::Kind::Expire),
        Kind::RevokeLease(_) => Some(key_change::Kind::Revoke),
        Kind::Confined(confined) => deletion_by(confined.command.as_ref()?),
        _ => None,
    }
}

/// Formats a Unix time in milliseconds as RFC 3339, in UTC.
pub fn format_time(millis: u64) -> String {
    let time = i64::try_from(millis).ok().and_then(|it| jiff::Timestamp::from_millisecond(it).ok());
    format!("{:.3}", time.unwrap_or(jiff::Timestamp::MAX))
}

/// Converts bytes to text, with escapes if they are not UTF-8.
pub fn text(bytes: &[u8]) -> String {
    str::from_utf8(bytes).map_or_else(|_| bytes.escape_ascii().to_string(), str::to_owned)
}
