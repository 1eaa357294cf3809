//! The identity of a gossip node.

use std::net::SocketAddr;

use chainfire_proto::internal::GossipCard;
use serde::{Deserialize, Serialize};

/// The identity by which foca knows a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Identity {
    pub address: SocketAddr,
    /// The generation starts as the time in milliseconds, and increases whenever the node is
    /// wrongly declared down.
    pub generation: u64,
    pub is_control: bool,
}

impl foca::Identity for Identity {
    type Addr = SocketAddr;

    fn renew(&self) -> Option<Self> {
        Some(Self { generation: self.generation.checked_add(1)?, ..*self })
    }

    fn addr(&self) -> SocketAddr {
        self.address
    }

    fn win_addr_conflict(&self, adversary: &Self) -> bool {
        self.generation > adversary.generation
    }
}

impl Identity {
    pub fn of(card: &GossipCard) -> Option<Self> {
        let (generation, is_control) = (card.generation, card.control_plane.is_some());
        Some(Self { address: card.address.parse().ok()?, generation, is_control })
    }
}
