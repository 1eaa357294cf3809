//! etcd's log entries, for a cluster that is shared with etcd. `etcd::mixed` has the rest of
//! that mode.
//!
//! While a view has a `MixedState`, every entry of the log is in etcd's encoding, inside a
//! [wrapper](wrap) that etcd never sees. A Chainfire leader therefore passes etcd's entries on
//! unchanged, and a member can return to etcd with its whole log.
//!
//! This module guarantees that:
//!
//! - a wrapped entry has the effect that it has on an etcd member that did not propose it;
//! - a member applies its own proposals from etcd's encoding too, so a mistake in encoding one
//!   cannot make members diverge;
//! - [`encode()`] makes no entry on which etcd is known to panic, or to damage its store;
//! - a wrapped entry stays valid after the mixed mode has ended.
//!
//! The first native command in the log ends the mode too, since no etcd member can follow it.

mod decode;
mod encode;
mod member_json;
mod rules;
mod state;
#[cfg(test)]
mod tests;
mod txn;
mod wrapper;

pub use self::decode::{decode, unwrap_command};
pub use self::encode::encode;
pub use self::member_json::MemberJson;
pub(super) use self::rules::command_to_apply;
pub(super) use self::state::apply_step;
pub use self::state::{mark_as_mixed, may_be_finalized};
pub use self::wrapper::{first_request_id, is_request_of, settings, unwrap, wrap};
