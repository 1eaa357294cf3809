//! A cache of all routes, which a feed keeps current.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use parking_lot::RwLock;
use tokio::task::JoinHandle;

use super::{Regions, Route, RouteEvent};
use crate::{Feed, ReadConsistency, Result};

const RELOAD_PAUSE: Duration = Duration::from_millis(500);

/// A cache that follows the routes until it is dropped. It lags behind them briefly, or for as long
/// as an outage lasts, so a store must still check the epoch of each request.
#[derive(Debug)]
pub struct RouteCache {
    regions: Regions,
    table: Arc<RwLock<Table>>,
    follower: JoinHandle<()>,
}

/// The cached routes. No two of them overlap.
#[derive(Debug, Default)]
struct Table {
    by_start: BTreeMap<Bytes, Route>,
    /// The start key of each region, by the region's id.
    starts: HashMap<u64, Bytes>,
}

impl Regions {
    /// Reads every route into a cache, which then follows their changes.
    pub async fn cache(&self) -> Result<RouteCache> {
        // The reads are linearizable, because a page that is older than the feed would leave a gap.
        let regions = Regions(self.0.with_reads(ReadConsistency::Linearizable));
        let (table, feed) = load(&regions).await?;
        let table = Arc::new(RwLock::new(table));
        let follower = tokio::spawn(follow(regions, table.clone(), feed));
        Ok(RouteCache { regions: self.clone(), table, follower })
    }
}

impl RouteCache {
    /// Returns the route for a key. The cluster is asked only if the cache has no route for it.
    pub async fn route(&self, key: impl AsRef<[u8]>) -> Result<Option<Route>> {
        match self.cached(&key) {
            Some(route) => Ok(Some(route)),
            None => self.regions.route(key).await,
        }
    }

    /// Returns the cached route for a key, without asking the cluster.
    pub fn cached(&self, key: impl AsRef<[u8]>) -> Option<Route> {
        self.table.read().holding(key.as_ref()).cloned()
    }
}

impl Drop for RouteCache {
    fn drop(&mut self) {
        self.follower.abort();
    }
}

/// Opens the feed, and then reads all routes. The feed's first events may be older than a page, but
/// replaying them leads to the same routes.
async fn load(regions: &Regions) -> Result<(Table, Feed<RouteEvent>)> {
    let (feed, mut table, mut next) =
        (regions.watch(0).await?, Table::default(), Some(Bytes::new()));
    while let Some(start) = next {
        let page = regions.list(start, 0).await?;
        page.routes.into_iter().for_each(|route| table.insert(route));
        next = page.next;
    }
    Ok((table, feed))
}

async fn follow(regions: Regions, table: Arc<RwLock<Table>>, mut feed: Feed<RouteEvent>) {
    loop {
        while let Some(Ok(changes)) = feed.next().await {
            let mut table = table.write();
            changes.events.into_iter().for_each(|event| table.apply(event));
        }
        // While the table is empty, lookups go to the cluster, so callers see any lasting error.
        *table.write() = Table::default();
        feed = loop {
            tokio::time::sleep(RELOAD_PAUSE).await;
            if let Ok((loaded, feed)) = load(&regions).await {
                *table.write() = loaded;
                break feed;
            }
        };
    }
}

impl Table {
    fn apply(&mut self, event: RouteEvent) {
        match event {
            RouteEvent::Routed(route) => self.insert(route),
            RouteEvent::Removed(region) => self.remove(region.id),
            RouteEvent::Store { id, address } => {
                let led = self.by_start.values_mut().filter(|route| route.region.leader == id);
                led.for_each(|route| route.leader_address.clone_from(&address));
            }
        }
    }

    fn holding(&self, key: &[u8]) -> Option<&Route> {
        let (_, route) = self.by_start.range::<[u8], _>((Unbounded, Included(key))).next_back()?;
        route.region.contains(key).then_some(route)
    }

    fn insert(&mut self, route: Route) {
        let (id, start) = (route.region.id, route.region.start_key.clone());
        let later = self.by_start.range::<[u8], _>((Excluded(&start[..]), Unbounded));
        let later = later.take_while(|(key, _)| route.region.contains(key)).map(|(_, other)| other);
        let overlapped =
            Vec::from_iter(later.chain(self.holding(&start)).map(|other| other.region.id));
        overlapped.into_iter().chain([id]).for_each(|id| self.remove(id));
        self.starts.insert(id, start.clone());
        self.by_start.insert(start, route);
    }

    fn remove(&mut self, id: u64) {
        self.starts.remove(&id).and_then(|start| self.by_start.remove(&start));
    }
}
