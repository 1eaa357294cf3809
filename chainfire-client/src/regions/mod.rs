//! The placement driver, which records which store of a sharded data plane serves which keys.

mod cache;
mod types;

use std::time::Duration;

use chainfire_proto::v1::regions_client::RegionsClient;
use chainfire_proto::v1::{self, route_event};
use tonic::Request;

pub use self::cache::RouteCache;
pub use self::types::{Region, Route, RouteEvent, RoutePage, Store};
use crate::endpoints::Channel;
use crate::feed::{Opened, Source};
use crate::keys::copy;
use crate::request::rpc;
use crate::{Changes, Client, Feed, Result};

/// A handle for requests about stores and regions. Reads use the client's read consistency.
///
/// Registrations and heartbeats are idempotent, so they are retried even when their outcome is
/// unknown. One that fails may therefore have taken effect, whatever the error.
#[derive(Clone, Debug)]
pub struct Regions(Client);

impl Client {
    /// Returns a handle to the placement driver.
    pub fn regions(&self) -> Regions {
        Regions(self.clone())
    }
}

impl Regions {
    /// Registers a store. With an `id`, it moves that store to `address`. Without one, it refers to
    /// the store that has this address, or else creates a store. The store counts as down after
    /// `timeout` without a heartbeat.
    pub async fn register_store(
        &self,
        id: Option<u64>,
        address: &str,
        timeout: Duration,
    ) -> Result<Store> {
        let timeout_seconds = (timeout.as_secs_f64().ceil() as u32).max(1);
        let store =
            Some(v1::Store { id: id.unwrap_or(0), address: address.into(), timeout_seconds });
        let response = rpc!(
            &self.0,
            Repeatable,
            RegionsClient::register_store,
            v1::RegisterStoreRequest { store }
        )?;
        Ok(Store::from_wire(response.state.unwrap_or_default()))
    }

    /// Reports that a store is up. Send about three heartbeats within each of the store's timeouts.
    pub async fn store_heartbeat(&self, id: u64) -> Result<()> {
        rpc!(&self.0, Repeatable, RegionsClient::store_heartbeat, v1::StoreRequest { id }).map(drop)
    }

    /// Returns the store with this id.
    pub async fn store(&self, id: u64) -> Result<Store> {
        let response = rpc!(&self.0, Read, RegionsClient::get_store, v1::StoreRequest { id })?;
        Ok(Store::from_wire(response.state.unwrap_or_default()))
    }

    /// Lists all stores, in the order of their ids.
    pub async fn stores(&self) -> Result<Vec<Store>> {
        let list = rpc!(&self.0, Read, RegionsClient::list_stores, v1::ListStoresRequest {})?;
        Ok(list.states.into_iter().map(Store::from_wire).collect())
    }

    /// Reports a region's state on behalf of its leader. Returns the store that the leadership
    /// should be transferred to, if any.
    pub async fn heartbeat(&self, region: &Region) -> Result<Option<u64>> {
        let request = v1::RegionHeartbeatRequest { region: Some(region.to_wire()) };
        let response = rpc!(&self.0, Repeatable, RegionsClient::region_heartbeat, request)?;
        Ok(Some(response.transfer_leader_to).filter(|&store| store != 0))
    }

    /// Returns the route of the region that holds a key.
    pub async fn route(&self, key: impl AsRef<[u8]>) -> Result<Option<Route>> {
        self.get(v1::GetRegionRequest { id: 0, key: copy(key) }).await
    }

    /// Returns the route of the region with this id.
    pub async fn route_by_id(&self, id: u64) -> Result<Option<Route>> {
        match id {
            0 => Ok(None),
            id => self.get(v1::GetRegionRequest { id, ..Default::default() }).await,
        }
    }

    /// Lists up to `limit` regions, starting with the one that holds `start_key`. A page has at
    /// most 500.
    pub async fn list(&self, start_key: impl AsRef<[u8]>, limit: u32) -> Result<RoutePage> {
        let request = v1::ListRegionsRequest { start_key: copy(start_key), limit };
        rpc!(&self.0, Read, RegionsClient::list_regions, request).map(RoutePage::from_wire)
    }

    /// Splits a region, if its epoch has not changed. `key` is the first key of the right half,
    /// which is a new region.
    pub async fn split(&self, region: &Region, key: impl AsRef<[u8]>) -> Result<[Route; 2]> {
        let request = v1::SplitRequest { region: region.at(), key: copy(key) };
        rpc!(&self.0, Write, RegionsClient::split, request).map(first_routes)
    }

    /// Merges `source` into its neighbour `target`, if neither epoch has changed.
    pub async fn merge(&self, source: &Region, target: &Region) -> Result<Route> {
        let request = v1::MergeRequest { source: source.at(), target: target.at() };
        let [merged] = rpc!(&self.0, Write, RegionsClient::merge, request).map(first_routes)?;
        Ok(merged)
    }

    /// Removes a region permanently, if its epoch has not changed.
    pub async fn remove(&self, region: &Region) -> Result<()> {
        rpc!(
            &self.0,
            Write,
            RegionsClient::remove_region,
            v1::RemoveRegionRequest { region: region.at() }
        )
        .map(drop)
    }

    /// Watches the changes to the routes that follow `cursor`, which may also be a revision. A
    /// cursor of 0 starts at the current revision.
    pub async fn watch(&self, cursor: i64) -> Result<Feed<RouteEvent>> {
        Feed::open(self.0.clone(), v1::WatchRoutesRequest { cursor }).await
    }

    async fn get(&self, request: v1::GetRegionRequest) -> Result<Option<Route>> {
        let response = rpc!(&self.0, Read, RegionsClient::get_region, request)?;
        let revision = response.header.unwrap_or_default().revision;
        Ok(response.route.map(|route| Route::from_wire(route, revision)))
    }
}

fn first_routes<const N: usize>(response: v1::RoutesResponse) -> [Route; N] {
    let (revision, mut routes) =
        (response.header.unwrap_or_default().revision, response.routes.into_iter());
    std::array::from_fn(|_| Route::from_wire(routes.next().unwrap_or_default(), revision))
}

impl Source for v1::WatchRoutesRequest {
    type Response = v1::WatchRoutesResponse;
    type Event = RouteEvent;

    fn resume_at(&mut self, cursor: i64) {
        self.cursor = cursor;
    }

    async fn send(channel: Channel, request: Request<Self>) -> Opened<Self> {
        RegionsClient::new(channel).watch_routes(request).await
    }

    fn changes(
        v1::WatchRoutesResponse { events, cursor, .. }: Self::Response,
    ) -> Changes<RouteEvent> {
        let events =
            events.into_iter().filter_map(|event| event.change).map(|change| match change {
                route_event::Change::Routed(route) => {
                    RouteEvent::Routed(Route::from_wire(route, cursor))
                }
                route_event::Change::Removed(region) => {
                    RouteEvent::Removed(Region::from_wire(region))
                }
                route_event::Change::Store(v1::Store { id, address, .. }) => {
                    RouteEvent::Store { id, address }
                }
            });
        Changes { events: events.collect(), cursor }
    }
}
