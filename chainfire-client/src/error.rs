//! The client's errors, grouped by what the caller can conclude from them.

use chainfire_proto::v1;
use tonic::Code;

/// The result of a request.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a request failed. A write has had no effect, unless the error is [`Self::UnknownOutcome`].
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A write was sent, and no response confirmed it. It may have taken effect, or may still do
    /// so. Read the key to find out.
    #[error("the outcome of the write is unknown: {0}")]
    UnknownOutcome(String),
    /// No member served the request before its timeout. The text gives the cause at each endpoint.
    #[error("no member could serve the call: {0}")]
    Unavailable(String),
    /// The requested revision has been compacted.
    #[error("the revision has been compacted")]
    #[non_exhaustive]
    Compacted {
        /// The oldest revision that remains. The server reports it only to a watch.
        oldest: Option<i64>,
    },
    /// The requested revision does not exist yet.
    #[error("the revision is in the future")]
    FutureRevision,
    /// The lease has expired or was revoked. Any lock or leadership that depended on it is lost.
    #[error("the lease has ended")]
    LeaseEnded,
    /// The login failed, or the user lacks the permission.
    #[error("access is denied: {0}")]
    Denied(String),
    /// The server refused the request.
    #[error("the server refused the request: {message}")]
    #[non_exhaustive]
    Refused {
        /// The gRPC status code.
        code: i32,
        /// The server's message, which is the same as etcd's where etcd has one.
        message: String,
    },
    /// One of Chainfire's own services rejected the request.
    #[error("{details}")]
    #[non_exhaustive]
    Rejected {
        /// Why the request was rejected.
        reason: Reason,
        /// A description for people to read.
        details: String,
    },
    /// A value that was requested as text is not UTF-8.
    #[error("the value is not UTF-8")]
    NotText,
    /// An endpoint or a certificate cannot be used.
    #[error("{0}")]
    Setup(String),
}

/// Why a request was [rejected](Error::Rejected).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// The request is invalid, and could never succeed.
    Invalid,
    /// Something that the request names does not exist.
    NotFound,
    /// The name is taken.
    Exists,
    /// The request needs a directory, but names a file.
    NotDirectory,
    /// The request needs a file, but names a directory.
    IsDirectory,
    /// The directory has entries.
    NotEmpty,
    /// The request would move a directory below itself.
    Cycle,
    /// The request exceeds a fixed limit.
    OverLimit,
    /// The request exceeds the quota of a directory or of a tenant.
    OverQuota,
    /// The mount is retired.
    Retired,
    /// The caller's copy of a region is out of date.
    Stale,
    /// A compaction has removed changes that a [`Feed`](crate::Feed) had not yet delivered.
    CursorExpired,
    /// A key of the service holds something that the service did not write.
    Malformed,
    /// Some member runs a release without this service.
    Upgrading,
}

impl Reason {
    /// Parses a status message into its reason and the details that follow the reason.
    fn parse(message: &str) -> Option<(Self, &str)> {
        let (name, details) = message.strip_prefix("chainfire: ")?.split_once(": ")?;
        let reason = match v1::Reason::from_str_name(name)? {
            v1::Reason::Unspecified => return None,
            v1::Reason::Invalid => Self::Invalid,
            v1::Reason::NotFound => Self::NotFound,
            v1::Reason::Exists => Self::Exists,
            v1::Reason::NotDirectory => Self::NotDirectory,
            v1::Reason::IsDirectory => Self::IsDirectory,
            v1::Reason::NotEmpty => Self::NotEmpty,
            v1::Reason::Cycle => Self::Cycle,
            v1::Reason::OverLimit => Self::OverLimit,
            v1::Reason::OverQuota => Self::OverQuota,
            v1::Reason::Retired => Self::Retired,
            v1::Reason::Stale => Self::Stale,
            v1::Reason::CursorExpired => Self::CursorExpired,
            v1::Reason::Malformed => Self::Malformed,
            v1::Reason::Upgrading => Self::Upgrading,
        };
        Some((reason, details))
    }
}

impl Error {
    /// Returns the reason, if this error is [`Self::Rejected`].
    pub fn reason(&self) -> Option<Reason> {
        if let Self::Rejected { reason, .. } = self { Some(*reason) } else { None }
    }

    /// Converts a status that a retry would not change. etcd's errors are told apart by their text.
    pub(crate) fn from_refusal(status: &tonic::Status) -> Self {
        let message = status.message();
        if let Some((reason, details)) = Reason::parse(message) {
            return Self::Rejected { reason, details: details.to_owned() };
        }
        match (status.code(), message.trim_start_matches("etcdserver: ")) {
            (_, "mvcc: required revision has been compacted") => Self::Compacted { oldest: None },
            (_, "mvcc: required revision is a future revision") => Self::FutureRevision,
            (_, "requested lease not found") => Self::LeaseEnded,
            (Code::PermissionDenied | Code::Unauthenticated, _)
            | (_, "user name is empty" | "authentication failed, invalid user ID or password") => {
                Self::Denied(message.to_owned())
            }
            (code, _) => Self::Refused { code: code.into(), message: message.to_owned() },
        }
    }
}
