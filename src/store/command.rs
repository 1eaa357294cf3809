//! What can be told of a command without applying it.

use chainfire_proto::internal::command::Kind;

/// Whether a command can alter raft's configuration.
pub fn changes_members(kind: &Kind) -> bool {
    matches!(kind, Kind::AddMember(_) | Kind::RemoveMember(_) | Kind::PromoteMember(_))
}

/// Whether a command that a peer forwards may enter the log. It may not if applying it would stop
/// the member, or if it hides a change of members from raft inside a confined command.
pub fn is_known(kind: &Kind) -> bool {
    match kind {
        Kind::Auth(command) => command.change.is_some(),
        Kind::Confined(confined) => {
            let inner = confined.command.as_ref().and_then(|command| command.kind.as_ref());
            inner.is_some_and(|inner| {
                !matches!(inner, Kind::Confined(_)) && !changes_members(inner) && is_known(inner)
            })
        }
        _ => true,
    }
}
