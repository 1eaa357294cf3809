//! The apply rules of etcd's that depend on the state, and differ from Chainfire's.

use std::sync::Arc;

use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{Command, WrappedEntry};

use super::decode::decode;
use crate::store::view::View;

/// Returns the command to apply for a wrapped entry, or `None` if it cannot be applied as etcd
/// applies it. `view` must already be at the entry's index.
pub fn command_to_apply(view: &mut View, wrapped: &WrappedEntry) -> Option<Command> {
    // A joining member starts with the members that a peer described. An etcd leader may then send
    // it the log from the start, which adds each of them.
    if view.applied.index == 1 {
        view.members = Arc::default();
    }
    // A member that is added now has not promised to stay Chainfire.
    if let Some(state) = view.mixed.as_mut().filter(|_| wrapped.is_conf_change) {
        state.prepared_index = 0;
    }
    let mut command = decode(wrapped, bcrypt::DEFAULT_COST)?;
    // An entry that was proposed just before the end of the mixed mode may be applied after it.
    command.internal = view.mixed.is_some();
    if let Some(caller) = &mut command.caller {
        // etcd accepts an auth revision that is ahead of its own.
        caller.auth_revision = caller.auth_revision.min(view.auth.revision());
    }
    // etcd checks the caller only against each key of the lease, so it needs no user if there
    // is none.
    if matches!(command.kind, Some(Kind::RevokeLease(id)) if view.leases.keys(id).is_empty()) {
        command.caller = None;
    }
    Some(command)
}
