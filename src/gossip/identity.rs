//! The identity of a gossip node.

use std::net::SocketAddr;

use chainfire_proto::internal::NodeMeta;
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

    fn win_addr_conflict(&self, other: &Self) -> bool {
        self.generation > other.generation
    }
}

impl Identity {
    pub fn of(meta: &NodeMeta) -> Option<Self> {
        let (generation, is_control) = (meta.generation, meta.control_plane.is_some());
        Some(Self { address: meta.address.parse().ok()?, generation, is_control })
    }
}
