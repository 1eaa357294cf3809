//! What can go wrong, by what the caller can conclude from it.

use chainfire_proto::v1;
use tonic::Code;

/// The outcome of a call.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a call failed. A write has had no effect, unless this is [`Self::UnknownOutcome`].
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A write was sent and not answered. It may have happened, or may yet: read to find out.
    #[error("the outcome of the write is unknown: {0}")]
    UnknownOutcome(String),
    /// No member served the call before its deadline. The text has the cause at each endpoint.
    #[error("no member could serve the call: {0}")]
    Unavailable(String),
    /// The history that was asked for is gone.
    #[error("the revision has been compacted")]
    #[non_exhaustive]
    Compacted {
        /// The oldest revision that is left. Only a watch is told it.
        oldest: Option<i64>,
    },
    /// The revision that was asked for does not exist yet.
    #[error("the revision is in the future")]
    FutureRevision,
    /// The lease has expired or was revoked, and with it any lock or leadership that it held.
    #[error("the lease has ended")]
    LeaseEnded,
    /// The login failed, or the user lacks the right.
    #[error("access is denied: {0}")]
    Denied(String),
    /// The server refused the request.
    #[error("the server refused the request: {message}")]
    #[non_exhaustive]
    Refused {
        /// The gRPC status code.
        code: i32,
        /// The server's text, which is etcd's where etcd has one.
        message: String,
    },
    /// One of Chainfire's own services said no.
    #[error("{details}")]
    #[non_exhaustive]
    Rejected {
        /// What kind of no.
        reason: Reason,
        /// In words.
        details: String,
    },
    /// A value that was asked for as text is not UTF-8.
    #[error("the value is not UTF-8")]
    NotText,
    /// An endpoint or a certificate cannot be used.
    #[error("{0}")]
    Setup(String),
}

/// Why a call was [rejected](Error::Rejected).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// It could never succeed.
    Invalid,
    /// Something that it names is missing.
    NotFound,
    /// The name is taken.
    Exists,
    /// It needs a directory, and names a file.
    NotDirectory,
    /// It needs a file, and names a directory.
    IsDirectory,
    /// The directory has entries.
    NotEmpty,
    /// A directory would come to lie below itself.
    Cycle,
    /// It passes a fixed limit.
    OverLimit,
    /// It passes the quota of a directory or of a tenant.
    OverQuota,
    /// The mount is retired.
    Retired,
    /// The caller's idea of a region is out of date.
    Stale,
    /// A compaction has taken changes that a [`Feed`](crate::Feed) had yet to give.
    CursorExpired,
    /// A key of the service holds something that the service did not write.
    Malformed,
    /// Some member runs a release without this service.
    Upgrading,
}

impl Reason {
    /// With the details that follow it in a status's text.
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
    /// Why it was rejected, if it was.
    pub fn reason(&self) -> Option<Reason> {
        if let Self::Rejected { reason, .. } = self { Some(*reason) } else { None }
    }

    /// For a status that is the server's last word. etcd's errors are told apart by their text.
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
