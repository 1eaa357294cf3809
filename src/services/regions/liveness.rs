//! Whether a store is up. It is up while it has a key under a lease, which its heartbeats renew.

use chainfire_proto::v1::{
    ListStoresRequest, ListStoresResponse, Store, StoreRequest, StoreResponse, StoreState,
};

use super::layout::{PREFIX, key};
use super::routes::{leaders, store};
use crate::services::{Keyspace, Result};
use crate::store::Prefix;

pub fn get_store(keys: &Keyspace, request: &StoreRequest) -> Result<StoreResponse> {
    Ok(StoreResponse { header: None, state: Some(state(keys, store(keys, request.id)?)?) })
}

pub fn list_stores(keys: &Keyspace, _: &ListStoresRequest) -> Result<ListStoresResponse> {
    let states = all_stores(keys)?.into_iter().map(|store| state(keys, store));
    Ok(ListStoresResponse { header: None, states: states.collect::<Result<_>>()? })
}

pub fn all_stores(keys: &Keyspace) -> Result<Vec<Store>> {
    keys.list(&Prefix::new(format!("{PREFIX}stores/")), &[], usize::MAX)
}

pub fn is_up(keys: &Keyspace, store: u64) -> bool {
    keys.view.version(&key("up", store)).is_some()
}

fn state(keys: &Keyspace, store: Store) -> Result<StoreState> {
    Ok(StoreState {
        up: is_up(keys, store.id),
        leaders: leaders(keys, store.id)?,
        store: Some(store),
    })
}
