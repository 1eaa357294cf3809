//! etcd's codes and texts, and a few of our own. Clients recognise errors by the exact text.

use tonic::{Code, Status};

pub use crate::server::etcd_status as etcd;

pub fn invalid(text: &str) -> Status {
    etcd(Code::InvalidArgument, text)
}

pub fn request_too_large() -> Status {
    invalid("request is too large")
}

/// For Chainfire's own limits, which etcd has no words for.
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

/// As Go prints a status, which is how clients expect it in a watch's cancel reason.
pub fn as_go_error(status: &Status) -> String {
    format!("rpc error: code = {:?} desc = {}", status.code(), status.message())
}

pub fn not_for_learners() -> Status {
    etcd(Code::FailedPrecondition, "rpc not supported for learner")
}
