//! Stores, regions and routes.

use bytes::Bytes;
use chainfire_proto::v1;

/// A server of the data plane.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Store {
    /// The store's id, which is never 0.
    pub id: u64,
    /// The address at which the store's clients reach it.
    pub address: String,
    /// Whether the store's heartbeats are arriving.
    pub is_up: bool,
    /// How many regions the store leads.
    pub leaders: u64,
}

/// A range of keys, and the stores that serve it. To report a change, set the fields of a clone and
/// pass it to [`Regions::heartbeat`](super::Regions::heartbeat).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Region {
    /// The region's id, which is never 0.
    pub id: u64,
    /// The region's first key.
    pub start_key: Bytes,
    /// The key at which the region ends, exclusive. It is empty if the region has no end.
    pub end_key: Bytes,
    /// The part of the region's epoch that increases when its range of keys changes.
    pub version: u64,
    /// The part of the region's epoch that increases when its stores change.
    pub conf_version: u64,
    /// The ids of the stores that hold a replica.
    pub stores: Vec<u64>,
    /// The id of the store that leads the region, which is one of `stores`.
    pub leader: u64,
    /// The leader's term, which increases with each new leader. It is 0 until a leader has
    /// reported.
    pub term: u64,
}

/// Where to send requests for a region.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Route {
    /// The region.
    pub region: Region,
    /// The address of the store that leads the region.
    pub leader_address: String,
    /// The revision at which this route was current.
    pub revision: i64,
}

/// Routes in the order of their keys, all from one revision.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RoutePage {
    /// The routes.
    pub routes: Vec<Route>,
    /// The key that the next page starts at, if there is one.
    pub next: Option<Bytes>,
}

/// A change to the routes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RouteEvent {
    /// The route replaces every route that it overlaps, and any earlier route of the same region.
    Routed(Route),
    /// The region was removed.
    Removed(Region),
    /// A store was registered, or has moved to a new address.
    #[non_exhaustive]
    Store {
        /// The store's id.
        id: u64,
        /// The store's address.
        address: String,
    },
}

impl Store {
    pub(super) fn from_wire(v1::StoreState { store, up, leaders }: v1::StoreState) -> Self {
        let v1::Store { id, address, .. } = store.unwrap_or_default();
        Self { id, address, is_up: up, leaders }
    }
}

impl Region {
    /// Whether a key is in this region's range.
    pub fn contains(&self, key: impl AsRef<[u8]>) -> bool {
        let key = key.as_ref();
        &self.start_key[..] <= key && (self.end_key.is_empty() || key < &self.end_key[..])
    }

    pub(super) fn from_wire(region: v1::Region) -> Self {
        let v1::Region { id, start_key, end_key, epoch, stores, leader, term } = region;
        let v1::Epoch { version, conf_version } = epoch.unwrap_or_default();
        Self { id, start_key, end_key, version, conf_version, stores, leader, term }
    }

    pub(super) fn to_wire(&self) -> v1::Region {
        let Self { id, start_key, end_key, stores, leader, term, .. } = self.clone();
        v1::Region { id, start_key, end_key, epoch: self.epoch(), stores, leader, term }
    }

    pub(super) fn at(&self) -> Option<v1::RegionAt> {
        Some(v1::RegionAt { id: self.id, epoch: self.epoch() })
    }

    fn epoch(&self) -> Option<v1::Epoch> {
        Some(v1::Epoch { version: self.version, conf_version: self.conf_version })
    }
}

impl Route {
    pub(super) fn from_wire(
        v1::Route { region, leader_address }: v1::Route,
        revision: i64,
    ) -> Self {
        Self { region: Region::from_wire(region.unwrap_or_default()), leader_address, revision }
    }
}

impl RoutePage {
    pub(super) fn from_wire(
        v1::RoutesResponse { header, routes, more }: v1::RoutesResponse,
    ) -> Self {
        let revision = header.unwrap_or_default().revision;
        let routes =
            Vec::from_iter(routes.into_iter().map(|route| Route::from_wire(route, revision)));
        let next = routes.last().filter(|_| more).map(|last| last.region.end_key.clone());
        Self { routes, next }
    }
}
