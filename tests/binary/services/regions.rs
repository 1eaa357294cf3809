//! Tests the placement driver against a model.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use chainfire_client::regions::{Region, Regions, Route};
use chainfire_client::{Error, ReadConsistency, Reason};
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use super::{reason, single_member};
use crate::fleet::{CHAINFIRE, eventually, leader_first, start_cluster, within_timeout};

#[allow(dead_code)]
#[path = "../../../chainfire-client/examples/regions.rs"]
mod example;

const HOUR: Duration = Duration::from_secs(3600);
const KEYS: u8 = 24;

/// A model of the routes: an interval map, kept as a plain list.
#[derive(Default)]
struct Model {
    regions: Vec<Region>,
    gone: Vec<u64>,
    /// The last state of every region that ever had a route.
    last: BTreeMap<u64, Region>,
}

impl Model {
    fn at(&self, key: u8) -> Option<&Region> {
        self.regions.iter().find(|region| region.contains([key]))
    }

    fn current(&self, seen: &Region) -> Result<Region, Reason> {
        let now =
            self.regions.iter().find(|region| region.id == seen.id).ok_or(Reason::NotFound)?;
        let is_same = (now.version, now.conf_version) == (seen.version, seen.conf_version);
        is_same.then(|| now.clone()).ok_or(Reason::Stale)
    }

    fn set(&mut self, new: &Region) {
        self.regions.retain(|old| old.id != new.id && !overlap(old, new));
        self.regions.push(new.clone());
        self.last.insert(new.id, new.clone());
        self.regions.sort_by(|a, b| a.start_key.cmp(&b.start_key));
    }

    fn remove(&mut self, id: u64) {
        self.regions.retain(|region| region.id != id);
        self.gone.push(id);
    }

    fn report(&mut self, new: &Region) -> Result<(), Reason> {
        let outdates = |old: &Region| match old.id == new.id {
            true => {
                let has_same_keys =
                    (&old.start_key, &old.end_key) == (&new.start_key, &new.end_key);
                old.version + u64::from(!has_same_keys) > new.version
                    || old.conf_version + u64::from(old.stores != new.stores) > new.conf_version
                    || old.term + u64::from(old.leader != new.leader && old.term > 0) > new.term
            }
            false => overlap(old, new) && old.version >= new.version,
        };
        if self.gone.contains(&new.id)
            || self.regions.iter().chain(self.last.get(&new.id)).any(outdates)
        {
            return Err(Reason::Stale);
        }
        self.set(new);
        Ok(())
    }
}

fn overlap(a: &Region, b: &Region) -> bool {
    a.contains(&b.start_key) || b.contains(&a.start_key)
}

async fn three_stores(regions: &Regions) -> Vec<u64> {
    let mut ids = Vec::new();
    for address in ["a", "b", "c"] {
        ids.push(regions.register_store(None, address, HOUR).await.unwrap().id);
    }
    ids
}

async fn list(regions: &Regions) -> Vec<Region> {
    let (mut all, mut next) = (Vec::new(), Some(Bytes::new()));
    while let Some(start) = next {
        let page = regions.list(start, 5).await.unwrap();
        all.extend(page.routes.into_iter().map(|route| route.region));
        next = page.next;
    }
    all
}

