//! Whether a store is up. It is while it has a key under a lease, which its heartbeats renew.

use chainfire_proto::etcdserverpb::PutRequest;
use chainfire_proto::internal::command::Kind;
use chainfire_proto::internal::{self, Confined, GrantLease};
use chainfire_proto::v1::{
    ListStoresRequest, ListStoresResponse, Store, StoreRequest, StoreResponse, StoreState,
};
use rand::Rng;
use tonic::Status;

use super::routes::{leaders, store};
use super::{PREFIX, key};
use crate::server::Command;
use crate::services::{Keyspace, Result, Services};
use crate::store::{Prefix, ROOT};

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

impl Services {
    /// Writes only if the store was down, or its timeout has changed.
    pub async fn hear_from(
        &self,
        store: &Store,
        min_ttl_seconds: i64,
    ) -> std::result::Result<(), Status> {
        let (key, ttl_seconds) =
            (key("up", store.id), min_ttl_seconds.max(store.timeout_seconds.into()));
        let lease = self.server.store.view().version(&key).map(|version| version.lease);
        if let Some(lease) = lease
            && self.server.lessor.renew(lease).await? == Some(ttl_seconds)
        {
            return Ok(());
        }
        let lease = rand::thread_rng().gen_range(1..=i64::MAX);
        let grant = GrantLease { id: lease, ttl_seconds, owner: ROOT.into() };
        // A release that knows no owners then stops at it, and does not go on to differ.
        let confine = |kind| {
            let command =
                Some(Box::new(internal::Command { kind: Some(kind), ..Default::default() }));
            Kind::Confined(Box::new(Confined { command, ..Default::default() }))
        };
        self.check_releases()?;
        self.server.quota.propose(Command::grant_lease(grant).confine(confine).internal()).await?;
        let put = PutRequest { key: key.into(), lease, ..Default::default() };
        Ok(self.server.quota.propose(Command::put(put).internal()).await.map(drop)?)
    }
}
