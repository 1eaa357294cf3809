//! The driver's two kinds of input.

use chainfire_proto::internal::{Entry, PeerMessage};
use tokio::sync::oneshot;

use super::log_reader;
use super::replica::{Proposal, ReadResponder};
use super::state_machine::StateMachine;
use crate::ids::{LogIndex, MemberId};
use crate::storage;

/// A request from this member. The method of [`Group`](super::Group) that sends it describes it.
pub enum Request<S: StateMachine> {
    Propose(Proposal<S::Output>),
    ReadIndex(ReadResponder),
    CommittedAfter(LogIndex, oneshot::Sender<Vec<Entry>>),
    /// The response says whether a transfer has begun.
    TransferLeadership(Option<MemberId>, oneshot::Sender<bool>),
    HasCaughtUp(MemberId, oneshot::Sender<Option<bool>>),
    WaitUntilOnAllVoters(LogIndex, oneshot::Sender<bool>),
    OfferSnapshot {
        from: MemberId,
        snapshot: Box<S::Snapshot>,
    },
}

/// An event from the network or the disk. A sender waits while the queue is full, so the driver
/// slows a peer down through its socket.
pub enum Event {
    Messages {
        from: MemberId,
        messages: Vec<PeerMessage>,
    },
    SnapshotSent {
        to: MemberId,
        arrived: bool,
    },
    /// A peer has applied the removal of this member.
    Removed {
        by: MemberId,
    },
    /// The write to the log for the `Ready` with this number is durable, and so are all before it.
    Persisted {
        ready_number: u64,
    },
    LogRead {
        job: log_reader::Job,
        entries: storage::Result<Vec<Entry>>,
    },
}
