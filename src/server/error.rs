//! How a request to the server can fail.

use crate::raft;
use crate::store::Refusal;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq)]
pub enum Error {
    /// The store refused the command or the read, and nothing changed.
    Refused(Refusal),
    /// No result came in time. A write may have taken effect, or may yet.
    Timeout,
    /// The member is stopping. A write may have taken effect, or may yet.
    Stopped,
    /// Too many requests are waiting already. Nothing was proposed.
    TooManyRequests,
    /// A majority has the write, and some voter did not confirm it in time.
    NotOnAllVoters,
    /// This member cannot show that its state is as recent as the read requires.
    Stale,
    /// This member's data differs from etcd's, so it serves no clients.
    Diverged,
    NotLeader,
    BadTransferee,
    TransferTimeout,
    /// The change could leave the cluster without a quorum of connected members.
    Unhealthy,
    LearnerNotReady,
    /// The copy failed, and the live backend is unchanged.
    DefragmentFailed(String),
}

impl From<raft::Error> for Error {
    fn from(error: raft::Error) -> Self {
        match error {
            raft::Error::TooManyRequests => Self::TooManyRequests,
            raft::Error::OutputUnknown => Self::Timeout,
            raft::Error::NotLeader => Self::NotLeader,
            raft::Error::Stopped => Self::Stopped,
        }
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}
