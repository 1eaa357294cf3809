//! What the group needs from a network. Whatever arrives goes to the driver as an
//! [event](super::Event).

use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::internal::PeerMessage;

use super::state_machine::SnapshotSource;
use crate::ids::{MemberId, Term};
use crate::store::Members;

/// The [transport](super::transport) implements this, and so does the simulation. No method blocks.
pub trait Peers: Send + Sync {
    /// Connects to new members and to changed URLs, and disconnects from removed members.
    fn set_members(&self, members: &Members);

    /// Returns false if the message is unlikely to arrive. Any message may be lost, delayed or
    /// reordered, but a forwarded proposal must never arrive twice.
    fn send(&self, to: MemberId, message: PeerMessage) -> bool;

    /// Begins to send a snapshot. Every transfer must end in
    /// [`Event::SnapshotSent`](super::Event::SnapshotSent), or the leader would wait for ever.
    fn send_snapshot(&self, to: MemberId, term: Term, source: Arc<dyn SnapshotSource>);

    /// Returns the age of the connection to the peer, if there is one.
    fn connected_for(&self, id: MemberId) -> Option<Duration>;

    /// Returns whether the connection to the peer was closed, and the latest attempt to reconnect
    /// was refused. That happens when a process has died on a live machine. It is only a hint.
    fn seems_dead(&self, id: MemberId) -> bool;
}
