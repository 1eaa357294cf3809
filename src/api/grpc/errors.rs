//! The errors that the API itself raises. Clients recognise etcd's errors by their exact text.
//!
//! The errors of the store and of the server are converted to statuses in [`crate::server`].

use tonic::{Code, Status};

pub use crate::server::etcd_status as etcd;

pub fn invalid(text: &str) -> Status {
    etcd(Code::InvalidArgument, text)
}

pub fn request_too_large() -> Status {
    invalid("request is too large")
}

/// The error for one of Chainfire's own limits, which etcd does not have.
pub fn over_limit(what: &str, flag: &str, limit: usize) -> Status {
    Status::resource_exhausted(format!("chainfire: too many {what}: --{flag} is {limit}"))
}

pub fn no_leader() -> Status {
    etcd(Code::Unavailable, "no leader")
}

pub fn invalid_token() -> Status {
    etcd(Code::Unauthenticated, "invalid auth token")
}

pub fn no_password_user() -> Status {
    Status::unknown("auth: authentication failed, password was given for no password user")
}

/// Formats a status as Go prints it, which is how clients expect it in a watch's cancel reason.
pub fn as_go_error(status: &Status) -> String {
    format!("rpc error: code = {:?} desc = {}", status.code(), status.message())
}

pub fn not_for_learners() -> Status {
    etcd(Code::FailedPrecondition, "rpc not supported for learner")
}
