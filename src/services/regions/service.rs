//! The requests that change stores and regions: forwarding them, and dispatching them on the leader.

use std::sync::Arc;

use chainfire_proto::etcdserverpb::PutRequest;
use chainfire_proto::internal::regions_request::Kind;
use chainfire_proto::internal::{self, Caller, Confined, GrantLease, RegionsRequest, command};
use chainfire_proto::v1::{Done, Reason, RegionHeartbeatResponse, Store};
use prost::Message;
use rand::Rng;
use tonic::Status;

use super::balance::Balancer;
use super::changes;
use super::layout::{allow, key};
use crate::clock;
use crate::halt::Halt;
use crate::server::{Command, Server};
use crate::services::checks::check_protocol_level;
use crate::services::error::{Outcome, Result, reject};
use crate::services::forwarder::{Forwarder, Topic};
use crate::services::keyspace::Keyspace;
use crate::services::sequencer::{Handler, Sequencer};
use crate::services::tso::{Sequence, Tso};
use crate::store::{Access, ROOT, Right};

/// The regions service of one member.
pub struct Regions {
    server: Arc<Server>,
    tso: Arc<Tso>,
    forwarder: Forwarder,
    sequencer: Sequencer<RegionsHandler>,
}

impl Regions {
    pub(in crate::services) fn new(server: Arc<Server>, tso: Arc<Tso>, halt: Halt) -> Self {
        let forwarder = Forwarder::new(server.clone(), Topic::Regions);
        let sequencer =
            Sequencer::new(server.clone(), halt, Topic::Regions, RegionsHandler::default());
        Self { server, tso, forwarder, sequencer }
    }

    /// Has the leader make a change. `T` must be the response type of that kind of request.
    pub async fn change<T: Message + Default>(&self, caller: Caller, kind: Kind) -> Outcome<T> {
        let mut fresh_id = 0;
        if matches!(kind, Kind::RegisterStore(_) | Kind::Split(_)) {
            allow(self.server.reads.linearizable_view().await?.access(&caller), Right::Write)?;
            // New ids come from the same sequence as `AllocId`, so a restore advances them too.
            fresh_id = self.tso.allocate(Sequence::Ids, 2).await?.1.first;
        }
        self.forwarder.forward(Some(caller), RegionsRequest { fresh_id, kind: Some(kind) }).await
    }

    /// Renews the lease that marks a store as up. It writes only if the store was down, or if its
    /// timeout has changed.
    pub async fn store_heartbeat(
        &self,
        store: &Store,
        min_ttl_seconds: i64,
    ) -> std::result::Result<(), Status> {
        let key = key("up", store.id);
        let ttl_seconds = min_ttl_seconds.max(store.timeout_seconds.into());
        let lease = self.server.store.view().version(&key).map(|version| version.lease);
        if let Some(lease) = lease
            && self.server.lessor.renew(lease).await? == Some(ttl_seconds)
        {
            return Ok(());
        }
        let lease = rand::thread_rng().gen_range(1..=i64::MAX);
        let grant = Command::grant_lease(GrantLease { id: lease, ttl_seconds, owner: ROOT.into() });
        // The grant is confined so that a release without lease owners stops at it, rather than
        // applying it differently.
        let grant = grant.confine(|kind| {
            let command =
                Some(Box::new(internal::Command { kind: Some(kind), ..Default::default() }));
            command::Kind::Confined(Box::new(Confined { command, ..Default::default() }))
        });
        check_protocol_level(&self.server.store.view())?;
        self.server.quota.propose(grant.internal()).await?;
        let put = PutRequest { key: key.into(), lease, ..Default::default() };
        Ok(self.server.quota.propose(Command::put(put).internal()).await.map(drop)?)
    }

    pub(in crate::services) async fn run(&self) {
        tokio::join!(biased; self.forwarder.run(), self.sequencer.run());
    }
}

#[derive(Default)]
struct RegionsHandler {
    balancer: Balancer,
}

impl Handler for RegionsHandler {
    const FENCE: &str = "/_chainfire/regions/fence";
    type Request = RegionsRequest;

    fn frees_space(request: &RegionsRequest) -> bool {
        matches!(request.kind, Some(Kind::Merge(_) | Kind::Remove(_)))
    }

    fn handle(
        &mut self,
        keys: &mut Keyspace,
        access: Access,
        request: RegionsRequest,
    ) -> Result<Vec<u8>> {
        allow(access, Right::Write)?;
        let RegionsRequest { fresh_id, kind } = request;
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
