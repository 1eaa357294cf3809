//! The store's errors. Only a refusal is the same on every member.

use crate::storage;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the request was refused: {0:?}")]
    Refused(Refusal),
    /// Only a read in [`ReadMode::NonBlocking`](super::ReadMode::NonBlocking) returns this.
    #[error("the read needs the disk, or a long time")]
    WouldBlock,
    #[error(transparent)]
    Storage(#[from] storage::Error),
    #[error("log entry {0} holds a command that this release does not know; upgrade this member")]
    UnknownCommand(u64),
    #[error(
        "log entry {0} comes from etcd, and Chainfire cannot apply it as etcd does; return this \
         member to etcd with `chainfire migrate rollback`"
    )]
    UnsupportedEtcdEntry(u64),
}

/// The reason for which a request was refused. It depends only on the request and the replicated
/// state, and a refused request changes nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Compacted,
    FutureRevision,
    KeyNotFound,
    ReservedKey,
    NoSpace,
    /// A confined command would exceed its limit on keys or bytes.
    OverQuota,
    Corrupt,
    LeaseNotFound,
    LeaseExists,
    LeaseTtlTooLarge,
    /// The command came from the leader of a different term than its entry's.
    StaleTerm,
    MemberExists,
    MemberNotFound,
    MemberNotLearner,
    PeerUrlExists,
    TooManyLearners,
    NotEnoughStartedMembers,
    AuthNotEnabled,
    AuthFailed,
    /// The caller was identified before the latest change to users or roles.
    OldAuthRevision,
    PermissionDenied,
    /// The change would lock root out, or would grant an empty range.
    InvalidAuthChange,
    RootUserMissing,
    RootRoleMissing,
    UserEmpty,
    UserExists,
    UserNotFound,
    RoleEmpty,
    RoleExists,
    RoleNotFound,
    RoleNotGranted,
    PermissionNotGiven,
    PermissionNotGranted,

    // These are for commands that cannot be proposed while the cluster is shared with etcd.
    /// Only Chainfire has the feature.
    NotUntilFinalized,
    /// The transaction may put a key that it has deleted.
    DuplicateKey,
    InvalidPeerUrl,
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}
