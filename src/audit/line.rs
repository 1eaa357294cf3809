//! The lines of the audit log.

use std::net::SocketAddr;

use bytes::Bytes;
use chainfire_proto::internal::auth_command::Change as AuthChange;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{Command, Entry};
use prost::Message;
use serde_json::{Value, json};

use crate::clock;
use crate::history::{Origin, format_time, text};
use crate::store::mixed::unwrap_command;
use crate::store::{Change, Refusal, describe_command, operation_name};

/// A line lists at most this many keys, and gives the number of all.
const MAX_KEYS: usize = 1000;

/// An entry that has been applied.
pub struct Applied {
    entry: Entry,
    refusal: Option<Refusal>,
    revision: Option<i64>,
    /// The first keys that changed, each with whether it was deleted.
    keys: Vec<(Bytes, bool)>,
    key_count: usize,
}

/// A login, or a request that was denied before it reached the log.
pub struct Attempt {
    /// The path of the RPC. It is `None` for a login.
    pub method: Option<String>,
    pub user: String,
    pub client: Option<SocketAddr>,
    /// The key and the range end that were denied, if any.
    pub range: Option<(Bytes, Bytes)>,
    /// The text of the error that the client got.
    pub error: Option<String>,
}

impl Applied {
    pub fn new(entry: &Entry, refusal: Option<Refusal>, changes: &[Change]) -> Self {
        let keys = changes.iter().take(MAX_KEYS).map(|it| (it.kv.key.clone(), it.is_deletion()));
        let revision = changes.last().map(|change| change.revision().0);
        Self {
            entry: entry.clone(),
            refusal,
            revision,
            keys: keys.collect(),
            key_count: changes.len(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.entry.command.len() + self.keys.iter().map(|(key, _)| key.len()).sum::<usize>()
    }

    /// Returns `None` for the server's own housekeeping.
    pub fn into_line(self) -> Option<Value> {
        let command = unwrap_command(Command::decode(self.entry.command.clone()).ok()?)?;
        let kind = command.kind.as_ref()?;
        let (event, mut line) = subject(kind)?;
        let author = Origin::of(&command).author.unwrap_or_default();
        let is_denied =
            matches!(self.refusal, Some(Refusal::PermissionDenied | Refusal::UserEmpty));
        line["time"] =
            format_time(if author.time == 0 { clock::unix_millis() } else { author.time }).into();
        line["event"] = if is_denied { "denial" } else { event }.into();
        line["operation"] = operation_name(kind).into();
        line["index"] = self.entry.index.into();
        (line["user"], line["client"]) = (author.user.into(), author.client.into());
        if let Some(refusal) = self.refusal {
            line["error"] = format!("{refusal:?}").into();
            if let Some(request) = describe_command(self.entry.command) {
                line["request"] = request.into();
            }
        }
        if let Some(revision) = self.revision {
            let keys = |deleted| {
                Vec::from_iter(self.keys.iter().filter(|it| it.1 == deleted).map(|it| text(&it.0)))
            };
            (line["put"], line["deleted"]) = (keys(false).into(), keys(true).into());
            (line["revision"], line["key_count"]) = (revision.into(), self.key_count.into());
        }
        Some(line)
    }
}

impl Attempt {
    pub fn bytes(&self) -> usize {
        self.user.len() + self.range.as_ref().map_or(0, |(key, end)| key.len() + end.len())
    }

    pub fn into_line(self, time: u64) -> Value {
        let client =
            self.client.map(|client| SocketAddr::new(client.ip().to_canonical(), client.port()));
        let mut line = json!({
            "time": format_time(time),
            "event": if self.method.is_some() { "denial" } else { "login" },
            "user": self.user,
            "client": client.map(|client| client.to_string()).unwrap_or_default(),
        });
        let (key, range_end) = self.range.map(|(key, end)| (text(&key), text(&end))).unzip();
        let details = [
            ("method", self.method),
            ("key", key),
            ("range_end", range_end),
            ("error", self.error),
        ];
        for (name, value) in details {
            if let Some(value) = value.filter(|value| !value.is_empty()) {
                line[name] = value.into();
            }
        }
        line
    }
}

/// Returns the event of a command, and an object with whatever it names apart from keys.
fn subject(kind: &Kind) -> Option<(&'static str, Value)> {
    let lease = |id: &i64| format!("{id:016x}");
    let member = |id: &u64| ("members", json!({ "member": format!("{id:x}") }));
    Some(match kind {
        Kind::Put(_) | Kind::DeleteRange(_) | Kind::Txn(_) | Kind::FreeingTxn(_) => {
            ("write", json!({}))
        }
        Kind::Confined(confined) => return subject(confined.command.as_ref()?.kind.as_ref()?),
        Kind::Compact(revision) => ("write", json!({ "compacted": revision })),
        Kind::GrantLease(grant) => ("write", json!({ "leases": [lease(&grant.id)] })),
        Kind::RevokeLease(id) => ("write", json!({ "leases": [lease(id)] })),
        Kind::ReviewLeases(review) if !review.expired.is_empty() => {
            ("expiry", json!({ "leases": Vec::from_iter(review.expired.iter().map(lease)) }))
        }
        Kind::Alarm(alarm) => {
            let (action, alarm) = (alarm.action().as_str_name(), alarm.alarm().as_str_name());
            ("alarm", json!({ "action": action, "alarm": alarm }))
        }
        Kind::AddMember(add) => member(&add.member.as_ref()?.id),
        Kind::UpdateMember(updated) => member(&updated.id),
        Kind::RemoveMember(id) | Kind::PromoteMember(id) => member(id),
        Kind::Auth(command) => ("users", auth_subject(command.change.as_ref()?)?),
        Kind::ReviewLeases(_)
        | Kind::AnnounceMember(_)
        | Kind::Wrapped(_)
        | Kind::MigrationStep(_)
        | Kind::StartTimeline(_) => return None,
    })
}

fn auth_subject(change: &AuthChange) -> Option<Value> {
    Some(match change {
        AuthChange::SetEnabled(_) => json!({}),
        AuthChange::AddUser(add) => json!({ "target_user": add.name }),
        AuthChange::DeleteUser(name) => json!({ "target_user": name }),
        AuthChange::SetPassword(password) => json!({ "target_user": password.user }),
        AuthChange::GrantRole(grant) => json!({ "target_user": grant.user, "role": grant.role }),
        AuthChange::RevokeRole(revoke) => {
            json!({ "target_user": revoke.name, "role": revoke.role })
        }
        AuthChange::AddRole(name) | AuthChange::DeleteRole(name) => json!({ "role": name }),
        AuthChange::GrantPermission(grant) => {
            let granted = grant.perm.clone().unwrap_or_default();
            let (key, range_end, right) =
                (text(&granted.key), text(&granted.range_end), granted.perm_type());
            json!({ "role": grant.name, "key": key, "range_end": range_end, "permission": right.as_str_name() })
        }
        AuthChange::RevokePermission(revoke) => {
            json!({ "role": revoke.role, "key": text(&revoke.key), "range_end": text(&revoke.range_end) })
        }
        // The member that checked the password records the login.
        AuthChange::IssueToken(_) => return None,
    })
}
