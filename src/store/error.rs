use crate::storage;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the request was refused: {0:?}")]
    Refused(Refusal),
    /// Only a read with [`ReadMode::NonBlocking`](super::ReadMode::NonBlocking) gives this.
    #[error("the read needs the disk, or a long time")]
    WouldBlock,
    #[error(transparent)]
    Storage(#[from] storage::Error),
    #[error("log entry {0} holds a command that this release does not know; upgrade this member")]
    UnknownCommand(u64),
}

/// A "no" that depends only on the request and the replicated state. It changes nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Compacted,
    FutureRevision,
    KeyNotFound,
    ReservedKey,
    NoSpace,
    /// The limits of a confined command.
    OverQuota,
    Corrupt,
    LeaseNotFound,
    LeaseExists,
    LeaseTtlTooLarge,
    /// The command speaks for the leader of another term than its entry's.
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
    /// The change would lock root out, or grants an empty range.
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
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}
