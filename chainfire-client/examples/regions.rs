//! Runs three toy stores through a split and a leadership transfer.
//!
//! Each store is a task that uses the placement driver as a real store would: it sends heartbeats,
//! reports the regions that it leads, splits one that has grown, and transfers leadership when it
//! is told to. One map in memory stands in for the Raft groups that would replicate the data among
//! the stores.
//!
//! Run it against a cluster that has no regions yet: `cargo run --example regions -- localhost:2379`

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use chainfire_client::regions::{Region, Regions, RouteCache};
use chainfire_client::{Client, Error, Result};
use tokio::task::JoinSet;
use tokio::time::sleep;

const BEAT: Duration = Duration::from_millis(50);
const KEYS_PER_REGION: usize = 6;

/// Maps each region's id to the state that its replicas agree on, and to its keys.
type Groups = Arc<Mutex<BTreeMap<u64, (Region, BTreeSet<String>)>>>;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    run(&std::env::args().nth(1).unwrap_or("localhost:2379".into())).await
}

pub async fn run(endpoints: &str) -> Result<()> {
    let regions = Client::connect(endpoints).await?.regions();
    let mut ids = Vec::new();
    for address in ["store-a:7000", "store-b:7000", "store-c:7000"] {
        let store = regions.register_store(None, address, Duration::from_secs(10)).await?;
        ids.push(store.id);
    }

    // The first store got a region over all keys. It adds the other two as replicas.
    let mut first =
        regions.route("").await?.ok_or(Error::Setup("there is no region".into()))?.region;
    (first.stores, first.conf_version, first.term) = (ids.clone(), first.conf_version + 1, 1);
    let groups = Groups::new(Mutex::new([(first.id, (first, BTreeSet::new()))].into()));
    let mut stores =
        JoinSet::from_iter(ids.iter().map(|&id| serve(id, regions.clone(), groups.clone())));

    tokio::select! {
        outcome = write_and_watch(&regions, &groups) => outcome,
        Some(Ok(failure)) = stores.join_next() => failure,
    }
}

async fn write_and_watch(regions: &Regions, groups: &Groups) -> Result<()> {
    let cache = regions.cache().await?;
    for key in "abcdefgh".chars().map(String::from) {
        println!("{key} went to {}", put(&cache, groups, &key).await?);
    }
    loop {
        if let (Some(left), Some(right)) = (cache.cached("a"), cache.cached("h"))
            && left.leader_address != right.leader_address
        {
            println!("now a is at {}, and h at {}", left.leader_address, right.leader_address);
            return Ok(());
        }
        sleep(BEAT).await;
    }
}

/// Writes a key. A store accepts the request only if it leads the region, and only if the client's
/// epoch is current.
async fn put(cache: &RouteCache, groups: &Groups, key: &str) -> Result<String> {
    loop {
        if let Some(route) = cache.route(key).await?
            && let Some((region, keys)) = groups.lock().unwrap().get_mut(&route.region.id)
            && (region.leader, region.version) == (route.region.leader, route.region.version)
        {
            keys.insert(key.into());
            return Ok(route.leader_address);
        }
        sleep(BEAT).await;
    }
}

async fn serve(id: u64, regions: Regions, groups: Groups) -> Result<()> {
    loop {
        regions.store_heartbeat(id).await?;
        let all = groups.lock().unwrap().clone();
        for (region, keys) in all.into_values().filter(|(region, _)| region.leader == id) {
            let hint = regions.heartbeat(&region).await?;
            if let Some(middle) =
                keys.iter().nth(keys.len() / 2).filter(|_| keys.len() > KEYS_PER_REGION)
            {
                let [left, right] = regions.split(&region, middle).await?.map(|route| route.region);
                let mut groups = groups.lock().unwrap();
                let mut keys = groups.remove(&region.id).unwrap_or_default().1;
                groups.insert(right.id, (right, keys.split_off(middle)));
                groups.insert(left.id, (left, keys));
            } else if let Some(successor) = hint
                && let Some((region, _)) = groups.lock().unwrap().get_mut(&region.id)
            {
                (region.leader, region.term) = (successor, region.term + 1);
            }
        }
        sleep(BEAT).await;
    }
}
