//! The table of the other gossip nodes, with the state and the metadata that foca does not track.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Duration;

use chainfire_proto::internal::{ControlPlane, GossipCard};
use serde::{Deserialize, Serialize};

use super::identity::Identity;

/// If no member confirms the known state of the control plane for this long, any other state
/// replaces it. That lets workers follow a restored cluster, whose term is lower.
const NEWS_LIFETIME: Duration = Duration::from_secs(10);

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
    pub card: Arc<GossipCard>,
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
    card: Option<Arc<GossipCard>>,
    presence: Presence,
    since: Duration,
}

impl MemberTable {
    /// Records a node's state, unless the table has later information.
    pub fn note(&mut self, identity: Identity, presence: Presence, now: Duration) {
        let fresh = Entry { identity, card: None, presence, since: now };
        let entry = self.entries.entry(identity.address).or_insert(fresh);
        let is_news = match identity.generation.cmp(&entry.identity.generation) {
            std::cmp::Ordering::Less => false,
            std::cmp::Ordering::Equal => entry.presence != Presence::Left,
            std::cmp::Ordering::Greater => true,
        };
        if is_news {
            self.has_changed |= entry.presence != presence;
            // The new node at this address may be a different worker, so the old metadata is
            // dropped.
            if entry.presence != Presence::Alive && identity != entry.identity {
                self.has_changed |= entry.card.take().is_some();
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
    pub fn file(&mut self, identity: Identity, mut card: GossipCard, now: Duration) {
        let rank = |news: &ControlPlane| (news.term, news.leader != 0, news.as_of);
        if let Some(news) = card.control_plane.take()
            && (Some(rank(&news)) >= self.control_plane.as_ref().map(rank)
                || now > self.confirmed_at + NEWS_LIFETIME)
        {
            self.has_changed |= self.control_plane.as_ref() != Some(&news);
            (self.control_plane, self.confirmed_at) = (Some(news), now);
        }
        if let Some(entry) = self.entries.get_mut(&identity.address)
            && entry.identity == identity
            && entry.card.as_deref() != Some(&card)
        {
            (entry.card, self.has_changed) = (Some(Arc::new(card)), true);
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
    pub fn strangers(&self) -> impl Iterator<Item = SocketAddr> {
        let workers = self.alive().filter(|entry| !entry.identity.is_control);
        workers.filter(|entry| !entry.has_own_card()).map(|entry| entry.identity.address)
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
                Vec::from_iter(self.entries.values().filter(|e| !e.identity.is_control));
            // A worker that has moved is at two addresses for a while. The live or later entry
            // sorts last, and replaces the other.
            entries.sort_by_key(|entry| {
                (entry.presence == Presence::Alive, entry.identity.generation)
            });
            let workers = entries.into_iter().filter_map(|entry| {
                let card = entry.card.clone()?;
                Some((card.id.clone(), Worker { card, presence: entry.presence }))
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
    fn has_own_card(&self) -> bool {
        self.card.as_ref().is_some_and(|card| card.generation == self.identity.generation)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(generation: u64) -> Identity {
        Identity { address: ([127, 0, 0, 1], 1).into(), generation, is_control: false }
    }

    #[test]
    fn the_next_at_an_address_does_not_revive_the_last() {
        let (mut roll, now) = (MemberTable::default(), Duration::ZERO);
        roll.note(node(1), Presence::Left, now);
        roll.file(node(1), GossipCard { id: "last".into(), ..Default::default() }, now);
        assert_eq!(roll.gossip_view().unwrap().workers["last"].presence, Presence::Left);
        roll.note(node(2), Presence::Alive, now);
        assert!(roll.gossip_view().unwrap().workers.is_empty());
    }

    #[test]
    fn news_of_an_earlier_term_counts_only_once_the_later_has_gone_quiet() {
        let mut roll = MemberTable::default();
        for (term, seconds, believed) in
            [(40, 0, 40), (2, 9, 40), (40, 9, 40), (2, 18, 40), (2, 20, 2)]
        {
            let control_plane = Some(ControlPlane { term, ..Default::default() });
            let card = GossipCard { control_plane, ..Default::default() };
            roll.file(node(1), card, Duration::from_secs(seconds));
            assert_eq!(roll.control_plane.as_ref().unwrap().term, believed);
        }
    }
}
