//! The table of the other gossip nodes, with the state and the metadata that foca does not track.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::internal::{ControlPlane, NodeMeta};
use serde::{Deserialize, Serialize};

use super::identity::Identity;

/// If no member confirms the known state of the control plane for this long, any other state
/// replaces it. That lets workers follow a restored cluster, whose term is lower.
const CONTROL_PLANE_TTL: Duration = Duration::from_secs(10);

/// The liveness of a node, as gossip sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Presence {
    Alive,
    /// The node announced that it was stopping.
    Left,
    /// The node stopped responding.
    Failed,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Worker {
    pub meta: Arc<NodeMeta>,
    pub presence: Presence,
}

/// What gossip currently knows, as it is published to the rest of the node.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct GossipView {
    /// The workers by id. Only members of the control plane collect them.
    pub workers: BTreeMap<String, Worker>,
    /// The latest state of the control plane that any of its members has reported.
    pub control_plane: Option<ControlPlane>,
}

/// The other gossip nodes, by address.
///
/// Each address has one entry, for the highest generation that was seen there. A generation that
/// has left never becomes alive or failed again.
#[derive(Default)]
pub struct MemberTable {
    entries: BTreeMap<SocketAddr, Entry>,
    control_plane: Option<ControlPlane>,
    confirmed_at: Duration,
    has_changed: bool,
}

struct Entry {
    identity: Identity,
    /// The node's metadata. Until this generation has sent its own, it may be that of an earlier
    /// generation that was never declared down.
    meta: Option<Arc<NodeMeta>>,
    presence: Presence,
    since: Duration,
}

impl MemberTable {
    /// Records a node's state, unless the table has later information.
    pub fn record_state(&mut self, identity: Identity, presence: Presence, now: Duration) {
        let fresh = Entry { identity, meta: None, presence, since: now };
        let entry = self.entries.entry(identity.address).or_insert(fresh);
        let is_later = match identity.generation.cmp(&entry.identity.generation) {
            std::cmp::Ordering::Less => false,
            std::cmp::Ordering::Equal => entry.presence != Presence::Left,
            std::cmp::Ordering::Greater => true,
        };
        if is_later {
            self.has_changed |= entry.presence != presence;
            // The new node at this address may be a different worker, so the old metadata is
            // dropped.
            if entry.presence != Presence::Alive && identity != entry.identity {
                self.has_changed |= entry.meta.take().is_some();
            }
            (entry.identity, entry.presence, entry.since) = (identity, presence, now);
        }
    }

    pub fn is_alive(&self, identity: Identity) -> bool {
        let entry = self.entries.get(&identity.address);
        entry.is_some_and(|entry| entry.identity == identity && entry.presence == Presence::Alive)
    }

    /// Stores a node's metadata, and the state of the control plane that it carries if that is the
    /// latest.
    pub fn record_meta(&mut self, identity: Identity, mut meta: NodeMeta, now: Duration) {
        let rank = |state: &ControlPlane| (state.term, state.leader != 0, state.as_of);
        if let Some(state) = meta.control_plane.take()
            && (Some(rank(&state)) >= self.control_plane.as_ref().map(rank)
                || now > self.confirmed_at + CONTROL_PLANE_TTL)
        {
            self.has_changed |= self.control_plane.as_ref() != Some(&state);
            (self.control_plane, self.confirmed_at) = (Some(state), now);
        }
        if let Some(entry) = self.entries.get_mut(&identity.address)
            && entry.identity == identity
            && entry.meta.as_deref() != Some(&meta)
        {
            (entry.meta, self.has_changed) = (Some(Arc::new(meta)), true);
        }
    }

    pub fn control_plane(&self) -> impl Iterator<Item = SocketAddr> {
        self.alive().filter(|entry| entry.identity.is_control).map(|entry| entry.identity.address)
    }

    pub fn alive_after(&self, address: Option<SocketAddr>) -> impl Iterator<Item = Identity> {
        let later = self
            .entries
            .range((address.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        later
            .filter(|(_, entry)| entry.presence == Presence::Alive)
            .map(|(_, entry)| entry.identity)
    }

    /// Returns the workers that are alive and whose metadata has not arrived.
    pub fn without_meta(&self) -> impl Iterator<Item = SocketAddr> {
        let workers = self.alive().filter(|entry| !entry.identity.is_control);
        workers.filter(|entry| !entry.has_current_meta()).map(|entry| entry.identity.address)
    }

    pub fn forget_departed(&mut self, before: Duration) {
        let count = self.entries.len();
        self.entries.retain(|_, entry| entry.presence == Presence::Alive || entry.since >= before);
        self.has_changed |= self.entries.len() != count;
    }

    /// Returns the current view, or `None` if nothing has changed since the last call.
    pub fn gossip_view(&mut self) -> Option<GossipView> {
        std::mem::take(&mut self.has_changed).then(|| {
            let mut entries =
                Vec::from_iter(self.entries.values().filter(|entry| !entry.identity.is_control));
            // A worker that has moved is at two addresses for a while. The live or later entry
            // sorts last, and replaces the other.
            entries.sort_by_key(|entry| {
                (entry.presence == Presence::Alive, entry.identity.generation)
            });
            let workers = entries.into_iter().filter_map(|entry| {
                let meta = entry.meta.clone()?;
                Some((meta.id.clone(), Worker { meta, presence: entry.presence }))
            });
            let mut gossip_view =
                GossipView { control_plane: self.control_plane.clone(), ..GossipView::default() };
            gossip_view.workers.extend(workers);
            gossip_view
        })
    }

    fn alive(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values().filter(|entry| entry.presence == Presence::Alive)
    }
}

impl Entry {
    fn has_current_meta(&self) -> bool {
        self.meta.as_ref().is_some_and(|meta| meta.generation == self.identity.generation)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(generation: u64) -> Identity {
        Identity { address: ([127, 0, 0, 1], 1).into(), generation, is_control: false }
    }

    #[test]
    fn a_new_node_at_an_address_does_not_revive_the_previous_one() {
        let (mut table, now) = (MemberTable::default(), Duration::ZERO);
        table.record_state(node(1), Presence::Left, now);
        table.record_meta(node(1), NodeMeta { id: "last".into(), ..Default::default() }, now);
        assert_eq!(table.gossip_view().unwrap().workers["last"].presence, Presence::Left);
        table.record_state(node(2), Presence::Alive, now);
        assert!(table.gossip_view().unwrap().workers.is_empty());
    }

    #[test]
    fn the_state_of_an_earlier_term_counts_only_once_the_later_has_expired() {
        let mut table = MemberTable::default();
        for (term, seconds, believed) in
            [(40, 0, 40), (2, 9, 40), (40, 9, 40), (2, 18, 40), (2, 20, 2)]
        {
            let control_plane = Some(ControlPlane { term, ..Default::default() });
            let meta = NodeMeta { control_plane, ..Default::default() };
            table.record_meta(node(1), meta, Duration::from_secs(seconds));
            assert_eq!(table.control_plane.as_ref().unwrap().term, believed);
        }
    }
}
