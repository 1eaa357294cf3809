//! What replication needs of a network. Whatever arrives over it goes to the driver as an event.

use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::internal::{
    HashRequest, HashResponse, LeaderRequest, LeaderResponse, PeerMessage,
};
use chainfire_proto::v1::Vitals;

use crate::store::{FlushedState, Members};

#[tonic::async_trait]
pub trait Peers: Send + Sync {
    /// Links to new members and to changed URLs, and lets go of the removed.
    fn set_members(&self, members: &Members);

    /// Returns false if the message is unlikely to arrive. Any message may be lost, delayed or
    /// overtaken, but a forwarded proposal must never arrive twice.
    fn send(&self, to: u64, message: PeerMessage) -> bool;

    /// The driver must always hear how it ended, or raft would wait for ever.
    fn send_snapshot(&self, to: u64, term: u64, flushed: Arc<FlushedState>);

    /// Gives `None` if the peer cannot be reached, or fails to answer.
    async fn ask(&self, to: u64, question: LeaderRequest) -> Option<LeaderResponse>;

    /// Gives `None` if the peer cannot be reached, or has no such hash.
    async fn hash(&self, to: u64, question: HashRequest) -> Option<HashResponse>;

    /// Gives `None` if the peer cannot be reached, or is of a release that cannot tell.
    async fn vitals(&self, of: u64) -> Option<Vitals>;

    fn connected_for(&self, id: u64) -> Option<Duration>;

    /// Whether the connection to the peer was closed, and the latest attempt at another was
    /// refused. So it looks when a process has died on a machine that lives. It is only a hint.
    fn seems_dead(&self, id: u64) -> bool;
}
