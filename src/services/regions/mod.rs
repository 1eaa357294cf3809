//! The placement driver: which store of a sharded data plane serves which keys.

mod balance;
mod changes;
mod liveness;
mod routes;

use chainfire_proto::internal::regions_request::Kind;
use chainfire_proto::internal::{Caller, RegionsRequest};
use chainfire_proto::v1::{Done, Reason, RegionHeartbeatResponse};
use prost::Message;

use self::balance::Balancer;
pub use self::liveness::{get_store, list_stores};
pub use self::routes::{get_region, list_regions};
use super::sequencer::Service;
use super::tso::Sequence;
use super::{Keyspace, Outcome, Result, Services, reject};
use crate::clock;
use crate::store::{Access, KeyRange, Refusal, Right};

const PREFIX: &str = "/_chainfire/regions/";
pub const JOURNAL: &str = "/_chainfire/regions/journal";

pub fn allow(access: Access, right: Right) -> std::result::Result<(), Refusal> {
    access.keys(right, KeyRange::new(PREFIX.as_bytes(), b"/_chainfire/regions0"))
}

/// The key of the record in one of the tables that go by id.
fn key(table: &str, id: u64) -> Vec<u8> {
    format!("{PREFIX}{table}/{id:016x}").into()
}

impl Services {
    /// Ids come from `AllocId`, so that a restore moves them on too.
    pub async fn place<T: Message + Default>(&self, caller: Caller, kind: Kind) -> Outcome<T> {
        let mut fresh_id = 0;
        if matches!(kind, Kind::RegisterStore(_) | Kind::Split(_)) {
            allow(self.server.reads.linearizable_view().await?.access(&caller), Right::Write)?;
            fresh_id = self.numbers(Sequence::Ids, 2).await?.1.first;
        }
        self.call(&self.regions, Some(caller), RegionsRequest { fresh_id, kind: Some(kind) }).await
    }
}

#[derive(Default)]
pub(super) struct Placement {
    balancer: Balancer,
}

impl Service for Placement {
    const FENCE: &str = "/_chainfire/regions/fence";
    type ServiceRequest = RegionsRequest;

    fn frees(call: &RegionsRequest) -> bool {
        matches!(call.kind, Some(Kind::Merge(_) | Kind::Remove(_)))
    }

    fn run(
        &mut self,
        keys: &mut Keyspace,
        access: Access,
        call: RegionsRequest,
    ) -> Result<Vec<u8>> {
        allow(access, Right::Write)?;
        let RegionsRequest { fresh_id, kind } = call;
        Ok(match kind.ok_or_else(|| reject(Reason::Upgrading, "the leader lacks this call"))? {
            Kind::RegisterStore(request) => {
                changes::register(keys, request.store.unwrap_or_default(), fresh_id)?
                    .encode_to_vec()
            }
            Kind::Heartbeat(request) => {
                let region = changes::report(keys, request.region.unwrap_or_default())?;
                let transfer_leader_to = self.balancer.hint(keys, &region, clock::now())?;
                RegionHeartbeatResponse { header: None, transfer_leader_to }.encode_to_vec()
            }
            Kind::Split(request) => changes::split(keys, request, fresh_id)?.encode_to_vec(),
            Kind::Merge(request) => changes::merge(keys, request)?.encode_to_vec(),
            Kind::Remove(request) => {
                changes::remove(keys, request.region)?;
                Done::default().encode_to_vec()
            }
        })
    }
}
