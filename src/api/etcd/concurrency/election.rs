//! The Election service.

use std::sync::Arc;

use chainfire_proto::etcdserverpb::{TxnRequest, TxnResponse};
use chainfire_proto::mvccpb::KeyValue;
use chainfire_proto::mvccpb::event::EventType;
use chainfire_proto::v3electionpb::{
    CampaignRequest, CampaignResponse, LeaderKey, LeaderRequest, LeaderResponse, ProclaimRequest,
    ProclaimResponse, ResignRequest, ResignResponse,
};
use futures_util::stream;
use tonic::Status;

use super::queue::{Acquired, Contender, Queue, Queues, as_recipe_error};
use crate::api::auth::Authorizer;
use crate::api::components::Components;
use crate::api::context::RequestContext;
use crate::api::events::{EventSource, Events};
use crate::api::grpc::{Response, ResponseMessage, RpcResult, StreamTerminator};
use crate::api::member::LocalMember;
use crate::api::tenancy::{Prefixed, TenantScope};
use crate::store::{Revision, Store, View};

#[derive(Clone)]
pub struct ElectionService {
    store: Arc<Store>,
    member: Arc<LocalMember>,
    authorizer: Arc<Authorizer>,
    events: Arc<EventSource>,
    streams: Arc<StreamTerminator>,
    queues: Arc<Queues>,
}

impl ElectionService {
    pub fn new(components: &Components, queues: Arc<Queues>) -> Self {
        Self {
            store: components.server.store.clone(),
            member: components.member.clone(),
            authorizer: components.authorizer.clone(),
            events: components.events.clone(),
            streams: components.streams.clone(),
            queues,
        }
    }

    pub async fn campaign(
        &self,
        context: RequestContext,
        request: CampaignRequest,
    ) -> RpcResult<CampaignResponse> {
        let CampaignRequest { name, lease, value } = request;
        let acquired = self.queues.acquire(context, &name, lease, Some(value)).await;
        let Acquired { contender, revision } =
            acquired.map_err(as_recipe_error)?.ok_or_else(not_leader)?;
        let Contender { key, create_revision, lease } = contender;
        let leader = Some(LeaderKey { name, key, rev: create_revision, lease });
        Ok(Response::new(CampaignResponse { header: self.member.header(revision), leader }))
    }

    pub async fn proclaim(
        &self,
        context: RequestContext,
        request: ProclaimRequest,
    ) -> RpcResult<ProclaimResponse> {
        let put = contender(request.leader)?.put(request.value);
        let txn = self.transact(context, put).await.map_err(as_recipe_error)?;
        if !txn.succeeded {
            return Err(not_leader());
        }
        Ok(Response::new(ProclaimResponse { header: txn.header }))
    }

    pub async fn leader(
        &self,
        mut context: RequestContext,
        request: LeaderRequest,
    ) -> RpcResult<LeaderResponse> {
        let (queue, view) = self.open(&mut context, &request).await.map_err(as_recipe_error)?;
        let kv = self.queues.find(&view, queue.first()).await?;
        let kv =
            context.scope().to_client(kv.ok_or_else(|| Status::unknown("election: no leader"))?);
        Ok(Response::new(LeaderResponse {
            header: self.member.header(view.revision),
            kv: Some(kv),
        }))
    }

    pub async fn observe(
        &self,
        mut context: RequestContext,
        request: LeaderRequest,
    ) -> RpcResult<LeaderResponse> {
        let (queue, _) = self.open(&mut context, &request).await.map_err(as_recipe_error)?;
        let scope = context.scope().clone();
        let observer = Observer { service: self.clone(), queue, scope, leader_events: None };
        let leaders = stream::try_unfold(observer, |mut observer| async {
            Ok(Some((ResponseMessage::Unencoded(observer.next().await?), observer)))
        });
        Ok(self.streams.open_ended(context.stream_options, leaders))
    }

    pub async fn resign(
        &self,
        context: RequestContext,
        request: ResignRequest,
    ) -> RpcResult<ResignResponse> {
        let delete = contender(request.leader)?.delete();
        let txn = self.transact(context, delete).await.map_err(as_recipe_error)?;
        Ok(Response::new(ResignResponse { header: txn.header }))
    }

    /// Returns an election's queue, and a linearizable view in which the caller may read it.
    async fn open(
        &self,
        context: &mut RequestContext,
        request: &LeaderRequest,
    ) -> Result<(Queue, Arc<View>), Status> {
        self.authorizer.authenticate_and_resolve_tenant(context).await?;
        let queue = Queue::named(&request.name, context.scope());
        let view = self
            .authorizer
            .linearizable_view(context, |access| access.check_range(queue.first().get()))
            .await?;
        Ok((queue, view))
    }

    /// Runs a transaction on a key that the client has named.
    async fn transact(
        &self,
        mut context: RequestContext,
        txn: TxnRequest,
    ) -> Result<TxnResponse, Status> {
        self.authorizer.authenticate_and_resolve_tenant(&mut context).await?;
        self.queues.transact(&context, context.scope().to_prefixed(txn)).await
    }
}

/// The state of an Observe RPC. Like a watcher, it has its permissions checked only at the start.
struct Observer {
    service: ElectionService,
    queue: Queue,
    scope: TenantScope,
    /// The changes to the key of the leader that was last reported.
    leader_events: Option<Events>,
}

impl Observer {
    /// Waits until the leader proclaims a value, or until there is a new leader.
    async fn next(&mut self) -> Result<LeaderResponse, Status> {
        let proclaimed = match &mut self.leader_events {
            Some(events) => next_put(events).await?,
            None => None,
        };
        let ElectionService { store, member, events, .. } = &self.service;
        let (revision, kv) = match proclaimed {
            Some(kv) => (Revision(kv.get().mod_revision), kv),
            None => {
                let (revision, kv) = next_leader(&self.service, &self.queue).await?;
                let key = kv.as_ref().map(|kv| kv.key.clone());
                self.leader_events = Some(events.keys_after(revision, [key]));
                (revision, kv)
            }
        };
        self.scope.check_exists(store)?;
        Ok(LeaderResponse { header: member.header(revision), kv: Some(self.scope.to_client(kv)) })
    }
}

/// Waits until there is a leader, and returns its key with a revision at which it led.
async fn next_leader(
    service: &ElectionService,
    queue: &Queue,
) -> Result<(Revision, Prefixed<KeyValue>), Status> {
    loop {
        let view = service.store.view();
        if let Some(kv) = service.queues.find(&view, queue.first()).await? {
            return Ok((view.revision, kv));
        }
        let mut events =
            service.events.range_after(view.revision, queue.prefix.clone(), queue.end.clone());
        drop(view);
        if let Some(kv) = next_put(&mut events).await? {
            return Ok((Revision(kv.get().mod_revision), kv));
        }
    }
}

/// Waits for the next event, and returns its key and value if it is a put.
async fn next_put(events: &mut Events) -> Result<Option<Prefixed<KeyValue>>, Status> {
    let put = events.next().await?.filter(|event| event.get().r#type() == EventType::Put);
    Ok(put.and_then(|put| put.into_inner().kv).map(Prefixed::new))
}

fn contender(leader: Option<LeaderKey>) -> Result<Contender, Status> {
    let leader = leader.ok_or_else(|| Status::unknown("\"leader\" field must be provided"))?;
    Ok(Contender { key: leader.key, create_revision: leader.rev, lease: leader.lease })
}

fn not_leader() -> Status {
    Status::unknown("election: not leader")
}
