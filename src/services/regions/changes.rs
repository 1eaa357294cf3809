//! The requests that change stores and regions. No two regions ever overlap.

use chainfire_proto::internal::{RegionPointer, RoutesJournal};
use chainfire_proto::v1::route_event::Change;
use chainfire_proto::v1::{
    Epoch, MergeRequest, Region, RegionAt, RouteEvent, RoutesResponse, SplitRequest, Store,
};

use super::layout::{JOURNAL, key};
use super::liveness::all_stores;
use super::routes::{by_id, ending_after, leaders, record_key, route, routes, store};
use crate::services::error::{not_found, require};
use crate::services::{Keyspace, Result};

const MAX_STORES: usize = 8192;
const MAX_ADDRESS_BYTES: usize = 255;
const MAX_KEY_BYTES: usize = 2048;
const MAX_REPLICAS: usize = 16;
/// The most regions that one heartbeat can supersede.
const MAX_SUPERSEDED: usize = 64;
/// The bound on a region's version, which keeps it far from overflow.
const MAX_VERSION: u64 = 1 << 62;
const DEFAULT_TIMEOUT_SECONDS: u32 = 10;

/// Registers or updates a store. The first store also gets a region that covers every key.
/// `fresh_id` and the id after it must be unused.
pub fn register(keys: &mut Keyspace, mut new: Store, fresh_id: u64) -> Result<Store> {
    let is_valid = (1..=MAX_ADDRESS_BYTES).contains(&new.address.len());
    require!(is_valid, Invalid, "a store's address has 1 to {MAX_ADDRESS_BYTES} bytes");
    if new.timeout_seconds == 0 {
        new.timeout_seconds = DEFAULT_TIMEOUT_SECONDS;
    }
    let stores = all_stores(keys)?;
    let is_same =
        |old: &&Store| if new.id == 0 { old.address == new.address } else { old.id == new.id };
    let old = stores.iter().find(is_same);
    require!(
        old.is_some() || stores.len() < MAX_STORES,
        OverLimit,
        "there are {MAX_STORES} stores"
    );
    if new.id == 0 {
        new.id = old.map_or(fresh_id, |old| old.id);
        let is_free = old.is_some() || stores.iter().all(|other| other.id != fresh_id);
        require!(is_free, Exists, "store {fresh_id} did not get its id from AllocId; try again");
    }
    if old != Some(&new) {
        keys.put(key("stores", new.id), &new);
        journal_change(keys, Change::Store(new.clone()));
    }
    if stores.is_empty() {
        let epoch = Some(Epoch { version: 1, conf_version: 1 });
        let (id, leader) = (fresh_id + 1, new.id);
        insert(keys, &Region { id, epoch, stores: vec![leader], leader, ..Default::default() })?;
    }
    Ok(new)
}

/// Applies a region's heartbeat. A region with a later version supersedes all that it overlaps. A
/// data plane may therefore split and merge by itself, and its heartbeats repair a table that was
/// restored from a backup.
pub fn report(keys: &mut Keyspace, mut new: Region) -> Result<Region> {
    new.stores.sort_unstable();
    new.stores.dedup();
    check(&new)?;
    let (id, old) = (new.id, by_id(keys, new.id)?);
    if old.as_ref() == Some(&new) {
        return Ok(new);
    }
    new.stores.iter().try_for_each(|&id| store(keys, id).map(drop))?;
    let RegionPointer { gone, superseded, .. } = keys.get(&key("ids", id))?.unwrap_or_default();
    require!(!gone, Stale, "region {id} was merged away or removed");
    if let Some(last) = old.as_ref().or(superseded.as_ref()) {
        require!(follows(&new, last), Stale, "region {id} is at {}", describe(last));
    }

    let mut others = ending_after(keys, &new.start_key, MAX_SUPERSEDED + 2)?;
    others.retain(|other| other.id != id && is_before_end(&other.start_key, &new));
    require!(
        others.len() <= MAX_SUPERSEDED,
        OverLimit,
        "it overlaps over {MAX_SUPERSEDED} regions"
    );
    for other in others {
        let is_later = epoch(&new).version > epoch(&other).version;
        require!(is_later, Stale, "it overlaps region {}, at {}", other.id, describe(&other));
        // The superseded region is not marked as gone, since it may have shrunk and may report
        // next.
        remove_route(keys, &other)?;
        keys.put(
            key("ids", other.id),
            &RegionPointer { superseded: Some(other.clone()), ..Default::default() },
        );
        journal_change(keys, Change::Removed(other));
    }
    old.iter().try_for_each(|old| remove_route(keys, old))?;
    insert(keys, &new)?;
    Ok(new)
}

pub fn split(keys: &mut Keyspace, request: SplitRequest, fresh_id: u64) -> Result<RoutesResponse> {
    let (old, at) = (current(keys, request.region)?, request.key);
    require!(old.start_key < at && is_before_end(&at, &old), Invalid, "the key is not inside it");
    let is_free = keys.raw(&key("ids", fresh_id))?.is_none();
    require!(is_free, Exists, "region {fresh_id} did not get its id from AllocId; try again");
    let next = Some(Epoch { version: epoch(&old).version + 1, ..epoch(&old) });
    let halves = [
        Region { end_key: at.clone(), epoch: next, ..old.clone() },
        Region { id: fresh_id, start_key: at, epoch: next, term: 0, ..old.clone() },
    ];
    remove_route(keys, &old)?;
    halves.iter().try_for_each(|half| check(half).and_then(|()| insert(keys, half)))?;
    routes(keys, halves)
}

