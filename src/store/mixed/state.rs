//! The replicated state of the mixed mode, and the steps that end it.
//!
//! Finalizing is a two-phase commit through the log. A member that has logged a `prepare` step
//! refuses to be rolled back. Once every member has reported that it has applied that step, a
//! `commit` step ends the mode. An `abort` step, a later `prepare` or a change of members in
//! between voids the `commit`. etcd skips all of these entries, so an attempt that fails leaves a
//! log that etcd can still use.

use std::sync::Arc;

use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::migration_step::Kind as Step;
use chainfire_proto::internal::{Command, MigrationStep, MixedState};
use prost::Message;

use super::decode::decode;
use crate::storage::backend::{Backend, Batch};
use crate::storage::wal::Log;
use crate::store::auth::AuthWriter;
use crate::store::rows::{load_state, put_state_row};
use crate::store::view::View;
use crate::{storage, version};

/// Puts a backend that has just been filled into the mixed mode.
pub fn mark_as_mixed(backend: &mut Backend, state: MixedState) -> storage::Result<()> {
    let mut row = load_state(&backend.reader()?)?;
    row.mixed = Some(state);
    let mut batch = Batch::default();
    put_state_row(&mut batch, &row);
    backend.commit(&batch)
}

pub fn apply_step(view: &mut View, batch: &mut Batch, step: MigrationStep) {
    let Some(state) = &mut view.mixed else { return };
    match step.kind {
        Some(Step::MetEtcd(_)) => state.has_met_etcd = true,
        Some(Step::Prepare(_)) => state.prepared_index = view.applied.index,
        Some(Step::Abort(_)) => state.prepared_index = 0,
        Some(Step::Commit(index @ 1..)) if index == state.prepared_index => finalize(view, batch),
        Some(Step::Commit(_)) | None => {}
    }
}

/// etcd's database holds no protocol levels and no tokens, so members that imported it at different
/// indexes differ in those. Both are reset, which also revokes the secrets that the log has held.
fn finalize(view: &mut View, batch: &mut Batch) {
    view.mixed = None;
    Arc::make_mut(&mut view.members).set_protocol_of_all(version::MIXED_PROTOCOL);
    AuthWriter::new(Arc::make_mut(&mut view.auth), batch).revoke_all_tokens();
}

/// Whether the cluster may be finalized, now or later, without hearing from this stopped member
/// again. It applies no entry, so it works on a log that has stopped the member.
pub fn may_be_finalized(view: &View, log: &Log) -> bool {
    let Some(state) = view.mixed else { return true };
    let mut is_prepared = state.prepared_index != 0;
    let unapplied = log.entries.iter().filter(|entry| entry.index > view.applied.index);
    for entry in unapplied.filter(|entry| !entry.command.is_empty()) {
        let Ok(Command { kind: Some(Kind::Wrapped(wrapped)), .. }) =
            Command::decode(entry.command.clone())
        else {
            return true;
        };
        let Some(Kind::MigrationStep(step)) =
            decode(&wrapped, bcrypt::DEFAULT_COST).and_then(|command| command.kind)
        else {
            continue;
        };
        match step.kind {
            Some(Step::Prepare(_)) => is_prepared = true,
            Some(Step::Commit(_)) if is_prepared => return true,
            Some(Step::Abort(_)) if entry.index <= log.hard_state.commit => is_prepared = false,
            _ => {}
        }
    }
    is_prepared
}
