use crate::store::Refusal;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq)]
pub enum Error {
    Refused(Refusal),
    /// No answer came in time. A write may have taken effect, or may yet.
    Timeout,
    /// The member is stopping. A write may have taken effect, or may yet.
    Stopped,
    /// Too much is waiting already. Nothing was proposed.
    TooManyRequests,
    /// A majority has the write, and some voter did not confirm it in time.
    NotOnAllVoters,
    /// This member cannot show that its state is as fresh as was asked.
    Stale,
    NotLeader,
    BadTransferee,
    TransferTimeout,
    /// The change could leave the cluster without a quorum of connected members.
    Unhealthy,
    LearnerNotReady,
    /// The copy was given up, and the live backend is as it was.
    DefragmentFailed(String),
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}
