//! The table of regions. It is keyed by their end keys, so the first record after a key is the only
//! one that can hold that key.

use chainfire_proto::internal::RegionPointer;
use chainfire_proto::v1::{
    GetRegionRequest, GetRegionResponse, ListRegionsRequest, Region, Route, RoutesResponse, Store,
};

use super::layout::key;
use crate::services::checks::page_size;
use crate::services::error::not_found;
use crate::services::{Keyspace, Result};
use crate::store::Prefix;

const TABLE: &str = "/_chainfire/regions/routes/";
const PAGE_ROUTES: usize = 500;

pub fn get_region(keys: &Keyspace, request: &GetRegionRequest) -> Result<GetRegionResponse> {
    let region = match request.id {
        0 => {
            ending_after(keys, &request.key, 1)?.pop().filter(|next| next.start_key <= request.key)
        }
        id => by_id(keys, id)?,
    };
    Ok(GetRegionResponse {
        header: None,
        route: region.map(|region| route(keys, region)).transpose()?,
    })
}

pub fn list_regions(keys: &Keyspace, request: &ListRegionsRequest) -> Result<RoutesResponse> {
    let limit = page_size(request.limit, PAGE_ROUTES);
    let regions = ending_after(keys, &request.start_key, limit + 1)?;
    Ok(RoutesResponse {
        more: regions.len() > limit,
        ..routes(keys, regions.into_iter().take(limit))?
    })
}

pub fn routes(
    keys: &Keyspace,
    regions: impl IntoIterator<Item = Region>,
) -> Result<RoutesResponse> {
    let routes = regions.into_iter().map(|region| route(keys, region)).collect::<Result<_>>()?;
    Ok(RoutesResponse { header: None, routes, more: false })
}

pub fn route(keys: &Keyspace, region: Region) -> Result<Route> {
    Ok(Route { leader_address: store(keys, region.leader)?.address, region: Some(region) })
}

pub fn store(keys: &Keyspace, id: u64) -> Result<Store> {
    keys.get(&key("stores", id))?.ok_or_else(|| not_found(format_args!("store {id}")))
}

/// Returns the number of regions that a store leads.
pub fn leaders(keys: &Keyspace, store: u64) -> Result<u64> {
    Ok(keys.get(&key("leaders", store))?.unwrap_or(0))
}

pub fn by_id(keys: &Keyspace, id: u64) -> Result<Option<Region>> {
    match keys.get(&key("ids", id))? {
        Some(RegionPointer { end_key, gone: false, superseded: None }) => {
            keys.get(&record_key(&end_key))
        }
        _ => Ok(None),
    }
}

/// Returns, in order, the first `limit` regions that end after `key`.
pub fn ending_after(keys: &Keyspace, key: &[u8], limit: usize) -> Result<Vec<Region>> {
    keys.list(&Prefix::new(TABLE), &[b"1", key, &[0]].concat(), limit)
}

/// Returns the key of a region's record. The region without an end key sorts last.
pub fn record_key(end_key: &[u8]) -> Vec<u8> {
    [TABLE.as_bytes(), if end_key.is_empty() { b"2" } else { b"1" }, end_key].concat()
}