pub fn merge(keys: &mut Keyspace, request: MergeRequest) -> Result<RoutesResponse> {
    let (source, target) = (current(keys, request.source)?, current(keys, request.target)?);
    let precedes = |a: &Region, b: &Region| !a.end_key.is_empty() && a.end_key == b.start_key;
    let (left, right) =
        if precedes(&source, &target) { (&source, &target) } else { (&target, &source) };
    require!(precedes(left, right), Invalid, "the regions are not neighbours");
    require!(source.stores == target.stores, Invalid, "the regions are on different stores");
    let version = epoch(&source).version.max(epoch(&target).version) + 1;
    let merged = Region {
        start_key: left.start_key.clone(),
        end_key: right.end_key.clone(),
        epoch: Some(Epoch { version, ..epoch(&target) }),
        ..target.clone()
    };
    remove_permanently(keys, source)?;
    remove_route(keys, &target)?;
    insert(keys, &merged)?;
    routes(keys, [merged])
}

pub fn remove(keys: &mut Keyspace, region: Option<RegionAt>) -> Result<()> {
    remove_permanently(keys, current(keys, region)?)
}

fn check(region: &Region) -> Result<()> {
    let longest = region.start_key.len().max(region.end_key.len());
    require!(longest <= MAX_KEY_BYTES, Invalid, "a key has at most {MAX_KEY_BYTES} bytes");
    require!(
        is_before_end(&region.start_key, region),
        Invalid,
        "a region must end after its start"
    );
    require!(region.id != 0, Invalid, "a region needs an id");
    let has_epoch = region.epoch.is_some_and(|epoch| epoch.version < MAX_VERSION);
    require!(has_epoch, Invalid, "a region needs an epoch, with a version below {MAX_VERSION}");
    require!(region.stores.len() <= MAX_REPLICAS, Invalid, "it has over {MAX_REPLICAS} stores");
    require!(region.stores.contains(&region.leader), Invalid, "its leader is not among its stores");
    Ok(())
}

/// Whether `new` may replace `old`. Its version, conf version and term may not fall, and its keys,
/// stores and leader may change only if the matching number rises.
fn follows(new: &Region, old: &Region) -> bool {
    let is_valid_successor = |new: u64, old: u64, is_same: bool| new > old || new == old && is_same;
    let has_same_keys = (&new.start_key, &new.end_key) == (&old.start_key, &old.end_key);
    is_valid_successor(epoch(new).version, epoch(old).version, has_same_keys)
        && is_valid_successor(
            epoch(new).conf_version,
            epoch(old).conf_version,
            new.stores == old.stores,
        )
        && is_valid_successor(new.term, old.term, new.leader == old.leader || old.term == 0)
}

/// Returns the region that a request names, if the request has its current epoch.
fn current(keys: &Keyspace, at: Option<RegionAt>) -> Result<Region> {
    let RegionAt { id, epoch } = at.unwrap_or_default();
    let region = by_id(keys, id)?.ok_or_else(|| not_found(format_args!("region {id}")))?;
    require!(region.epoch == epoch, Stale, "region {id} is at {}", describe(&region));
    Ok(region)
}

fn insert(keys: &mut Keyspace, region: &Region) -> Result<()> {
    keys.put(record_key(&region.end_key), region);
    keys.put(
        key("ids", region.id),
        &RegionPointer { end_key: region.end_key.clone(), ..Default::default() },
    );
    journal_change(keys, Change::Routed(route(keys, region.clone())?));
    count_leader(keys, region.leader, 1)
}

/// Removes a region's record. The caller must rewrite the region's pointer.
fn remove_route(keys: &mut Keyspace, region: &Region) -> Result<()> {
    keys.write(record_key(&region.end_key), None);
    count_leader(keys, region.leader, -1)
}

fn remove_permanently(keys: &mut Keyspace, region: Region) -> Result<()> {
    remove_route(keys, &region)?;
    keys.put(key("ids", region.id), &RegionPointer { gone: true, ..Default::default() });
    journal_change(keys, Change::Removed(region));
    Ok(())
}

fn count_leader(keys: &mut Keyspace, store: u64, change: i64) -> Result<()> {
    keys.put(key("leaders", store), &leaders(keys, store)?.saturating_add_signed(change));
    Ok(())
}

fn journal_change(keys: &mut Keyspace, change: Change) {
    keys.append_to_journal(
        JOURNAL,
        &RoutesJournal { events: vec![RouteEvent { change: Some(change) }] },
    );
}

fn is_before_end(key: &[u8], region: &Region) -> bool {
    region.end_key.is_empty() || key < &region.end_key[..]
}

fn epoch(region: &Region) -> Epoch {
    region.epoch.unwrap_or_default()
}

fn describe(region: &Region) -> String {
    let Epoch { version, conf_version } = epoch(region);
    format!("version {version}, conf version {conf_version} and term {}", region.term)
}
