//! The errors of the services, and the helpers that build them.

use std::fmt::Display;

use chainfire_proto::v1::Reason;
use tonic::{Code, Status};

use crate::halt::Halt;
use crate::store::{Refusal, Revision};
use crate::{server, store};

pub type Result<T> = std::result::Result<T, Error>;

/// The result of a request: the revision for its header, and the response without that header.
pub type Outcome<T> = std::result::Result<(Revision, T), Status>;

#[derive(Debug)]
pub enum Error {
    /// The request was rejected, and this status goes to the client.
    Rejected(Status),
    /// A read of the store failed. It must be repeated on a thread that may block, or else the
    /// member must stop.
    State(store::Error),
}

/// Builds the status of a rejection. None of its codes makes a client retry or doubt the outcome.
pub fn reject(reason: Reason, details: impl Display) -> Status {
    let code = match reason {
        Reason::Invalid => Code::InvalidArgument,
        Reason::NotFound => Code::NotFound,
        Reason::Exists => Code::AlreadyExists,
        Reason::OverLimit | Reason::OverQuota => Code::ResourceExhausted,
        Reason::CursorExpired => Code::OutOfRange,
        Reason::Malformed => Code::DataLoss,
        _ => Code::FailedPrecondition,
    };
    Status::new(code, format!("chainfire: {}: {details}", reason.as_str_name()))
}

/// Rejects the request unless a condition holds. The details are formatted only if it does not.
macro_rules! require {
    ($holds:expr, $reason:ident, $($details:tt)+) => {
        if !$holds {
            let reason = chainfire_proto::v1::Reason::$reason;
            return Err($crate::services::reject(reason, format_args!($($details)+)).into());
        }
    };
}
pub(super) use require;

pub fn not_found(what: impl Display) -> Error {
    reject(Reason::NotFound, format_args!("there is no {what}")).into()
}

/// Reports a reserved key whose value does not decode. Only a snapshot of another store can bring
/// one.
pub fn malformed(key: &[u8]) -> Error {
    reject(Reason::Malformed, format_args!("the key {} is not ours", key.escape_ascii())).into()
}

/// Stops a member that cannot read its own data, and returns the error for the request.
pub fn stop_member(halt: &Halt, error: store::Error) -> server::Error {
    halt.fail(error);
    server::Error::Stopped
}

impl Error {
    /// Separates a rejection, which goes to the client, from a failure of this member's store.
    pub fn separate<T>(result: Result<T>) -> store::Result<std::result::Result<T, Status>> {
        match result {
            Ok(value) => Ok(Ok(value)),
            Err(Self::Rejected(status)) => Ok(Err(status)),
            Err(Self::State(error)) => Err(error),
        }
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        Self::Rejected(status)
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Rejected(refusal.into())
    }
}

impl From<store::Error> for Error {
    fn from(error: store::Error) -> Self {
        Self::State(error)
    }
}
