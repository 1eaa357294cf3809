//! Turning a stopped member back into an etcd member.
//!
//! The flushed state becomes etcd's database, and the entries after it become etcd's log, with the
//! member's term and vote. No entry is applied, so this works on a member that an entry has stopped.

use std::io::BufWriter;
use std::sync::Arc;

use chainfire_proto::internal::{HardState, Identity};

use super::v2_store;
use crate::etcd::export::{Export, ExportError};
use crate::etcd::files::encode_log;
use crate::etcd::releases::Minor;
use crate::etcd::status::status;
use crate::progress;
use crate::storage::wal::Log;
use crate::storage::{self, Context, DataDir, PendingFile, files};
use crate::store::{View, mixed};

#[derive(Debug, thiserror::Error)]
pub enum RollbackError {
    #[error(
        "this member's cluster is not shared with etcd, or its migration has been finalized; the \
         way back is `chainfire snapshot save --etcd-version`"
    )]
    NotMixed,
    #[error(
        "`chainfire migrate finalize` has begun, and may have succeeded; start this member, and \
         once `chainfire status` no longer says that finalizing is under way, try again"
    )]
    MayBeFinalized,
    #[error("this member has not finished joining; remove it, and add an etcd member instead")]
    NotJoined,
    #[error("this member has been removed from its cluster")]
    Removed,
    #[error("this member's data differs from etcd's; remove it, and add an etcd member instead")]
    HasDiverged,
    #[error(transparent)]
    Export(#[from] ExportError),
    #[error(transparent)]
    Storage(#[from] storage::Error),
}

/// Replaces a member's files by etcd's, and returns the release of etcd that can start on them.
/// `view` is the member's flushed state.
pub fn roll_back(
    directory: &DataDir,
    identity: Identity,
    view: View,
    log: &Log,
) -> Result<Minor, RollbackError> {
    let release = view.mixed.and_then(|state| Minor::from_number(state.etcd_minor));
    let release = release.ok_or(RollbackError::NotMixed)?;
    if mixed::may_be_finalized(&view, log) {
        return Err(RollbackError::MayBeFinalized);
    }
    if view.members.was_removed(identity.member_id) {
        return Err(RollbackError::Removed);
    }
    if view.applied.index == 0 || view.members.find(identity.member_id).is_none() {
        return Err(RollbackError::NotJoined);
    }
    if directory.divergence_marker().exists() {
        return Err(RollbackError::HasDiverged);
    }
    let applied = view.applied.index;
    let tail = log.entries.iter().filter(|entry| entry.index > applied).map(mixed::unwrap);
    let tail = tail.collect::<Option<Vec<_>>>().ok_or(RollbackError::MayBeFinalized)?;
    // The commit index is written only along with entries, so the flushed state may be ahead of it.
    let hard_state = HardState { commit: log.hard_state.commit.max(applied), ..log.hard_state };
    let snapshot = v2_store::describe(&view, release);
    let export = Export::for_release(Arc::new(view), release)?;

    let folder = directory.clear_etcd_snapshots()?;
    let database = PendingFile::create(&folder.join("db"), ".part")?;
    let progress = progress::bytes("Writing etcd's database", export.bytes());
    export.write(BufWriter::with_capacity(1 << 20, progress.wrap_write(database.file())))?;
    drop(progress);
    // Chainfire's files are about to be deleted, so the database is read back first.
    status(database.path())?;
    database.persist()?;
    let (name, content) = snapshot.to_file();
    files::write_atomically(&folder.join(&name), &content)
        .io_context("write", &folder.join(&name))?;
    directory.return_to_etcd(&encode_log(identity, &snapshot, &tail, hard_state))?;
    Ok(release)
}