#[tokio::test]
async fn routes_are_those_of_an_interval_map() {
    let member = single_member().await;
    let (client, mut random) = (member.client(), StdRng::seed_from_u64(0));
    let (regions, stores) = (client.regions(), three_stores(&client.regions()).await);
    let mut model = Model { regions: list(&regions).await, ..Model::default() };
    let (cache, mut seen, mut accepted) =
        (regions.cache().await.unwrap(), model.regions.clone(), [0; 6]);
    for step in 0..3000 {
        // Most requests use a region's current state, and some use an outdated one.
        seen.extend(model.regions.choose(&mut random).cloned());
        let back = if random.gen_ratio(1, 4) { random.gen_range(0..seen.len().min(60)) } else { 0 };
        let (mut region, key) = (seen[seen.len() - 1 - back].clone(), random.gen_range(1..KEYS));
        let call = [0, 0, 0, 0, 1, 1, 2, 3, 3, 4, 5, 5][random.gen_range(0..12)];
        let (outcome, expected) = match call {
            0 => {
                let is_inside = |it: &Region| it.contains([key]) && it.start_key != [key][..];
                let expected = model
                    .current(&region)
                    .and_then(|region| is_inside(&region).then_some(region).ok_or(Reason::Invalid));
                let outcome = reason(regions.split(&region, [key]).await);
                if let (Ok(old), Ok([_, right])) = (&expected, &outcome) {
                    let mut halves = [old.clone(), old.clone()];
                    (halves[0].end_key, halves[1].start_key) = (vec![key].into(), vec![key].into());
                    (halves[1].id, halves[1].term) = (right.region.id, 0);
                    halves.iter_mut().for_each(|half| half.version += 1);
                    halves.iter().for_each(|half| model.set(half));
                }
                (outcome.map(drop), expected.map(drop))
            }
            1 => {
                let target = model
                    .at(region.end_key.first().copied().unwrap_or(key))
                    .unwrap_or(&region)
                    .clone();
                let expected = model.current(&region).and_then(|source| {
                    let (mut merged, was) = (model.current(&target)?, source.version);
                    match (&source.start_key, &source.end_key) {
                        _ if source.stores != merged.stores => return Err(Reason::Invalid),
                        (start, end) if !end.is_empty() && *end == merged.start_key => {
                            merged.start_key = start.clone()
                        }
                        (start, end) if !start.is_empty() && *start == merged.end_key => {
                            merged.end_key = end.clone()
                        }
                        _ => return Err(Reason::Invalid),
                    }
                    merged.version = merged.version.max(was) + 1;
                    model.remove(source.id);
                    model.set(&merged);
                    Ok(())
                });
                (reason(regions.merge(&region, &target).await).map(drop), expected)
            }
            2 if model.regions.len() > 8 => (
                reason(regions.remove(&region).await),
                model.current(&region).map(|region| model.remove(region.id)),
            ),
            _ => {
                match call {
                    3 => {
                        region.conf_version += u64::from(
                            std::mem::replace(&mut region.stores, stores.clone()) != stores,
                        );
                        region.leader = *stores.choose(&mut random).unwrap();
                        region.term += random.gen_range(0..2);
                    }
                    4 => {
                        let end = key + random.gen_range(1..6);
                        (region.start_key, region.end_key) =
                            (vec![key].into(), Vec::from_iter((end < KEYS).then_some(end)).into());
                        region.version += random.gen_range(0..4);
                    }
                    _ => {}
                }
                (reason(regions.heartbeat(&region).await).map(drop), model.report(&region))
            }
        };
        assert_eq!(outcome, expected, "step {step}, call {call}: {region:?}");
        accepted[call] += u32::from(outcome.is_ok());
        assert_eq!(
            regions.route([key]).await.unwrap().map(|route| route.region).as_ref(),
            model.at(key)
        );
        if step % 100 == 99 {
            assert_eq!(list(&regions).await, model.regions);
            let is_cached =
                |key| cache.cached([key]).map(|route| route.region).as_ref() == model.at(key);
            eventually("the cache has followed", async || (0..KEYS).all(is_cached).then_some(()))
                .await;
            for store in regions.stores().await.unwrap() {
                assert_eq!(
                    store.leaders as usize,
                    model.regions.iter().filter(|region| region.leader == store.id).count()
                );
            }
        }
    }
    assert!(accepted.iter().all(|&times| times > 20), "{accepted:?}");
}

#[tokio::test]
async fn hints_even_out_the_leaders_and_then_nothing_is_written() -> Result<(), Error> {
    let mut members = start_cluster(CHAINFIRE, 3, "http", &[]).await;
    leader_first(&mut members).await;
    let (client, regions) = (members[1].client(), members[1].client().regions());
    let (stores, mut last) = (three_stores(&regions).await, list(&regions).await.remove(0));
    (last.stores, last.conf_version) = (stores.clone(), 2);
    regions.heartbeat(&last).await?;
    for key in 1..30 {
        [_, Route { region: last, .. }] = regions.split(&last, [key]).await?;
    }
    // Every region reports before any leadership has moved, as happens while transfers are in
    // progress.
    let (mut all, mut hints) = (list(&regions).await, Vec::new());
    for region in &all {
        hints.push(regions.heartbeat(region).await?);
    }
    for (region, successor) in all.iter_mut().zip(hints).filter_map(|(it, hint)| Some((it, hint?)))
    {
        (region.leader, region.term) = (successor, 1);
        regions.heartbeat(region).await?;
    }
    assert_eq!(Vec::from_iter(regions.stores().await?.iter().map(|store| store.leaders)), [10; 3]);

    let before = client.put("any", "").await?;
    for region in &all {
        assert_eq!(regions.heartbeat(region).await?, None);
        regions.store_heartbeat(region.leader).await?;
    }
    let route =
        client.with_reads(ReadConsistency::Sequential).regions().route_by_id(all[0].id).await?;
    assert_eq!(route.unwrap().revision, before);
    Ok(())
}

#[tokio::test]
async fn a_store_is_down_without_heartbeats_and_may_move() -> Result<(), Error> {
    let member = single_member().await;
    let regions = member.client().regions();
    let id = regions.register_store(None, "old", Duration::from_secs(1)).await?.id;
    let cache = regions.cache().await?;
    eventually("it is down", async || regions.store(id).await.ok().filter(|store| !store.is_up))
        .await;
    assert!(regions.register_store(Some(id), "new", HOUR).await?.is_up);
    assert_eq!(regions.register_store(None, "new", HOUR).await?.id, id);
    eventually("the route has moved", async || {
        cache.cached("k").filter(|route| route.leader_address == "new")
    })
    .await;
    assert_eq!(reason(regions.store_heartbeat(id + 9).await), Err(Reason::NotFound));
    Ok(())
}

#[tokio::test]
async fn three_toy_stores_get_through_a_split() {
    let member = single_member().await;
    within_timeout(example::run(&member.endpoint())).await.unwrap();
    assert_eq!(list(&member.client().regions()).await.len(), 2);
}
