//! The gRPC status of each error. Clients recognise etcd's errors by their exact code and text.

use tonic::{Code, Status};

use super::error::Error;
use crate::store::{RESERVED_PREFIX, Refusal};

/// Returns a status with the prefix that etcd gives its error texts.
pub fn etcd_status(code: Code, text: &str) -> Status {
    Status::new(code, format!("etcdserver: {text}"))
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        use Code::*;
        let (code, text) = match refusal {
            Refusal::Compacted => (OutOfRange, "mvcc: required revision has been compacted"),
            Refusal::FutureRevision => (OutOfRange, "mvcc: required revision is a future revision"),
            Refusal::KeyNotFound => (InvalidArgument, "key not found"),
            Refusal::NoSpace => (ResourceExhausted, "mvcc: database space exceeded"),
            Refusal::Corrupt => (DataLoss, "corrupt cluster"),
            Refusal::LeaseNotFound => (NotFound, "requested lease not found"),
            Refusal::LeaseExists => (FailedPrecondition, "lease already exists"),
            Refusal::LeaseTtlTooLarge => (OutOfRange, "too large lease TTL"),
            Refusal::StaleTerm => (Unavailable, "leader changed"),
            Refusal::MemberExists => (FailedPrecondition, "member ID already exist"),
            Refusal::MemberNotFound => (NotFound, "member not found"),
            Refusal::MemberNotLearner => (FailedPrecondition, "can only promote a learner member"),
            Refusal::PeerUrlExists => (FailedPrecondition, "Peer URLs already exists"),
            Refusal::TooManyLearners => (FailedPrecondition, "too many learner members in cluster"),
            // etcd's table has another code for this, but its server sends this one.
            Refusal::NotEnoughStartedMembers => {
                (Unknown, "re-configuration failed due to not enough started members")
            }
            Refusal::AuthNotEnabled => (FailedPrecondition, "authentication is not enabled"),
            Refusal::AuthFailed => {
                (InvalidArgument, "authentication failed, invalid user ID or password")
            }
            Refusal::OldAuthRevision => (InvalidArgument, "revision of auth store is old"),
            Refusal::PermissionDenied => (PermissionDenied, "permission denied"),
            Refusal::InvalidAuthChange => (InvalidArgument, "invalid auth management"),
            Refusal::RootUserMissing => (FailedPrecondition, "root user does not exist"),
            Refusal::RootRoleMissing => (FailedPrecondition, "root user does not have root role"),
            Refusal::UserEmpty => (InvalidArgument, "user name is empty"),
            Refusal::UserExists => (FailedPrecondition, "user name already exists"),
            Refusal::UserNotFound => (FailedPrecondition, "user name not found"),
            Refusal::RoleEmpty => (InvalidArgument, "role name is empty"),
            Refusal::RoleExists => (FailedPrecondition, "role name already exists"),
            Refusal::RoleNotFound => (FailedPrecondition, "role name not found"),
            Refusal::RoleNotGranted => (FailedPrecondition, "role is not granted to the user"),
            Refusal::PermissionNotGiven => (InvalidArgument, "permission not given"),
            Refusal::PermissionNotGranted => {
                (FailedPrecondition, "permission is not granted to the role")
            }
            Refusal::DuplicateKey => (InvalidArgument, "duplicate key given in txn request"),
            Refusal::InvalidPeerUrl => (InvalidArgument, "given member URLs are invalid"),
            Refusal::NotUntilFinalized => {
                return Self::failed_precondition(
                    "chainfire: etcd lacks this feature, so it is off until the migration from etcd is finalized; see `chainfire status`",
                );
            }
            Refusal::OverQuota => {
                return Self::resource_exhausted(
                    "chainfire: OVER_QUOTA: the tenant's quota is used up",
                );
            }
            Refusal::ReservedKey => {
                return Self::invalid_argument(format!(
                    "chainfire: keys under {RESERVED_PREFIX} are reserved for the server: clients can only read and watch them"
                ));
            }
        };
        etcd_status(code, text)
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        use Code::*;
        let (code, text) = match error {
            Error::Refused(refusal) => return refusal.into(),
            Error::DefragmentFailed(cause) => return Self::unknown(cause),
            Error::NotOnAllVoters => {
                return Self::unavailable(
                    "chainfire: not every voter confirmed the write, which may have committed all the same",
                );
            }
            Error::Stale => {
                return Self::unavailable(
                    "chainfire: this member cannot show that its data is within the bound on staleness",
                );
            }
            Error::Diverged => {
                return Self::unavailable(
                    "chainfire: this member's data differs from etcd's, so it serves no clients; see `chainfire status`",
                );
            }
            Error::Timeout => (Unavailable, "request timed out"),
            Error::Stopped => (Unavailable, "server stopped"),
            Error::TooManyRequests => (ResourceExhausted, "too many requests"),
            Error::NotLeader => (FailedPrecondition, "not leader"),
            Error::BadTransferee => (FailedPrecondition, "bad leader transferee"),
            Error::TransferTimeout => (Unknown, "request timed out, leader transfer took too long"),
            Error::Unhealthy => (Unavailable, "unhealthy cluster"),
            Error::LearnerNotReady => (
                FailedPrecondition,
                "can only promote a learner member which is in sync with leader",
            ),
        };
        etcd_status(code, text)
    }
}
